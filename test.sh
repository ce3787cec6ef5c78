#!/bin/sh
# Runs the tests of every Go module here. Arguments go to `go test`:
#
#	./test.sh -race -run Doctors
#
# The tests use the server named by UNSKEW_DSN, or else start their own. They
# also run PgBouncer, Prometheus and Chromium, which .ci/install provides.
set -eu
cd "$(dirname "$0")"

.ci/install || echo "Some programs could not be installed. The tests that need them will fail." >&2

echo "The first build compiles PostgreSQL's parser and takes a minute or two." >&2
status=0
for module in $(.ci/modules); do
	(cd "$module" && go test ./... -timeout 30m "$@") || status=1
done
exit $status

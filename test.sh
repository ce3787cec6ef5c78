#!/bin/sh
# Runs the tests of every Go module here. Arguments go to `go test`:
#
#	./test.sh -race -run Doctors
#
# The tests use the server named by UNSKEW_DSN, or else start their own. They
# also run PgBouncer, Prometheus and Chromium. If any is missing, this says so,
# and installs it only if you agree.
set -eu
cd "$(dirname "$0")"

.ci/install -ask || echo "The tests that need a missing program will fail." >&2

echo "The first build compiles PostgreSQL's parser and takes a minute or two." >&2
status=0
for module in $(.ci/modules); do
	(cd "$module" && go test ./... -timeout 30m "$@") || status=1
done
exit $status

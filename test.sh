#!/bin/sh
# Runs the tests of every Go module here. Arguments go to `go test`:
#
#	./test.sh -race -run Doctors
#
# The tests use the server named by UNSKEW_DSN, or else start their own.
set -eu
cd "$(dirname "$0")"

echo "The first build compiles PostgreSQL's parser and takes a minute or two." >&2
status=0
for module in $(.ci/modules); do
	(cd "$module" && go test ./... "$@") || status=1
done
exit $status

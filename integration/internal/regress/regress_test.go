package regress

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestReadKeepsWhatStaysInTheDatabase(t *testing.T) {
	const script = `-- a comment
\set quiet on
CREATE TEMP TABLE t (k int);
COPY t FROM stdin;
1
\.
BEGIN;
SELECT k FROM t \gset
COPY t TO 'out';
SELECT pg_read_file('in');
SELECT pg_terminate_backend(0);
CREATE FUNCTION f() RETURNS int AS 'library' LANGUAGE C;
CREATE ROLE someone;
GRANT someone TO another;
ALTER SYSTEM RESET ALL;
DELETE FROM pg_description;
DELETE FROM t;
COMMIT;`
	path := filepath.Join(t.TempDir(), "script.sql")
	if err := os.WriteFile(path, []byte(script), 0o600); err != nil {
		t.Fatal(err)
	}
	got, err := Read(path)
	want := []Statement{{"CREATE TABLE t (k int)", false}, {"SELECT k FROM t", true}, {"DELETE FROM t", true}}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestStepsKeepWhatStaysInTheServer(t *testing.T) {
	const script = `COPY t FROM stdin;
1
\.
BEGIN\; CREATE ROLE someone;
COPY (SELECT 'a') TO stdout;
COPY t TO 'to stdout';
COPY t FROM PROGRAM 'true';
COPY (SELECT pg_read_file('in')) TO stdout;
CREATE SUBSCRIPTION s CONNECTION '' PUBLICATION p;`
	path := filepath.Join(t.TempDir(), "script.sql")
	if err := os.WriteFile(path, []byte(script), 0o600); err != nil {
		t.Fatal(err)
	}
	got, skipped, err := Steps(path)
	want := []Step{{"COPY t FROM stdin", false, "1\n"}, {"BEGIN; CREATE ROLE someone", true, ""}, {"COPY (SELECT 'a') TO stdout", false, ""}}
	if err != nil || skipped != 4 || !slices.Equal(got, want) {
		t.Errorf("got %v, %d skipped, %v", got, skipped, err)
	}
}

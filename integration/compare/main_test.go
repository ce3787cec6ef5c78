package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
)

func TestOnlyTrueDifferencesAreReported(t *testing.T) {
	pgtest.NeedServer(t)
	const script = `CREATE ROLE someone;
CREATE TABLE t (k int);
COPY t FROM stdin;
1
\.
SELECT k, tableoid FROM t;
SELECT 1 / 0;
COPY t TO 'file';
BEGIN;
SHOW transaction_isolation;
COMMIT;
COMMIT PREPARED 'none';`
	folder := t.TempDir()
	if err := os.Mkdir(filepath.Join(folder, "sql"), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(folder, "sql", "small.sql"), []byte(script), 0o600); err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	c := comparer{folder: folder, mode: driver.ModeProcess, out: &out}
	if differences, err := c.run(t.Context()); err != nil || differences != 4 {
		t.Errorf("%d differences, error %v:\n%s", differences, err, &out)
	}
	for _, want := range []string{
		"repeatable read", "error 0A000",
		"extended: 1 scripts, 9 statements, 2 differ, 1 with rows that vary by themselves, 1 skipped",
	} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
}

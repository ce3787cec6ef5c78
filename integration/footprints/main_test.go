package main

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/integration/footprints/internal/check"
	"github.com/unskew/unskew/integration/pgserver"
	"github.com/unskew/unskew/integration/pgtest"
)

func newChecker(t *testing.T) *check.Checker {
	t.Helper()
	pgtest.NeedServer(t)
	server, err := pgserver.Open(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := server.Close(); err != nil {
			t.Error(err)
		}
	})
	return &check.Checker{Server: server}
}

// mustBeClean runs a campaign, and returns what it counted.
func mustBeClean(t *testing.T, c campaign) check.Tally {
	t.Helper()
	var out strings.Builder
	c.checker, c.out, c.maxFindings, c.shrinkFor = newChecker(t), &out, 1, 30*time.Second
	if err := c.run(t.Context()); err != nil || len(c.findings) > 0 {
		t.Fatalf("%v\n%s", err, &out)
	}
	t.Log(&out)
	return c.checker.Tally
}

func TestGeneratedFootprintsHold(t *testing.T) {
	tally := mustBeClean(t, campaign{seed: 1, schemas: 3, scripts: 30})
	if tally.Unbounded+tally.Unjudged > tally.Scripts/2 || tally.Changes < tally.Scripts {
		t.Errorf("too little was put to the test: %+v", tally)
	}
}

func TestRegressionScriptsAreReadFromAFolder(t *testing.T) {
	folder := t.TempDir()
	if err := os.Mkdir(filepath.Join(folder, "sql"), 0o700); err != nil {
		t.Fatal(err)
	}
	const script = `CREATE TEMP TABLE t (k int, v int);
		INSERT INTO t VALUES (1, 1), (2, 2);
		SELECT v FROM t WHERE k = 1;
		SELECT missing FROM t;`
	if err := os.WriteFile(filepath.Join(folder, "sql", "small.sql"), []byte(script), 0o600); err != nil {
		t.Fatal(err)
	}
	if tally := mustBeClean(t, campaign{regressFolder: folder}); tally.Scripts != 3 || tally.Changes == 0 {
		t.Errorf("got %+v", tally)
	}
}

func TestNarrowedFootprintsAreReported(t *testing.T) {
	const (
		create = "CREATE TABLE t (id int, v int)"
		insert = "INSERT INTO t VALUES (1, 1), (2, 2)"
		query  = "SELECT v FROM t WHERE id = 1"
		update = "UPDATE t SET v = 9 WHERE id = 1"
	)
	keepFirstColumn := func(accesses []conflict.Access) {
		for i := range accesses {
			accesses[i].Columns &= conflict.Existence | conflict.Column(1).Set()
			if accesses[i].Columns == 0 {
				accesses[i].Columns = conflict.Column(1).Set()
			}
		}
	}
	keepNullRows := func(accesses []conflict.Access) {
		for i := range accesses {
			accesses[i].Region = conflict.Region{{{Column: 1, Spans: []conflict.Span{conflict.Point(conflict.Null)}}}}
		}
	}
	checker := newChecker(t)
	for _, test := range []struct {
		name, statement string
		distort         func(*conflict.Footprint)
		want            check.Question
	}{
		{"no reads", query, func(f *conflict.Footprint) { f.Reads = nil }, check.Touched},
		{"no writes", update, func(f *conflict.Footprint) { f.Writes = nil }, check.Touched},
		{"a column less read", query, func(f *conflict.Footprint) { keepFirstColumn(f.Reads) }, check.Read},
		{"other rows read", query, func(f *conflict.Footprint) { keepNullRows(f.Reads) }, check.Read},
		{"another column written", update, func(f *conflict.Footprint) { keepFirstColumn(f.Writes) }, check.Wrote},
		{"other rows written", update, func(f *conflict.Footprint) { keepNullRows(f.Writes) }, check.Wrote},
	} {
		t.Run(test.name, func(t *testing.T) {
			checker.Distort = test.distort
			session := open(t, checker, create, "CREATE TABLE unused (k int)", insert)
			finding, err := session.Check(t.Context(), []string{"SELECT 1", test.statement})
			if err != nil || finding == nil || finding.Question != test.want {
				t.Fatalf("got %v, %v", finding, err)
			}
			if finding, err = session.Shrink(t.Context(), finding, time.Hour); err != nil {
				t.Fatal(err)
			}
			if !slices.Equal(finding.Script, []string{test.statement}) || len(finding.Setup) > 2 || len(finding.Changes) > 1 {
				t.Errorf("not shrunk:\n%s", finding)
			}
		})
	}
}

func TestNarrowedTokensAreReported(t *testing.T) {
	checker := newChecker(t)
	keepFirstToken := func(accesses []conflict.Access) {
		for _, a := range accesses {
			for _, box := range a.Region {
				for i := range box {
					box[i].Spans = box[i].Spans[:1]
				}
			}
		}
	}
	checker.Distort = func(f *conflict.Footprint) { keepFirstToken(f.Reads); keepFirstToken(f.Writes) }
	session := open(t, checker, "CREATE TABLE t (nums int[])", "CREATE INDEX ON t (nums)", "INSERT INTO t VALUES ('{2,5}'), ('{2,6}')")
	for sql, want := range map[string]check.Question{"SELECT nums FROM t WHERE nums && '{1,2}'": check.Read, "INSERT INTO t VALUES ('{1,2}')": check.Wrote} {
		if finding, err := session.Check(t.Context(), []string{sql}); err != nil || finding == nil || finding.Question != want {
			t.Errorf("%s: got %v, %v", sql, finding, err)
		}
	}
}

func TestChanceAndRowOrderAreNotFindings(t *testing.T) {
	session := open(t, newChecker(t), "CREATE TABLE t (id int, v int)", "INSERT INTO t VALUES (1, 1), (2, 2), (3, 3)")
	for _, sql := range []string{"SELECT id, random() FROM t", "SELECT array_agg(id) FROM t", "SELECT id FROM t WHERE v > 1 AND v < 1"} {
		if finding, err := session.Check(t.Context(), []string{sql}); finding != nil || err != nil {
			t.Errorf("%s: got %v, %v", sql, finding, err)
		}
	}
}

func open(t *testing.T, checker *check.Checker, setup ...string) *check.Session {
	t.Helper()
	session, err := checker.Open(t.Context(), 1, setup)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := session.Close(context.Background()); err != nil {
			t.Error(err)
		}
	})
	return session
}

package limits

import (
	"context"
	"database/sql"
	"errors"
	"flag"
	"os"
	"runtime"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	_ "github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

var full = flag.Bool("full", false, "run every test at a million rows, statements or commits")

const (
	million  = 1_000_000
	megabyte = 1 << 20
)

func millionOr(quick int) int {
	if *full {
		return million
	}
	return quick
}

const schema = `
	CREATE TABLE doctors (id int PRIMARY KEY, on_call bool NOT NULL);
	INSERT INTO doctors VALUES (1, true), (2, true);
	CREATE UNLOGGED TABLE items (id int NOT NULL, owner int NOT NULL DEFAULT 0)`

const (
	countOnCall = "SELECT count(*) FROM doctors WHERE on_call"
	takeOff     = "UPDATE doctors SET on_call = false WHERE id = $1"
)

// fixture is a database of its own, with a handle on unskew and one on plain pgx.
type fixture struct {
	*testing.T
	db, plain *sql.DB
}

func newFixture(t *testing.T, params ...string) *fixture {
	f, dsn := &fixture{T: t}, pgtest.NewDatabase(t)
	f.plain = f.open("pgx", dsn)
	f.exec(f.plain, schema)
	f.db = f.open("unskew", pgtest.WithParams(dsn, params...))
	f.want(2, f.db, countOnCall) // loads the catalog before anything is measured
	return f
}

func (f *fixture) open(driver, dsn string) *sql.DB {
	db, err := sql.Open(driver, dsn)
	f.must(err)
	f.Cleanup(func() { _ = db.Close() })
	return db
}

type querier interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryRowContext(context.Context, string, ...any) *sql.Row
}

func (f *fixture) must(err error) {
	if err != nil {
		f.Helper()
		f.Fatal(err)
	}
}

func (f *fixture) exec(q querier, query string, args ...any) (rows int) {
	result, err := q.ExecContext(f.Context(), query, args...)
	if err != nil {
		f.Helper()
		f.Fatalf("%.80s: %v", query, err)
	}
	n, _ := result.RowsAffected()
	return int(n)
}

func (f *fixture) want(want int, q querier, query string, args ...any) {
	f.Helper()
	var got int
	if err := q.QueryRowContext(f.Context(), query, args...).Scan(&got); err != nil || got != want {
		f.Fatalf("%.80s gave %d and %v, want %d", query, got, err, want)
	}
}

func (f *fixture) begin(db *sql.DB) *sql.Tx {
	f.Helper()
	tx, err := db.BeginTx(f.Context(), &sql.TxOptions{Isolation: sql.LevelRepeatableRead})
	f.must(err)
	return tx
}

// skew returns the outcome of a write skew's second commit, whose transaction
// learns that both doctors are on call from read. The first commits before meanwhile.
func (f *fixture) skew(db *sql.DB, read string, meanwhile func()) error {
	f.Helper()
	f.exec(db, "UPDATE doctors SET on_call = true")
	second := f.begin(db)
	f.want(2, second, read)
	first := f.begin(db)
	f.want(2, first, countOnCall)
	f.exec(first, takeOff, 1)
	f.must(first.Commit())
	meanwhile()
	f.exec(second, takeOff, 2)
	return second.Commit()
}

// wantSkewStopped also shows that plain pgx lets the same skew commit.
func (f *fixture) wantSkewStopped(read string, meanwhile func()) {
	f.Helper()
	f.must(f.skew(f.plain, read, func() {}))
	if err := f.skew(f.db, read, meanwhile); code(err) != "40001" {
		f.Errorf("write skew ended with %v", err)
	}
}

func code(err error) string {
	var pgErr *pgconn.PgError
	if errors.As(err, &pgErr) {
		return pgErr.Code
	}
	return ""
}

func memory() (m runtime.MemStats) {
	runtime.GC()
	runtime.GC() // the second empties the sync.Pools
	runtime.ReadMemStats(&m)
	return m
}

// heapCheck returns a function that fails the test if the live heap has grown
// by more than limit bytes since now.
func heapCheck(t *testing.T, limit int) func() {
	before, most := int(memory().HeapAlloc), 0
	t.Cleanup(func() { t.Logf("the live heap grew by %.1f MB at most", float64(most)/megabyte) })
	return func() {
		t.Helper()
		if most = max(most, int(memory().HeapAlloc)-before); most > limit {
			t.Fatalf("the live heap grew by %d bytes, want at most %d", most, limit)
		}
	}
}

// allocated returns all the bytes that work allocates, which bound its peak.
func allocated(work func()) int {
	before := memory().TotalAlloc
	work()
	return int(memory().TotalAlloc - before)
}

package idioms

import (
	"context"
	"database/sql"
	"errors"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	_ "github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/retry"
)

func TestMain(m *testing.M) {
	remote.ServeIfChild()
	os.Exit(pgtest.Run(m))
}

// hung is far longer than anything here takes.
const hung = time.Minute

const schema = `
	CREATE TABLE item (id int PRIMARY KEY, n int NOT NULL DEFAULT 0, beat int NOT NULL DEFAULT 0);
	INSERT INTO item VALUES (1), (2), (3), (4);
	CREATE TABLE part (id serial PRIMARY KEY, item int REFERENCES item);
	CREATE TABLE late (item int REFERENCES item INITIALLY DEFERRED);
	CREATE TABLE tag (id serial PRIMARY KEY, name text UNIQUE, uses int DEFAULT 0);
	CREATE TABLE email (address text); CREATE UNIQUE INDEX ON email (lower(address));
	CREATE TABLE slot (during int4range, EXCLUDE USING gist (during WITH &&));
	CREATE TABLE step (n int PRIMARY KEY);`

// fixture is a database of its own, with a handle on unskew and one on plain pgx.
type fixture struct {
	*testing.T
	ctx       context.Context
	dsn, mode string
	moving    bool
	db, plain *sql.DB
}

func newFixture(t *testing.T, schema string) *fixture {
	f := (&fixture{dsn: pgtest.NewDatabase(t)}).in(t)
	f.plain = f.open("pgx", f.dsn)
	f.exec(f.plain, schema)
	return f
}

// in returns the fixture for a subtest.
func (f *fixture) in(t *testing.T) *fixture {
	ctx, cancel := context.WithTimeout(t.Context(), hung)
	t.Cleanup(cancel)
	sub := *f
	sub.T, sub.ctx = t, ctx
	return &sub
}

func eachMode(t *testing.T, more string, test func(*fixture)) {
	t.Parallel()
	for name, params := range map[string][]string{
		"process":                     {"unskew_mode", "process"},
		"process on a fixed snapshot": {"unskew_mode", "process", "unskew_snapshot", "fixed"},
		"locking":                     {"unskew_mode", "locking"},
		"cluster":                     {"unskew_mode", "cluster"},
		"native":                      {"unskew_mode", "native"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, schema+more)
			f.mode, f.moving, f.db = params[1], name == "process" || name == "locking", f.open("unskew", pgtest.WithParams(f.dsn, params...))
			test(f)
		})
	}
}

func (f *fixture) open(driver, dsn string) *sql.DB {
	db, err := sql.Open(driver, dsn)
	f.must(err)
	db.SetMaxIdleConns(8)
	f.Cleanup(func() { _ = db.Close() })
	return db
}

type querier interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryRowContext(context.Context, string, ...any) *sql.Row
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) try(q querier, query string, args ...any) error {
	_, err := q.ExecContext(f.ctx, query, args...)
	return err
}

// script stops at the first error.
func (f *fixture) script(q querier, queries ...string) error {
	for _, query := range queries {
		if err := f.try(q, query); err != nil {
			return err
		}
	}
	return nil
}

func (f *fixture) exec(q querier, query string, args ...any) {
	f.Helper()
	if err := f.try(q, query, args...); err != nil {
		f.Fatalf("%s: %v", query, err)
	}
}

func (f *fixture) number(q querier, query string, args ...any) (n int) {
	f.Helper()
	if err := q.QueryRowContext(f.ctx, query, args...).Scan(&n); err != nil {
		f.Fatalf("%s: %v", query, err)
	}
	return n
}

func (f *fixture) want(want int, q querier, query string, args ...any) {
	f.Helper()
	if got := f.number(q, query, args...); got != want {
		f.Fatalf("%s gave %d, want %d", query, got, want)
	}
}

func (f *fixture) begin(db *sql.DB) *sql.Tx {
	f.Helper()
	tx, err := db.BeginTx(f.ctx, nil)
	f.must(err)
	return tx
}

// retry numbers the runs from 1, and returns how many there were.
func (f *fixture) retry(fn func(tx *sql.Tx, run int) error) (runs int, err error) {
	err = retry.Tx(f.ctx, f.db, nil, func(tx *sql.Tx) error {
		runs++
		return fn(tx, runs)
	})
	return runs, err
}

func (f *fixture) mustRetry(fn func(tx *sql.Tx, run int) error) {
	f.Helper()
	_, err := f.retry(fn)
	f.must(err)
}

func (f *fixture) together(clients int, client func(int) error) {
	var all sync.WaitGroup
	for i := range clients {
		all.Go(func() {
			if err := client(i); err != nil {
				f.Error(err)
			}
		})
	}
	all.Wait()
}

// behind runs work, which must come to wait for holder, and commits holder then.
func (f *fixture) behind(holder *sql.Tx, work func() error) error {
	f.Helper()
	done := make(chan error, 1)
	go func() { done <- work() }()
	f.awaitWaiter(done)
	f.must(holder.Commit())
	return <-done
}

// awaitWaiter returns once a session waits for a row, or done has an answer.
func (f *fixture) awaitWaiter(done chan error) {
	f.Helper()
	for len(done) == 0 && f.number(f.plain, `SELECT count(*) FROM pg_stat_activity, pg_sleep(0.002)
		WHERE datname = current_database() AND wait_event = 'transactionid'`) == 0 {
		continue
	}
}

func code(err error) string {
	var e *pgconn.PgError
	if errors.As(err, &e) {
		return e.Code
	}
	return ""
}

// wantStale expects the conflict that comes of an old snapshot, or no error if the snapshot moves.
func (f *fixture) wantStale(err error) {
	f.Helper()
	if f.moving {
		f.must(err)
	} else {
		f.wantCode(err, "40001")
	}
}

func (f *fixture) wantCode(err error, want string) {
	f.Helper()
	if code(err) != want {
		f.Fatalf("got error %v, want SQLSTATE %s", err, want)
	}
}

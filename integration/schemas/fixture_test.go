package main

import (
	"context"
	"database/sql"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
)

// patience turns a hang into a failure. Nothing that works comes near it.
const patience = 15 * time.Second

const testSchema = fixedObjects + `
	CREATE TABLE doctors (name text PRIMARY KEY, on_call bool NOT NULL);
	INSERT INTO doctors VALUES ('ann', true), ('bob', true);
	CREATE TABLE counters (id int PRIMARY KEY, n int NOT NULL);
	INSERT INTO counters VALUES (1, 0), (2, 0);`

const (
	countOnCall = "SELECT count(*) FROM doctors WHERE on_call"
	takeOff     = "UPDATE doctors SET on_call = false WHERE name = $1"
	readCounter = "SELECT n FROM counters WHERE id = 1"
	increment   = "UPDATE counters SET n = n + 1 WHERE id = 1"
)

var modes = []driver.Mode{driver.ModeProcess, driver.ModeLocking, driver.ModeCluster, driver.ModeNative}

// fixture is a database with a handle that hides no conflict by a replay or a
// wait, and that no periodic check of the schema comes to help. Only cluster mode
// may replay, since each new epoch of its guards restarts the writers in flight.
type fixture struct {
	*testing.T
	ctx       context.Context
	db, plain *sql.DB
	tap       *tap
	open      func(replay bool) *sql.DB
}

type querier interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
}

func newFixture(t *testing.T, mode driver.Mode) *fixture {
	dsn := pgtest.NewDatabase(t)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	f := &fixture{T: t, ctx: ctx, tap: new(tap)}
	var err error
	f.plain, err = sql.Open("pgx", dsn)
	f.must(err)
	t.Cleanup(func() { _ = f.plain.Close() })
	f.exec(f.plain, testSchema)
	f.open = func(replay bool) *sql.DB {
		db, err := f.tap.open(dsn, driver.WithMode(mode), driver.WithReplay(replay),
			driver.WithQueue(false), driver.WithSchemaCheckInterval(time.Hour))
		f.must(err)
		t.Cleanup(func() { _ = db.Close() })
		return db
	}
	f.db = f.open(mode == driver.ModeCluster)
	return f
}

func inEveryMode(t *testing.T, test func(*fixture)) {
	for _, mode := range modes {
		t.Run(string(mode), func(t *testing.T) { test(newFixture(t, mode)) })
	}
}

// run is a subtest on the same database.
func (f *fixture) run(name string, test func(*fixture)) {
	f.Run(name, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		t.Cleanup(cancel)
		test(&fixture{T: t, ctx: ctx, db: f.db, plain: f.plain, tap: f.tap})
	})
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) exec(q querier, statements ...string) {
	f.Helper()
	for _, statement := range statements {
		if _, err := q.ExecContext(f.ctx, statement); err != nil {
			f.Fatalf("%s: %v", statement, err)
		}
	}
}

func (f *fixture) begin(db *sql.DB) *sql.Tx {
	f.Helper()
	tx, err := db.BeginTx(f.ctx, nil)
	f.must(err)
	f.Cleanup(func() { _ = tx.Rollback() })
	return tx
}

// commit runs the statements as one transaction.
func (f *fixture) commit(statements ...string) {
	f.Helper()
	tx := f.begin(f.db)
	f.exec(tx, statements...)
	f.must(tx.Commit())
}

// finish returns the first error of a transaction's last statement and its commit.
func (f *fixture) finish(tx *sql.Tx, statement string, args ...any) error {
	if _, err := tx.ExecContext(f.ctx, statement, args...); err != nil {
		return err
	}
	return tx.Commit()
}

// wantSkewStopped has two transactions read, and then write for a doctor each.
func (f *fixture) wantSkewStopped(read, write string) {
	f.Helper()
	a, b := f.begin(f.db), f.begin(f.db)
	f.exec(a, read)
	f.exec(b, read)
	f.must(f.finish(a, write, "ann"))
	f.wantCode(f.finish(b, write, "bob"), "40001")
}

func (f *fixture) wantCode(err error, code string) {
	f.Helper()
	var pgErr *pgconn.PgError
	if !errors.As(err, &pgErr) || pgErr.Code != code {
		f.Fatalf("got error %v, want SQLSTATE %s", err, code)
	}
}

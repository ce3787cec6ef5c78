package driver_test

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	_ "github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.RunWithExamples(m)) }

const doctorsSchema = `
	CREATE TABLE doctors (name text PRIMARY KEY, on_call bool NOT NULL);
	INSERT INTO doctors VALUES ('ann', true), ('bob', true);
	CREATE TABLE counters (id int PRIMARY KEY, n int NOT NULL);
	INSERT INTO counters VALUES (1, 0), (2, 0);`

// fixture is a database of its own, with a handle on unskew and one on plain pgx.
type fixture struct {
	*testing.T
	dsn       string
	db, plain *sql.DB
}

func newFixture(t *testing.T, schema string, params ...string) *fixture {
	t.Helper()
	f := &fixture{T: t, dsn: pgtest.NewDatabase(t)}
	f.plain = f.open("pgx")
	f.exec(f.plain, schema)
	f.db = f.open("unskew", params...)
	return f
}

func (f *fixture) open(driver string, params ...string) *sql.DB {
	f.Helper()
	db, err := sql.Open(driver, pgtest.WithParams(f.dsn, params...))
	f.must(err)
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
	_, err := q.ExecContext(f.Context(), query, args...)
	return err
}

func (f *fixture) exec(q querier, query string, args ...any) {
	f.Helper()
	if err := f.try(q, query, args...); err != nil {
		f.Fatalf("%s: %v", query, err)
	}
}

func (f *fixture) value(q querier, query string, args ...any) (value string) {
	f.Helper()
	if err := q.QueryRowContext(f.Context(), query, args...).Scan(&value); err != nil {
		f.Fatalf("%s: %v", query, err)
	}
	return value
}

func (f *fixture) wantValue(q querier, query, want string) {
	f.Helper()
	if got := f.value(q, query); got != want {
		f.Fatalf("%s gave %s, want %s", query, got, want)
	}
}

func (f *fixture) begin(db *sql.DB) *sql.Tx {
	f.Helper()
	tx, err := db.BeginTx(f.Context(), &sql.TxOptions{Isolation: sql.LevelRepeatableRead})
	f.must(err)
	return tx
}

func (f *fixture) conn(db *sql.DB) *sql.Conn {
	f.Helper()
	conn, err := db.Conn(f.Context())
	f.must(err)
	f.Cleanup(func() { _ = conn.Close() })
	return conn
}

// code asserts the type directly, as some libraries do.
func code(err error) string {
	if pgErr, ok := err.(*pgconn.PgError); ok {
		return pgErr.Code
	}
	return ""
}

func (f *fixture) wantCode(err error, want string) {
	f.Helper()
	if code(err) != want || err == nil {
		f.Fatalf("got error %v, want SQLSTATE %s", err, want)
	}
}

// skew has each of two transactions see both doctors on call and take one off.
func (f *fixture) skew(a, b querier) {
	f.Helper()
	f.wantValue(a, countOnCall, "2")
	f.wantValue(b, countOnCall, "2")
	f.exec(a, takeOff, "ann")
	f.exec(b, takeOff, "bob")
}

const (
	countOnCall = "SELECT count(*) FROM doctors WHERE on_call"
	takeOff     = "UPDATE doctors SET on_call = false WHERE name = $1"
	increment   = "UPDATE counters SET n = n + 1 WHERE id = $1"
)

// awaitLockWaits returns once that many sessions of the database wait for a lock.
func (f *fixture) awaitLockWaits(sessions int) {
	f.Helper()
	for f.value(f.plain, `SELECT count(*) < $1 FROM pg_stat_activity
		WHERE datname = current_database() AND wait_event_type = 'Lock'`, sessions) == "true" {
		f.exec(f.plain, "SELECT pg_sleep(0.002)")
	}
}

func withPgx(conn *sql.Conn, use func(*pgx.Conn) error) error {
	return conn.Raw(func(raw any) error { return use(raw.(*stdlib.Conn).Conn()) })
}

func describeError(err error) string {
	if e, ok := err.(*pgconn.PgError); ok {
		return fmt.Sprintf("%s %s %q %q at %d %s", e.Severity, e.Code, e.Message, e.Detail, e.Position, e.ConstraintName)
	}
	return fmt.Sprint(err)
}

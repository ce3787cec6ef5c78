package driver_test

import (
	"database/sql"
	"errors"
	"testing"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/retry"
)

func TestBypassRunsWorkUntouched(t *testing.T) {
	f := newFixture(t, doctorsSchema+`CREATE PROCEDURE bump() LANGUAGE plpgsql AS $$
		BEGIN UPDATE counters SET n = n + 1; COMMIT; END $$`)
	ctx := driver.Bypass(t.Context())
	f.must(second(f.db.ExecContext(ctx, "CALL bump()")))
	f.wantValue(f.plain, readFirst, "1")

	a, err := f.db.BeginTx(ctx, nil)
	f.must(err)
	b, err := f.db.BeginTx(ctx, nil)
	f.must(err)
	f.wantValue(a, "SHOW transaction_isolation", "read committed")
	f.skew(a, b)
	f.must(errors.Join(a.Commit(), b.Commit()))

	// The same connections, and the statements prepared on them, are protected again.
	f.exec(f.plain, "UPDATE doctors SET on_call = true")
	a, b = f.begin(f.db), f.begin(f.db)
	f.skew(a, b)
	f.must(a.Commit())
	f.must(second(b.ExecContext(ctx, "SELECT 1")))
	f.wantCode(b.Commit(), "40001")
}

func TestBypassedChangesToNamesAreNoticedAtOnce(t *testing.T) {
	f := newFixture(t, doctorsSchema+"CREATE SCHEMA other; CREATE TABLE other.doctors (LIKE doctors)", "unskew_schema_check_interval", "1h")
	a, b := f.conn(f.db), f.conn(f.db)
	f.wantValue(a, countOnCall, "2")
	ctx := driver.Bypass(t.Context())
	f.must(second(a.ExecContext(ctx, "DROP TABLE other.doctors; CREATE VIEW other.doctors AS TABLE public.doctors")))
	f.must(second(a.ExecContext(ctx, "SET search_path = other")))
	f.exec(a, "BEGIN")
	f.exec(b, "BEGIN")
	f.skew(a, b)
	f.exec(a, "COMMIT")
	f.wantCode(f.try(b, "COMMIT"), "40001")
}

func TestDeclaredFunctionConflictsOnlyOverItsTables(t *testing.T) {
	f := newFixture(t, doctorsSchema+`CREATE FUNCTION count_rows(source text) RETURNS bigint LANGUAGE plpgsql AS $$
		DECLARE n bigint; BEGIN EXECUTE 'SELECT count(*) FROM ' || source INTO n; RETURN n; END $$`)
	connector, err := driver.NewConnector(f.dsn, driver.WithReplay(false), driver.WithFunction("count_rows", []string{"doctors"}, nil))
	f.must(err)
	declared := sql.OpenDB(connector)
	defer declared.Close()
	race := func(db *sql.DB, write string, arg func(int) any) error {
		both := []*sql.Tx{f.begin(db), f.begin(db)}
		for i, tx := range both {
			f.value(tx, "SELECT count_rows('doctors WHERE on_call')")
			f.exec(tx, write, arg(i))
		}
		f.must(both[0].Commit())
		return both[1].Commit()
	}
	counter := func(i int) any { return i + 1 }
	f.wantCode(race(f.db, increment, counter), "40001")
	f.must(race(declared, increment, counter))
	f.wantCode(race(declared, takeOff, func(i int) any { return []string{"ann", "bob"}[i] }), "40001")
}

func TestLeadingAdvisoryLockSeesWhatTheLastHolderCommitted(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	for _, lock := range []string{"pg_advisory_xact_lock(-5)", "pg_advisory_xact_lock(-1, hashtext('k'))"} {
		for db, want := range map[*sql.DB]string{f.plain: "0", f.db: "1"} {
			f.exec(f.plain, "UPDATE counters SET n = 0")
			holder, waiter := f.begin(db), f.begin(db)
			f.exec(holder, "SELECT "+lock)
			f.exec(holder, increment, 1)
			f.exec(waiter, "SET LOCAL lock_timeout = '1min'")
			locked := make(chan error)
			go func() { locked <- f.try(waiter, "SELECT "+lock) }()
			f.awaitLockWaits(1)
			f.must(holder.Commit())
			f.must(<-locked)
			f.wantValue(waiter, readFirst, want)
			f.wantValue(waiter, "SHOW lock_timeout", "1min")
			try := "SELECT pg_try" + lock[len("pg"):]
			f.wantValue(f.plain, try, "false")
			f.must(waiter.Commit())
			f.wantValue(f.plain, try, "true")
		}
	}
}

func TestRunTwiceExposesSideEffects(t *testing.T) {
	f := newFixture(t, doctorsSchema, "unskew_run_twice", "on")
	sent := 0
	f.must(retry.Tx(t.Context(), f.db, nil, func(tx *sql.Tx) error {
		sent++
		return f.try(tx, increment, 1)
	}))
	if sent != 2 {
		t.Errorf("the closure ran %d times", sent)
	}
	tx := f.begin(f.db)
	f.exec(tx, increment, 1)
	f.must(tx.Commit())
	f.wantValue(f.plain, readFirst, "2")
}

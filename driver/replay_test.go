package driver_test

import (
	"database/sql"
	"errors"
	"strings"
	"sync"
	"testing"
)

const readFirst = "SELECT n FROM counters WHERE id = 1"

func TestCounterNeedsNoRetryLoop(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	f.db.SetMaxIdleConns(32)
	inTransaction := func() error {
		tx, err := f.db.Begin()
		if err != nil {
			return err
		}
		defer tx.Rollback()
		if err := errors.Join(f.try(tx, countOnCall), f.try(tx, increment, 1)); err != nil {
			return err
		}
		return tx.Commit()
	}
	var clients sync.WaitGroup
	for range 32 {
		clients.Go(func() {
			for range 10 {
				if err := errors.Join(f.try(f.db, increment, 1), inTransaction()); err != nil {
					t.Error(err)
				}
			}
		})
	}
	clients.Wait()
	f.wantValue(f.plain, readFirst, "640")
}

func TestReplayCarriesOnOnlyIfNothingSeenHasChanged(t *testing.T) {
	f := newFixture(t, doctorsSchema+"CREATE TABLE log (entry text PRIMARY KEY)")
	off, small := f.open("unskew", "unskew_replay", "off"), f.open("unskew", "unskew_replay_limit", "4kB")
	long := "SELECT length('" + strings.Repeat("x", 5000) + "') FROM doctors"
	for _, c := range []struct {
		name   string
		db     *sql.DB
		before []string
		want   string
	}{
		{"same answers", f.db, []string{countOnCall, "INSERT INTO log VALUES ('once')", long}, ""},
		{"settings", f.db, []string{"SET LOCAL work_mem = '3MB'", "SHOW work_mem", countOnCall}, ""},
		{"a streamed answer", f.db, []string{"SELECT g FROM doctors, generate_series(1, 20000) g"}, ""},
		{"a caught error", f.db, []string{"SAVEPOINT s", "INSERT INTO counters VALUES (2, 0)", "ROLLBACK TO s"}, ""},
		{"changed rows", f.db, []string{readFirst}, "40001"},
		{"a changed count", f.db, []string{"UPDATE doctors SET on_call = true WHERE (" + readFirst + ") = 0"}, "40001"},
		{"an error that is gone", f.db, []string{"SAVEPOINT s", "SELECT 1/n FROM counters WHERE id = 1", "ROLLBACK TO s"}, "40001"},
		{"a row lock", f.db, []string{"SELECT FROM doctors FOR UPDATE"}, "40001"},
		{"a table lock", f.db, []string{"LOCK log", countOnCall}, "40001"},
		{"an advisory lock", f.db, []string{countOnCall, "SELECT pg_advisory_xact_lock(1)"}, "40001"},
		{"dynamic SQL", f.db, []string{"DO $$ BEGIN EXECUTE 'SELECT ' || 1; END $$"}, "40001"},
		{"switched off", off, []string{countOnCall}, "40001"},
		{"past the limit", small, []string{long}, "40001"},
	} {
		f.exec(f.plain, "UPDATE counters SET n = 0; DELETE FROM log")
		tx := f.begin(c.db)
		for _, query := range c.before {
			_ = f.try(tx, query)
		}
		f.exec(f.db, increment, 1)
		if err := f.try(tx, increment, 1); code(err) != c.want {
			t.Fatalf("%s: got %v", c.name, err)
		}
		if c.want != "" {
			f.wantCode(f.try(tx, "SELECT 1"), "25P02")
			f.must(tx.Rollback())
			continue
		}
		f.must(tx.Commit())
		f.wantValue(f.plain, readFirst, "2")
	}
}

func TestReplayKeepsItsOwnCopyOfTheArguments(t *testing.T) {
	f := newFixture(t, doctorsSchema+"CREATE TABLE log (entry bytea)")
	tx, entry := f.begin(f.db), []byte("first")
	insert, err := tx.Prepare("INSERT INTO log VALUES ($1)")
	f.must(err)
	f.must(second(insert.Exec(entry)))
	f.must(insert.Close())
	copy(entry, "later")
	f.exec(f.db, increment, 1)
	f.exec(tx, increment, 1)
	f.must(tx.Commit())
	f.wantValue(f.plain, "SELECT string_agg(encode(entry, 'escape'), ',') FROM log", "first")
}

func TestSavepointCannotRescueAFailedReplay(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	tx := f.begin(f.db)
	f.exec(tx, takeOff, "ann")
	f.wantValue(tx, readFirst, "0")
	f.exec(tx, "SAVEPOINT s")
	f.exec(f.db, increment, 1)
	f.wantCode(f.try(tx, increment, 1), "40001")
	f.wantCode(f.try(tx, "ROLLBACK TO s"), "40001")
	if tx.Commit() == nil {
		t.Fatal("it committed")
	}
	f.wantValue(f.plain, countOnCall, "2")
}

func TestAutocommitWriteReturnsOnlyTheRowsThatCommitted(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	holder := f.begin(f.db)
	f.exec(holder, increment, 2)
	seen := make(chan []int)
	go func() {
		var values []int
		defer func() { seen <- values }()
		rows, err := f.db.Query("UPDATE counters SET n = n + 10 RETURNING n, repeat('x', 50000)")
		for err == nil && rows.Next() {
			values = append(values, 0)
			err = rows.Scan(&values[len(values)-1], new(string))
		}
		if err != nil {
			t.Error(err)
		}
	}()
	f.awaitLockWaits(1)
	f.must(holder.Commit())
	if got := <-seen; len(got) != 2 || got[0]+got[1] != 21 {
		t.Fatalf("got %v, want 10 and 11", got)
	}
}

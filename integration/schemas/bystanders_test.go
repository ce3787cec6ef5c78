package main

import (
	"strings"
	"testing"

	"github.com/unskew/unskew/driver"
)

func TestALockedTableHoldsUpNoOther(t *testing.T) {
	inEveryMode(t, func(f *fixture) {
		f.exec(f.plain, `CREATE VIEW staged AS SELECT * FROM staging WHERE n > 0;
			CREATE INDEX ON staging ((n + 1)) WHERE n > 0;
			ALTER TABLE staging ALTER n SET DEFAULT 1, ADD CHECK (n > 0)`)
		f.run("before the first use", func(f *fixture) {
			f.exec(f.begin(f.plain), "LOCK TABLE staging")
			f.commit(readCounter, increment)
		})
		f.run("after its view was used", func(f *fixture) {
			f.commit("SELECT * FROM staged")
			f.exec(f.begin(f.db), "ALTER TABLE staging ADD COLUMN extra int")
			f.exec(f.db, "CREATE TABLE fresh (id int)")
			f.commit(countOnCall, increment, "INSERT INTO fresh VALUES (1)")
		})
		// Native mode loads in the background, and so may get to the view after it is locked.
		if n := f.tap.lockTimeouts.Load(); n > 0 && !strings.HasSuffix(f.Name(), "native") {
			f.Errorf("unskew waited for the lock, and gave up, %d times", n)
		}
	})
}

func TestWorkOnOneTableFailsNoOpenTransactionOnOthers(t *testing.T) {
	inEveryMode(t, func(f *fixture) {
		for _, statement := range []string{"ALTER TABLE staging ADD CHECK (n > 0)", "TRUNCATE staging", "SELECT size_of('staging')"} {
			f.run(statement, func(f *fixture) {
				f.commit("SELECT * FROM staging")
				writer, reader := f.begin(f.db), f.begin(f.db)
				f.exec(writer, readCounter)
				f.exec(reader, countOnCall)
				f.exec(f.db, statement)
				f.exec(writer, countOnCall, increment)
				f.exec(f.db, statement)
				f.must(writer.Commit())
				f.must(f.finish(reader, countOnCall))
			})
		}
	})
}

func TestNativeWorksWhileTheCatalogCannotBeRead(t *testing.T) {
	f := newFixture(t, driver.ModeNative)
	f.commit(readCounter)
	f.tap.gate.Lock()
	defer f.tap.gate.Unlock()
	// In a goroutine, as a write that the gate holds ignores its context.
	done := make(chan error, 1)
	go func() {
		_, err := f.db.ExecContext(f.ctx, "ALTER TABLE counters ADD COLUMN extra int")
		for _, statement := range []string{increment, countOnCall} {
			if err == nil {
				_, err = f.db.ExecContext(f.ctx, statement)
			}
		}
		done <- err
	}()
	select {
	case err := <-done:
		f.must(err)
	case <-f.ctx.Done():
		t.Fatal("a statement waited for the control connection")
	}
}

func TestModeOfLeavesAHandleReadyForItsFirstRequest(t *testing.T) {
	inEveryMode(t, func(f *fixture) {
		_, err := driver.ModeOf(f.ctx, f.db)
		f.must(err)
		sessions := func() (pids string) {
			f.must(f.plain.QueryRowContext(f.ctx, `SELECT array_agg(pid ORDER BY pid)::text FROM pg_stat_activity
				WHERE datname = current_database() AND backend_type = 'client backend'`).Scan(&pids))
			return pids
		}
		before := sessions()
		f.commit(readCounter, increment)
		if after := sessions(); after != before {
			f.Errorf("the first request had to connect: the sessions were %s, and are %s", before, after)
		}
	})
}

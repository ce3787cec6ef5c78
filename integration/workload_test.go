package integration

import (
	"database/sql"
	"testing"

	"github.com/unskew/unskew/integration/internal/workload"
	"github.com/unskew/unskew/integration/pgtest"
)

const loadClients = 32

func open(t *testing.T, driverName, dsn string) *sql.DB {
	t.Helper()
	db, err := sql.Open(driverName, dsn)
	if err != nil {
		t.Fatal(err)
	}
	db.SetMaxIdleConns(loadClients)
	t.Cleanup(func() {
		if err := db.Close(); err != nil {
			t.Error(err)
		}
	})
	return db
}

// newLoaded returns a database set up for w, and a plain handle on it.
func newLoaded(t *testing.T, w workload.Workload) (dsn string, plain *sql.DB) {
	t.Helper()
	dsn = pgtest.NewDatabase(t)
	plain = open(t, "pgx", dsn)
	if _, err := plain.ExecContext(t.Context(), `DO $$ BEGIN
		EXECUTE format('ALTER DATABASE %I SET deadlock_timeout = 50', current_database()); END $$`); err != nil {
		t.Fatal(err)
	}
	if err := w.Setup(t.Context(), workload.SQL{Target: plain}); err != nil {
		t.Fatal(err)
	}
	return dsn, plain
}

func countBroken(t *testing.T, w workload.Workload, plain *sql.DB) int64 {
	t.Helper()
	broken, err := w.Broken(t.Context(), workload.SQL{Target: plain})
	if err != nil {
		t.Fatal(err)
	}
	return broken
}

func TestRepeatableReadBreaksInvariants(t *testing.T) {
	for _, w := range []workload.Workload{workload.OnCall, workload.Ledger, workload.Hot} {
		t.Run(w.Name, func(t *testing.T) {
			t.Parallel()
			_, plain := newLoaded(t, w)
			run := workload.Retried(plain, &sql.TxOptions{Isolation: sql.LevelRepeatableRead})
			for round := range uint64(200) {
				if err := w.Run(t.Context(), run, workload.Options{Seed: round}, loadClients, 5); err != nil {
					t.Fatal(err)
				}
				if countBroken(t, w, plain) > 0 {
					t.Logf("broken after %d transactions", (round+1)*loadClients*5)
					return
				}
			}
			t.Error("the invariant held, so checking it proves nothing")
		})
	}
}

func TestForUpdateKeepsInvariantsAtReadCommitted(t *testing.T) {
	for _, w := range []workload.Workload{workload.OnCall, workload.Ledger, workload.Hot} {
		t.Run(w.Name, func(t *testing.T) {
			t.Parallel()
			_, plain := newLoaded(t, w)
			run := workload.Retried(plain, &sql.TxOptions{Isolation: sql.LevelReadCommitted})
			if err := w.Run(t.Context(), run, workload.Options{Seed: 1, ForUpdate: true}, 16, 30); err != nil {
				t.Fatal(err)
			}
			if broken := countBroken(t, w, plain); broken > 0 {
				t.Errorf("the invariant was broken %d times", broken)
			}
		})
	}
}

func TestProcessModeKeepsInvariants(t *testing.T) {
	// Several times what REPEATABLE READ needs to break those that it can.
	each := map[string]int{"oncall": 30, "ledger": 60, "hot": 50, "uniform": 10, "fresh": 10, "tpcb": 10, "tpcc": 4}
	for _, w := range workload.All() {
		t.Run(w.Name, func(t *testing.T) {
			t.Parallel()
			dsn, plain := newLoaded(t, w)
			db := open(t, "unskew", pgtest.WithParams(dsn, "unskew_mode", "process"))
			if err := w.Run(t.Context(), workload.Retried(db, nil), workload.Options{Seed: 1}, loadClients, each[w.Name]); err != nil {
				t.Fatal(err)
			}
			if broken := countBroken(t, w, plain); broken > 0 {
				t.Errorf("the invariant was broken %d times", broken)
			}
		})
	}
}

package integration

import (
	"context"
	"database/sql"
	"sync/atomic"
	"testing"

	"github.com/unskew/unskew/integration/internal/proxy"
	"github.com/unskew/unskew/integration/internal/workload"
	"github.com/unskew/unskew/integration/pgtest"
)

func TestTheQueueSparesClosuresTheirRetries(t *testing.T) {
	const each = 25
	for _, mode := range []string{"process", "cluster"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			retries := map[string]int64{}
			for _, queue := range []string{"off", "on"} {
				dsn, plain := newLoaded(t, workload.OnCall)
				db := open(t, "unskew", pgtest.WithParams(dsn, "unskew_mode", mode, "unskew_queue", queue))
				var runs atomic.Int64
				counted := func(ctx context.Context, txn workload.Txn) error {
					return workload.Retried(db, nil)(ctx, func(ctx context.Context, q workload.Querier) error {
						runs.Add(1)
						return txn(ctx, q)
					})
				}
				if err := workload.OnCall.Run(t.Context(), counted, workload.Options{Seed: 1}, 16, each); err != nil {
					t.Fatal(err)
				}
				if broken := countBroken(t, workload.OnCall, plain); broken > 0 {
					t.Errorf("with the queue %s, the invariant was broken %d times", queue, broken)
				}
				retries[queue] = runs.Load() - 16*each
			}
			if retries["on"] >= retries["off"] {
				t.Errorf("retries: %v", retries)
			}
		})
	}
}

func TestATransactionMakesFewerRoundTripsThanOnPgx(t *testing.T) {
	const transactions = 50
	dsn, _ := newLoaded(t, workload.OnCall)
	count := func(driver string, params ...string) int64 {
		line, err := proxy.Start(pgtest.WithParams(dsn, params...), 0)
		if err != nil {
			t.Fatal(err)
		}
		defer line.Close()
		db := open(t, driver, line.DSN())
		defer db.Close()
		run, generator := workload.Retried(db, &sql.TxOptions{Isolation: sql.LevelSerializable}), workload.OnCall.Generator(workload.Options{})
		// The least leaves out what is done once, and the control connection's own work.
		least := int64(1 << 20)
		for range transactions {
			before := line.RoundTrips()
			if err := run(t.Context(), generator.Next()); err != nil {
				t.Fatal(err)
			}
			least = min(least, line.RoundTrips()-before)
		}
		return least
	}
	if plain := count("pgx"); plain != 4 {
		t.Errorf("pgx made %v round trips for BEGIN, two statements and COMMIT", plain)
	}
	for _, mode := range []string{"process", "cluster", "native"} {
		if trips := count("unskew", "unskew_mode", mode); trips != 3 {
			t.Errorf("%s made %v round trips, want 3", mode, trips)
		}
	}
}

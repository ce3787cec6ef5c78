package integration

import (
	"context"
	"database/sql"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/integration/internal/workload"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/retry"
)

const shortWriters = 4

// A report totals the counters and closes the period. Each short writer adds to
// its counter, and notes whether it found the period open.
const reportSchema = `
	CREATE TABLE report (id int PRIMARY KEY, closed int NOT NULL, total bigint);
	CREATE TABLE counters (id int PRIMARY KEY, n int NOT NULL, while_open int NOT NULL);
	INSERT INTO report VALUES (1, 0, NULL);
	INSERT INTO counters SELECT generate_series(1, 4), 0, 0`

func TestLongTransactionFinishesAgainstShortWriters(t *testing.T) {
	newReport := func(t *testing.T) (string, *sql.DB) {
		dsn := pgtest.NewDatabase(t)
		plain := open(t, "pgx", dsn)
		if _, err := plain.ExecContext(t.Context(), reportSchema); err != nil {
			t.Fatal(err)
		}
		return dsn, plain
	}
	const sum = "SELECT sum(n) FROM counters"

	t.Run("it starves without unskew", func(t *testing.T) {
		t.Parallel()
		_, plain := newReport(t)
		err := closePeriod(t, plain, []string{sum}, time.Minute, 5)
		var pgErr *pgconn.PgError
		if !errors.As(err, &pgErr) || pgErr.Code != "40001" {
			t.Errorf("got %v, want a serialization failure", err)
		}
	})
	for name, reads := range map[string][]string{
		"reading an aggregate": {sum},
		"reading rows by key": {
			"SELECT n FROM counters WHERE id = 1", "SELECT n FROM counters WHERE id = 2",
			"SELECT n FROM counters WHERE id = 3", "SELECT n FROM counters WHERE id = 4",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dsn, plain := newReport(t)
			db := open(t, "unskew", pgtest.WithParams(dsn, "unskew_mode", "process"))
			if err := closePeriod(t, db, reads, 300*time.Millisecond, 40); err != nil {
				t.Fatal(err)
			}
			var total, whileOpen int
			if err := plain.QueryRowContext(t.Context(), "SELECT total, (SELECT sum(while_open) FROM counters) FROM report").Scan(&total, &whileOpen); err != nil {
				t.Fatal(err)
			}
			if total != whileOpen {
				t.Errorf("the report has a total of %d, but %d were added while the period was open", total, whileOpen)
			}
		})
	}
}

// closePeriod runs the report against the writers. Between its reads and its
// write, it lingers until they have overtaken it or are evidently held up.
func closePeriod(t *testing.T, db *sql.DB, reads []string, linger time.Duration, attempts int) error {
	serializable := &sql.TxOptions{Isolation: sql.LevelSerializable}
	var commits atomic.Int64
	var stopped atomic.Bool
	var writers sync.WaitGroup
	defer writers.Wait()
	defer stopped.Store(true)
	for id := 1; id <= shortWriters; id++ {
		writers.Go(func() {
			for !stopped.Load() {
				if err := workload.Retried(db, serializable)(t.Context(), addToCounter(id)); err != nil {
					t.Errorf("short writer: %v", err)
					return
				}
				commits.Add(1)
			}
		})
	}
	// One commit more than there are writers must have begun after the call.
	awaitOvertaking := func(limit time.Duration) {
		target, deadline := commits.Load()+shortWriters+1, time.Now().Add(limit)
		for commits.Load() < target && time.Now().Before(deadline) && !t.Failed() {
			time.Sleep(time.Millisecond)
		}
	}
	awaitOvertaking(time.Minute)

	return workload.Retried(db, serializable, retry.WithMaxAttempts(attempts))(t.Context(), func(ctx context.Context, q workload.Querier) error {
		var total int64
		for _, read := range reads {
			n, err := q.Int(ctx, read)
			if err != nil {
				return err
			}
			total += n
		}
		awaitOvertaking(linger)
		return q.Exec(ctx, "UPDATE report SET closed = 1, total = $1 WHERE id = 1", total)
	})
}

func addToCounter(id int) workload.Txn {
	return func(ctx context.Context, q workload.Querier) error {
		closed, err := q.Int(ctx, "SELECT closed FROM report WHERE id = 1")
		if err != nil {
			return err
		}
		return q.Exec(ctx, "UPDATE counters SET n = n + 1, while_open = while_open + $2 WHERE id = $1", id, 1-closed)
	}
}

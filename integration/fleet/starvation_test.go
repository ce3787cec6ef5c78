package fleet

import (
	"database/sql"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/workload"
	"github.com/unskew/unskew/retry"
)

// newWriters starts a process that reads the doctors and adds receipts without pause.
func newWriters(t *testing.T, pooled bool) (l *load, dsn string) {
	l = newLoad(t, []workload.Workload{workload.OnCall})
	if dsn = l.dsn; pooled {
		dsn = l.startPooler(10)
	}
	l.awaitCommits(l.join(settings{DSN: dsn, Mode: driver.ModeNative}))
	return l, dsn
}

// overtaken reads the receipts and writes the doctors, in this process. In between, it
// lingers until the writers have overtaken it or are evidently held up.
func (l *load) overtaken(dsn string, queue bool, linger time.Duration, options ...retry.Option) error {
	connector, err := driver.NewConnector(dsn, driver.WithMode(driver.ModeNative), driver.WithQueue(queue))
	must(l.T, err)
	db := sql.OpenDB(connector)
	defer db.Close()
	const countReceipts = "SELECT count(*) FROM receipts"
	return retry.Tx(l.Context(), db, nil, func(tx *sql.Tx) error {
		q := workload.SQL{Target: tx}
		seen, err := q.Int(l.Context(), countReceipts)
		if err != nil {
			return err
		}
		for deadline := time.Now().Add(linger); l.count(countReceipts) == seen && time.Now().Before(deadline); {
			time.Sleep(2 * time.Millisecond)
		}
		return q.Exec(l.Context(), "UPDATE doctors SET on_call = true")
	}, options...)
}

func TestNoTransactionStarvesAcrossProcessesInNative(t *testing.T) {
	t.Parallel()
	t.Run("it starves without the queue", func(t *testing.T) {
		l, dsn := newWriters(t, false)
		var failure *pgconn.PgError
		if err := l.overtaken(dsn, false, stuck, retry.WithMaxAttempts(20)); !errors.As(err, &failure) || failure.Code != "40001" {
			t.Errorf("got %v, want a serialization failure", err)
		}
		l.finish()
	})
	for name, pooled := range map[string]bool{"direct": false, "behind a pooler": true} {
		t.Run(name, func(t *testing.T) {
			l, dsn := newWriters(t, pooled)
			must(t, l.overtaken(dsn, true, 400*time.Millisecond))
			l.awaitCommits(l.running...)
			l.finish()
		})
	}
}

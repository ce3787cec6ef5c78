package faults

import (
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
)

func TestATruncateIsNoticedAfterABatchHasBegunToStream(t *testing.T) {
	f := newFixture(t, pgtest.NewDatabase(t), openPool)
	h := f.open(2)
	send := func(afterFirstRow func()) (total int, err error) {
		batch := &pgx.Batch{}
		batch.Queue("SELECT (SELECT count(*) FROM payments) FROM generate_series(1, 10000)").Query(func(rows pgx.Rows) error {
			rows.Next()
			defer afterFirstRow()
			return rows.Scan(&total)
		})
		batch.Queue("SELECT count(*) FROM counters").QueryRow(func(row pgx.Row) error {
			var counters int
			err := row.Scan(&counters)
			total += counters
			return err
		})
		err = h.(poolHandle).pool.SendBatch(f.ctx, batch).Close()
		return total, err
	}
	writer := f.begin(h)
	f.exec(writer, countOnCall)
	_, err := send(func() {}) // prepares the batch, which would wait for the writer's lock
	f.must(err)
	f.exec(writer, swapTables)
	total, err := send(func() { f.must(writer.commit(f.ctx)) })
	if err == nil && total == 0 || err != nil && !isConflict(err) {
		t.Errorf("the batch saw %d rows in both tables, and ended with %v", total, err)
	}
}

func TestAStatementThatWaitedItsTurnMeansWhatTheSchemaNowSays(t *testing.T) {
	withAndWithout(t, func(f *fixture) bool {
		f.exec(f.direct, "CREATE VIEW cover AS SELECT count(*) FROM counters")
		h := f.open(4, driver.WithReplay(false), driver.WithFixedSnapshot(true))
		migration := f.begin(h)
		f.exec(migration, "CREATE OR REPLACE VIEW cover AS "+countOnCall)

		// After two losses a closure runs alone, for twice as long as its longest run.
		var (
			waiter transaction
			read   <-chan error
			runs   int
		)
		f.must(h.retry(f.ctx, func(q querier) error {
			if runs++; runs <= 2 {
				f.number(q, readCounter, runs)
				time.Sleep(150 * time.Millisecond)
				f.exec(f.direct, increment, runs)
				return q.exec(f.ctx, increment, runs)
			}
			f.exec(q, "SELECT 1")
			waiter = f.begin(h)
			// With no arguments this is a simple query, so nothing is prepared first.
			read = start(func() error { return waiter.exec(f.ctx, "SELECT * FROM cover") })
			time.Sleep(100 * time.Millisecond)
			return migration.commit(f.ctx)
		}))
		f.must(f.await(read, "the waiting statement"))
		f.exec(waiter, takeOff, "ann")
		f.must(inTransaction(f.ctx, h, func(q querier) error {
			f.leave(q, "bob")
			return nil
		}))
		return waiter.commit(f.ctx) == nil
	})
}

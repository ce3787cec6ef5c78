package faults

import (
	"context"
	"testing"

	"github.com/unskew/unskew/integration/pgtest"
)

func TestAnAdvisoryLockKeepsWhatTheCallerHasSeenTrue(t *testing.T) {
	forEachAdapter(t, pgtest.NewDatabase(t), func(f *fixture) {
		f.exec(f.direct, "CREATE SEQUENCE ids")
		tx := f.begin(f.open(1))
		id := f.number(tx, "SELECT nextval('ids')")
		f.exec(tx, "SELECT pg_advisory_xact_lock(1)")
		f.exec(tx, "INSERT INTO payments VALUES (currval('ids'))")
		f.must(tx.commit(f.ctx))
		f.want(id, f.direct, "SELECT id FROM payments")
	})
}

// The second connection writes a row that the closure only reads. That is a lone
// rw edge, and must not become a deadlock when the closure runs again.
func TestASecondConnectionIsNotBlockedByItsOwnTransactionsUpgrade(t *testing.T) {
	forEachAdapter(t, pgtest.NewDatabase(t), func(f *fixture) {
		h, runs := f.open(3), 0
		ctx, cancel := context.WithTimeout(f.ctx, patience)
		defer cancel()
		f.must(h.retry(ctx, func(q querier) error {
			f.number(q, readCounter, 1)
			if err := h.exec(ctx, increment, 1); err != nil {
				return err
			}
			if runs++; runs > 1 {
				return q.exec(ctx, pay, 1)
			}
			f.leave(q, "ann")
			return inTransaction(ctx, h, func(rival querier) error {
				f.leave(rival, "bob")
				return nil
			})
		}))
		f.want(1, f.direct, countPayments, 1)
	})
}

func TestManyLeadingAdvisoryLocksTakeLinearTime(t *testing.T) {
	const locks = 100
	f := newFixture(t, pgtest.NewDatabase(t), openSQL)
	tx := f.begin(f.open(1))
	before := f.proxy.RoundTrips()
	for key := range locks {
		f.exec(tx, "SELECT pg_advisory_xact_lock($1)", key)
	}
	if trips := f.proxy.RoundTrips() - before; trips > 10*locks {
		t.Errorf("%d locks took %d round trips", locks, trips)
	}
	f.want(locks, f.direct, `SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND objsubid = 1
		AND pid IN (SELECT pid`+proxied+" AND state = 'idle in transaction')")
}

package faults

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"testing"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/retry"
)

// manyRows is far more than the engine and the sockets buffer.
const manyRows = "SELECT repeat(name, 100) FROM doctors, generate_series(1, 20000)"

func TestAClosureThatPanicsOrExitsIsRolledBack(t *testing.T) {
	forEachAdapter(t, pgtest.NewDatabase(t), func(f *fixture) {
		h := f.open(2)
		for want, leave := range map[any]func(){"boom": func() { panic("boom") }, nil: runtime.Goexit} {
			recovered := make(chan any, 1)
			go func() {
				defer func() { recovered <- recover() }()
				_ = h.retry(f.ctx, func(q querier) error {
					if err := q.exec(f.ctx, increment, 1); err != nil {
						return err
					}
					leave()
					return nil
				})
			}()
			if got := <-recovered; got != want {
				f.Errorf("recovered %v, want %v", got, want)
			}
			f.want(0, f.direct, readCounter+" FOR UPDATE NOWAIT", 1)
		}
		f.wantHealthy(h)
	})
}

func TestRowsLeftOpenHoldNobodyUp(t *testing.T) {
	forEachAdapter(t, pgtest.NewDatabase(t), func(f *fixture) {
		h := f.open(3)
		closeRows, err := h.firstRow(f.ctx, manyRows)
		f.must(err)
		if err := f.skew(h, h); !isConflict(err) {
			f.Errorf("write skew ended with %v", err)
		}
		closeRows()
		f.wantHealthy(h)
	})
}

func TestACommitOverOpenRowsIsReportedTruthfully(t *testing.T) {
	forEachAdapter(t, pgtest.NewDatabase(t), func(f *fixture) {
		h := f.open(2)
		for id, name := range []string{"retry", "plain"} {
			err := styles[name](f.ctx, h, func(q querier) error {
				f.exec(q, pay, id)
				_, err := q.firstRow(f.ctx, manyRows)
				f.must(err)
				return nil
			})
			f.wantTruthful(id, err, name == "retry", name)
		}
		f.wantHealthy(h)
	})
}

func TestACancelledWaitLeavesNothingBehind(t *testing.T) {
	forEachAdapter(t, pgtest.NewDatabase(t), func(f *fixture) {
		h := f.open(3)
		for name, style := range styles {
			for _, wait := range []string{"UPDATE counters SET n = n + 1 WHERE id = $1", "SELECT pg_advisory_xact_lock($1)"} {
				holder := f.begin(h)
				f.exec(holder, wait, 1)
				ctx, cancel := context.WithCancel(f.ctx)
				done := start(func() error { return style(ctx, h, func(q querier) error { return q.exec(ctx, wait, 1) }) })
				f.awaitLockWait()
				cancel()
				if err := f.await(done, "the cancelled work"); !errors.Is(err, context.Canceled) || errors.Is(err, retry.ErrCommitUnknown) {
					f.Errorf("%s, %s: got %v", name, wait, err)
				}
				holder.rollback()
				f.awaitIdle()
			}
		}
		f.want(0, f.direct, readCounter, 1)
		f.wantHealthy(h)
	})
}

func TestASecondConnectionInsideATransactionGetsItsTurn(t *testing.T) {
	forEachAdapter(t, pgtest.NewDatabase(t), func(f *fixture) {
		h := f.open(2, driver.WithFixedSnapshot(true)) // so that it loses to a writer that bypasses unskew
		f.must(inTransaction(f.ctx, h, func(q querier) error {
			f.exec(q, increment, 1)
			f.want(0, h, readCounter, 1)
			return h.exec(f.ctx, pay, 1)
		}))
		// A transaction that keeps losing comes to run alone.
		runs := 0
		f.must(h.retry(f.ctx, func(q querier) error {
			if runs++; runs <= 2 {
				f.number(q, readCounter, runs)
				f.exec(f.direct, increment, runs)
				return q.exec(f.ctx, increment, runs)
			}
			f.exec(q, pay, 2)
			return h.retry(f.ctx, payment(f.ctx, 3))
		}))
		f.want(3, f.direct, "SELECT count(*) FROM payments")
		f.wantHealthy(h)
	})
}

func TestAPoolOfOneServesManyCallers(t *testing.T) {
	forEachAdapter(t, pgtest.NewDatabase(t), func(f *fixture) {
		const rounds = 10
		h := f.open(1)
		var callers sync.WaitGroup
		for name, style := range styles {
			callers.Go(func() {
				for range rounds {
					// The schema change has the catalog read again while the one connection is in use.
					err := errors.Join(
						style(f.ctx, h, func(q querier) error { return q.exec(f.ctx, increment, 1) }),
						h.exec(f.ctx, "CREATE TABLE IF NOT EXISTS made_by_"+name+" ()"))
					if err != nil {
						f.Errorf("%s: %v", name, err)
					}
				}
			})
		}
		callers.Wait()
		f.want(rounds*len(styles), f.direct, readCounter, 1)
	})
}

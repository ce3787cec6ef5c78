package faults

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/proxy"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/retry"
)

var (
	moments = []proxy.Moment{proxy.Before, proxy.During, proxy.After}
	commit  = proxy.Statement("COMMIT")
)

// fault strikes work that a trap has stopped.
type fault func(trap *proxy.Trap, cancel context.CancelFunc)

var faults = map[string]fault{
	"cut":    func(trap *proxy.Trap, _ context.CancelFunc) { trap.Cut() },
	"cancel": func(_ *proxy.Trap, cancel context.CancelFunc) { cancel() },
}

func payment(ctx context.Context, id int) func(querier) error {
	return func(q querier) error {
		if _, err := q.number(ctx, countPayments, id); err != nil {
			return err
		}
		return q.exec(ctx, pay, id)
	}
}

// strike runs work into a trap and a fault. It returns the statement that was
// struck, or "" if the work ended first, and the work's error.
func (f *fixture) strike(trap *proxy.Trap, fault fault, work func(context.Context) error) (string, error) {
	f.Helper()
	ctx, cancel := context.WithCancel(f.ctx)
	defer cancel()
	done := start(func() error { return work(ctx) })
	if !f.springs(trap, done) {
		return "", nil
	}
	defer trap.Resume()
	fault(trap, cancel)
	return trap.SQL(), f.await(done, fmt.Sprintf("work that was struck at %.80q", trap.SQL()))
}

// wantTruthful compares what the caller was told with what the server did.
func (f *fixture) wantTruthful(id int, err error, saysIfUnknown bool, where string) (applied int) {
	f.Helper()
	f.awaitIdle()
	switch applied = f.number(f.direct, countPayments, id); {
	case applied > 1:
		f.Errorf("%s: applied %d times", where, applied)
	case applied == 0 && err == nil:
		f.Errorf("%s: reported as done, but not applied", where)
	case applied == 1 && retry.IsRetryable(err), applied == 1 && err != nil && saysIfUnknown && !errors.Is(err, retry.ErrCommitUnknown):
		f.Errorf("%s: applied, but reported as failed: %v", where, err)
	}
	return applied
}

// keepWarm gives the database's state a second holder, as in a busy process.
func (f *fixture) keepWarm() { f.exec(f.open(1), increment, 2) }

func TestACommitWithNoAnswerIsNeverRepeated(t *testing.T) {
	forEachAdapter(t, pgtest.NewDatabase(t), func(f *fixture) {
		f.keepWarm()
		h, id := f.open(2), 0
		for name, style := range styles {
			for _, moment := range moments {
				id++
				f.must(style(f.ctx, h, payment(f.ctx, -id))) // the next COMMIT goes by name
				where := fmt.Sprintf("%s, cut %s COMMIT", name, moment)
				struck, err := f.strike(f.proxy.Arm(moment, commit), faults["cut"], func(ctx context.Context) error {
					return style(ctx, h, func(q querier) error { return q.exec(ctx, pay, id) })
				})
				if struck == "" || err == nil || name == "retry" && !errors.Is(err, retry.ErrCommitUnknown) {
					f.Errorf("%s: struck %q and got %v", where, struck, err)
				}
				applied := f.wantTruthful(id, err, name == "retry", where)
				if moment == proxy.Before && applied != 0 || moment == proxy.After && applied != 1 {
					f.Errorf("%s: applied %d times", where, applied)
				}
			}
		}
		f.wantHealthy(h)
	})
}

func TestAFaultAtEachStatementIsReportedTruthfully(t *testing.T) {
	forEachAdapter(t, pgtest.NewDatabase(t), func(f *fixture) {
		f.keepWarm()
		h, id := f.open(2), 0
		for faultName, fault := range faults {
			for name, style := range styles {
				for _, moment := range []proxy.Moment{proxy.Before, proxy.After} {
					for step := 1; ; step++ {
						id++
						f.must(style(f.ctx, h, payment(f.ctx, -id))) // replaces the lost connection
						struck, err := f.strike(f.proxy.Arm(moment, proxy.Nth(step)), fault, func(ctx context.Context) error {
							return style(ctx, h, payment(ctx, id))
						})
						where := fmt.Sprintf("%s, %s %s %.40q", name, faultName, moment, struck)
						f.wantTruthful(id, err, name == "retry", where)
						if struck == "" {
							break
						}
						if faultName == "cancel" && err != nil && !errors.Is(err, context.Canceled) {
							f.Errorf("%s: the error hides the cancellation: %v", where, err)
						}
					}
				}
			}
		}
		f.wantHealthy(h)
	})
}

func TestAFaultAtEachStatementOfACopyIsReportedTruthfully(t *testing.T) {
	f := newFixture(t, pgtest.NewDatabase(t), openPool)
	f.keepWarm()
	h, id := f.open(2), 0
	for name, fault := range faults {
		for step := 1; ; step++ {
			id++
			struck, err := f.strike(f.proxy.Arm(proxy.Before, proxy.Nth(step)), fault, func(ctx context.Context) error {
				_, err := h.(poolHandle).pool.CopyFrom(ctx, pgx.Identifier{"payments"}, []string{"id"}, pgx.CopyFromRows([][]any{{id}}))
				return err
			})
			if f.wantTruthful(id, err, false, name+" before "+struck); struck == "" {
				break
			}
		}
	}
	f.wantHealthy(h)
}

// strandCommit takes ann off call in a transaction whose caller has had an error,
// while its COMMIT is still on the way to the server.
func (f *fixture) strandCommit(h handle, style style) *proxy.Trap {
	f.Helper()
	trap := f.proxy.Arm(proxy.Before, commit)
	done := start(func() error {
		return style(f.ctx, h, func(q querier) error {
			return q.exec(f.ctx, takeOff+" AND ("+countOnCall+") = 2", "ann")
		})
	})
	if !f.springs(trap, done) {
		f.Fatal("no COMMIT was sent")
	}
	trap.CutClient()
	if f.await(done, "the commit to fail") == nil {
		f.Fatal("a commit with no answer succeeded")
	}
	return trap
}

func TestACommitWithNoAnswerCountsAgainstLaterTransactions(t *testing.T) {
	dsn := pgtest.NewDatabase(t)
	// race returns how many doctors are left, and the later transaction's outcome.
	race := func(f *fixture, h handle, style style, landsFirst bool) (int, error) {
		f.restoreDoctors(h)
		trap := f.strandCommit(h, style)
		land := func() {
			trap.Resume()
			f.awaitNumber(0, countOnCall+" AND name = 'ann'")
		}
		later := f.begin(h)
		f.leave(later, "bob")
		if landsFirst {
			land()
		}
		err := later.commit(f.ctx)
		land()
		return f.number(f.direct, countOnCall), err
	}
	t.Run("unprotected", func(t *testing.T) {
		f := newFixture(t, dsn, openUnprotected)
		if left, err := race(f, f.open(2), inTransaction, false); left != 0 || err != nil {
			t.Errorf("no anomaly: %d on call, %v", left, err)
		}
	})
	forEachAdapter(t, dsn, func(f *fixture) {
		f.keepWarm()
		h := f.open(2, driver.WithReplay(false))
		for name, style := range styles {
			for _, landsFirst := range []bool{false, true} {
				if left, err := race(f, h, style, landsFirst); left != 1 || !isConflict(err) {
					f.Errorf("%s, landing first %t: %d on call, %v", name, landsFirst, left, err)
				}
			}
		}
		f.wantHealthy(h)
	})
}

func TestAStrandedCommitCountsBehindAPoolerThatHidesProcessIDs(t *testing.T) {
	withAndWithout(t, func(f *fixture) bool {
		f.proxy.HideProcessIDs()
		f.keepWarm()
		h := f.open(2, driver.WithReplay(false))
		trap := f.strandCommit(h, inTransaction)
		f.want(2, h, countOnCall)
		f.exec(h, "SELECT pg_sleep(0.1)") // time enough to ask the server about the wrong process
		later := f.begin(h)
		f.leave(later, "bob")
		_ = later.commit(f.ctx)
		trap.Resume()
		f.exec(f.direct, "SELECT FROM doctors FOR UPDATE") // waits for the stranded commit to end
		return f.number(f.direct, countOnCall) == 0
	})
}

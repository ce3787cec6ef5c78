package appends

import (
	"context"
	"errors"
	"time"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/torture/internal/fault"
)

const (
	// solitude is long enough for a process in auto to go back to process mode.
	solitude = 1800 * time.Millisecond
	// bytesPerTransaction is about how fast the journals grow, which times the faults.
	// By the clock, a slow machine would do nothing but reconnect.
	bytesPerTransaction = 128
)

// disturb lets the clients work for a moment, and then injects one fault.
func (r *run) disturb(ctx context.Context) (err error) {
	for journalBytes(r.next.JournalDir) < r.due {
		if r.wait(20 * time.Millisecond); now() >= r.next.Until {
			return nil
		}
	}
	defer func() { r.due = journalBytes(r.next.JournalDir) + r.calm() }()
	victim, struck := r.random.IntN(len(r.children)), true
	switch kind := r.random.IntN(17); {
	case kind == 16:
		err = r.replaceIndex(ctx)
	case kind < 7:
		moment := r.random.IntN(3)
		struck, err = strike.Call(ctx, r.children[victim].process, fault.Cut{AtCommit: kind < 5, Sent: moment > 0, Answered: moment > 1})
	case kind < 10:
		struck, err = fault.EndConnection(ctx, r.admin)
	case kind < 12:
		struck, err = fault.EndControl(ctx, r.admin)
	case kind < 14:
		// The victim may wake up to find that it has lost its presence locks.
		process := r.children[victim].process
		if err := process.Pause(); err != nil {
			return err
		}
		_, err = fault.EndControl(ctx, r.admin)
		r.wait(200 * time.Millisecond)
		err = errors.Join(err, process.Resume())
	case kind < 15 || r.Mode != string(driver.ModeAuto):
		err = errors.Join(r.kill(victim), r.employAll(ctx))
	default:
		for i := range r.children {
			if i != victim {
				err = errors.Join(err, r.kill(i))
			}
		}
		r.wait(solitude)
		err = errors.Join(err, r.employAll(ctx))
	}
	if struck {
		r.totals.Faults++
	}
	return err
}

// replaceIndex changes, behind unskew's back, the keys by which a family is locked and guarded.
func (r *run) replaceIndex(ctx context.Context) error {
	how := []string{"INDEX ", "INDEX CONCURRENTLY "}
	if _, err := r.admin.Exec(ctx, "DROP "+how[r.random.IntN(2)]+"lists_family_idx"); err != nil {
		return err
	}
	r.wait(50 * time.Millisecond)
	_, err := r.admin.Exec(ctx, "CREATE "+how[r.random.IntN(2)]+"lists_family_idx ON lists (family)")
	return err
}

func (r *run) calm() int64 { return r.random.Int64N(2 * bytesPerTransaction * int64(r.Calm)) }

// wait sleeps, but not past the end of the round.
func (r *run) wait(d time.Duration) { time.Sleep(min(d, time.Duration(r.next.Until-now()))) }

func (r *run) kill(i int) error {
	c := r.children[i]
	r.children[i] = child{}
	var earlier result
	select {
	case earlier = <-c.done:
	default:
	}
	return errors.Join(earlier.err, c.process.Kill(), c.process.Close())
}

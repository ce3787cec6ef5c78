package cluster

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"regexp"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/footprint"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/rowlock"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// The checks have failed the run by now. What follows says why, and prepares for the next.

func isLost(e *pgconn.PgError) bool { return pgerr.IsConflict(e) || e.Code == pgerr.LockNotAvailable }

// guardNames are those of the guards' schema and table, which no language translates.
var guardNames = regexp.MustCompile(`\b(unskew|guard)\b`)

func (r *run) updateFailed(e *pgconn.PgError) error {
	if !isLost(e) {
		return r.guardsFailed(e, true)
	}
	h := r.hints()
	h.overtaken, h.shift = h.overtaken+1, rand.N(guard.Stripes)
	r.Tx.Hints.OfMode = h
	return txn.NewSetback(txn.Collision, telemetry.GuardCollision, "a concurrent write under the same guard")
}

func (r *run) lockFailed(e *pgconn.PgError, lock guard.Lock) error {
	var s *txn.Setback
	switch {
	case !isLost(e):
		return r.guardsFailed(e, guardNames.MatchString(e.Message))
	case len(r.commit.Wanted) > 0:
		_ = r.arm(r.commit.Wanted) // an interruption ends the rerun
		s = txn.NewSetback(txn.Collision, telemetry.ChangedRead, "a concurrent write to what this transaction may have read")
		s.Cured = true
	case e.Code == pgerr.LockNotAvailable:
		s = txn.NewSetback(txn.Collision, telemetry.ChangedRead, "an uncommitted write to what this transaction read")
	default:
		s = txn.NewSetback(txn.Conflict, telemetry.ChangedRead, "a concurrent write to what this transaction read")
	}
	h := r.hints()
	h.overtaken++
	r.Tx.Hints.OfMode, s.Reads = h, lock.Reads
	return s
}

// guardsFailed is for an error that is no conflict. ofGuards tells whether it is about the guards.
func (r *run) guardsFailed(e *pgconn.PgError, ofGuards bool) error {
	switch {
	case e.Code == pgerr.ReadOnly:
		return pgerr.Refusal("in cluster mode, a transaction that has written cannot be made read-only")
	case e.Code == pgerr.NoPrivilege && ofGuards:
		e.Message = "unskew: " + e.Message + "; the owner of the guards must run: " + guard.Grants("<role>")
		return e
	case e.Code == pgerr.InvalidText, e.Code == pgerr.NoSuchSchema, pgerr.IsSchema(e) && ofGuards:
		stale := cmp.Or(r.layout, r.Store.Layout())
		_ = r.Server.Await(func() {
			if err := r.Store.Reload(stale); err != nil && !errors.Is(err, guard.ErrLocked) {
				r.leaveMode()
			}
		})
		return txn.NewRestart("a change to the layout of the guards")
	}
	return r.checkFailed(e)
}

func (r *run) checkFailed(e *pgconn.PgError) error {
	if e.Code != pgerr.InvalidText && e.Code != pgerr.LockNotAvailable && !pgerr.IsSchema(e) {
		return nil
	}
	r.Schema.Invalidate()
	return txn.SchemaChanged(txn.Collision)
}

// commitFailed owns up to the lock_timeout that came with the guards.
func (r *run) commitFailed(err error) error {
	if e, ok := err.(*backend.CallError); ok && e.Code == pgerr.LockNotAvailable && r.layout != nil {
		return txn.NewSetback(txn.Collision, telemetry.ConcurrentWrite, "a lock that a deferred check waited for")
	}
	return err
}

// Collided cannot see who inserted the key, so it has the transaction run again.
// If the same error comes back, it was no conflict.
func (r *run) Collided(e *pgconn.PgError, probes []conflict.Access, mayRetry bool) bool {
	h := r.hints()
	if !mayRetry || h.duplicate == e.Message+e.Detail {
		return false
	}
	h.duplicate = e.Message + e.Detail
	r.Tx.Hints.OfMode = h
	return slices.ContainsFunc(probes, func(probe conflict.Access) bool {
		return !footprint.OfDrawnKey(probe) && slices.ContainsFunc(r.Tx.Footprint.Current().Reads, probe.Overlaps)
	})
}

func (r *run) Guards() func([]conflict.Access) rowlock.Rows {
	planner := guard.Planner{Layout: r.Store.Layout(), Catalog: r.Schema.Peek(), Scope: r.Schema.Scope()}
	if planner.Layout == nil {
		return nil
	}
	return func(accesses []conflict.Access) rowlock.Rows {
		own := planner
		guards := own.GuardsOf(accesses)
		return rowlock.Rows{From: guards.SQL, Args: guards.Args}
	}
}

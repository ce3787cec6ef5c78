package process

import (
	"sync/atomic"

	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// Which snapshot a run gets affects how often it is refused, never whether it is safe.

// Habits remembers, by transaction name, which snapshot has served. The zero value is empty.
type Habits = mode.Memory[habit]

type habit struct {
	// rooted is set once a run could not switch at its first write, and reads once one
	// that could not have switched has written nothing. Readers come first.
	rooted, reads atomic.Bool
	// strain rises with each refusal that a fixed snapshot might have spared, and falls with each commit.
	strain atomic.Int32
	// calm counts the writers that have committed since one lost for not having switched.
	calm atomic.Int32
}

const (
	// Three such refusals close together make a transaction's runs fixed, until one of those loses.
	strainOfTear, maxStrain = 8, 20
	maxTears                = 2
	// Under a retry loop, a transaction that has been calm for so long saves itself the switch.
	calmEnough    = 64
	calmAfterLoss = 0

	// locking is what makes a snapshot worth moving.
	locking = stmt.Writes | stmt.ExplicitLocks | stmt.SessionLocks
	// sweeping reads so much that a moving snapshot would only be torn.
	sweeping = stmt.SchemaChanges
)

// chooseSnapshot gives a moving snapshot only to a run that is known to write or lock.
func (r *run) chooseSnapshot(first mode.Statement) txn.Snapshot {
	tx := r.Tx
	traits := tx.Traits
	if first != nil {
		traits |= first.Traits()
	}
	if !tx.Explicit {
		traits &^= stmt.SessionLocks // nothing follows that the lock could be for
	}
	if tx.Modes.ReadOnly == stmt.On || r.WantsFixed() || traits.Has(sweeping) || tx.Hints.Tears >= maxTears {
		return txn.Fixed
	}
	if !traits.Has(locking) && !tx.Explicit {
		return txn.Movable
	}
	switch r.habit = r.Habits.Of(tx.Name); {
	case r.habit.strain.Load() >= maxStrain:
		return txn.Fixed
	case traits.Has(locking), tx.Hints.Wrote, r.habit.rooted.Load() && !r.habit.reads.Load():
		return txn.Moving
	}
	return txn.Movable
}

// noteTear follows a refusal that a fixed snapshot might have spared.
func (r *run) noteTear() {
	if r.Tx.Hints.Tears++; r.habit != nil {
		r.habit.strain.Add(strainOfTear)
	}
}

func (r *run) learn(outcome mode.Outcome) {
	tx, h, cause := r.Tx, r.habit, r.Tx.Tally.Cause
	if h == nil {
		return
	}
	switch {
	case outcome == mode.Aborted && cause != telemetry.Rollback && cause != "" && tx.Snapshot == txn.Unmoved:
		h.calm.Store(calmAfterLoss)
	case outcome == mode.Committed && tx.Traits.Has(locking) && h.calm.Load() < calmEnough:
		h.calm.Add(1)
	}
	switch {
	case outcome == mode.Committed && !tx.Traits.Has(locking):
		if tx.Traits.Has(stmt.Anchored|stmt.OpensCursor) || h.rooted.Load() {
			h.reads.Store(true)
		}
	case outcome == mode.Committed && tx.Snapshot == txn.Moving && h.strain.Load() > 0:
		h.strain.Add(-1)
	case outcome == mode.Aborted && tx.Snapshot == txn.Fixed && (cause == telemetry.ConcurrentWrite || cause == telemetry.StaleProbe):
		h.strain.Store(0)
	}
	if tx.Snapshot == txn.Fixed && outcome == mode.Aborted {
		tx.Hints.Tears = 0
	}
}

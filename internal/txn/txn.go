package txn

import (
	"time"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/footprint"
	"github.com/unskew/unskew/internal/queue"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
)

// Txn is what is known of a connection's transaction.
type Txn struct {
	Machine
	Name string
	// Looped is set if a retry loop runs it.
	Looped bool
	// Reruns counts the runs that the caller has not heard of.
	Reruns int
	Hints  Hints
	Run
}

// Run is what is known of one transaction on the server.
type Run struct {
	// Explicit is set if it was opened by BEGIN. Otherwise it ends at the next Sync.
	Explicit bool
	Modes    stmt.Modes
	// ReadOnly is set if it was READ ONLY at its snapshot. The server allows no way back.
	ReadOnly bool
	Snapshot Snapshot
	// TellsLocks is set if its footprints are to say which reads the server has locked, as they do while it is Moving.
	TellsLocks bool
	// Bare is set if it is one query, sent with no BEGIN and COMMIT.
	Bare bool
	// Traits and Footprint add up its statements, including those that failed.
	Traits     stmt.Traits
	Footprint  footprint.Transaction
	Footprints FootprintUse
	// ChecksMayBeUndone is set once a constraint check may have failed, or lost its
	// locks, without ending the transaction.
	ChecksMayBeUndone bool
	// Blocked is set once it has probably waited for another's row.
	Blocked bool
	// Tally is filled in along the way, for the metrics.
	Tally telemetry.Run
}

// Snapshot says who keeps a run's snapshot.
type Snapshot uint8

const (
	// Fixed is the server's.
	Fixed Snapshot = iota
	// Unmoved is the server's too, for a writer that has a retry loop and seldom needs it.
	Unmoved
	// Movable is the server's until the run first writes or locks.
	Movable
	// Switching is from when that statement joins its batch until the server has changed its level.
	Switching
	// Moving is the mode's, while the server is at READ COMMITTED.
	Moving
)

// FootprintUse is what a mode does with footprints.
type FootprintUse uint8

const (
	// Ignored ones are not collected.
	Ignored FootprintUse = iota
	// Observed ones never fail a transaction.
	Observed
	// Enforced ones must be right, so a run fails if the definitions behind them change.
	Enforced
)

// ToCertify returns the whole footprint, for a certifier.
func (r *Run) ToCertify() conflict.Footprint {
	if r.ReadOnly {
		return footprint.WithoutWrites(r.Footprint.Whole())
	}
	return r.Footprint.Whole()
}

// Hints is what the runs that lost leave to the next, also across a retry loop.
// They affect speed, and which error is reported, but never what may commit.
type Hints struct {
	Losses int
	// Wrote and Duration describe those runs.
	Wrote    bool
	Duration time.Duration
	// Keys are what to queue for.
	Keys    []queue.Key
	Upgrade *Upgrade
	// Evicted is set once locks taken for its sake have held others up for too
	// long, and Impatient once it has waited too long for another process.
	Evicted, Impatient bool
	// NextPriority is the number of losses at which it may hold other processes back again.
	NextPriority int
	// Doubted lists the errors that it ran again for, in case they came of an old
	// snapshot. Guesses counts those for which the evidence was unclear.
	Doubted []string
	Guesses int
	// Tears counts the runs in a row that a fixed snapshot might have saved.
	Tears int
	// Spins counts the runs that were cancelled for looping.
	Spins int
	// Rehearsed is set once the RunTwice option has failed it.
	Rehearsed bool
	// OfMode is for the mode's own use.
	OfMode any
}

// Upgrade is a row that the next run locks along with its snapshot.
type Upgrade struct {
	Row conflict.Access
	// Shape is that of the statement that writes it.
	Shape string
}

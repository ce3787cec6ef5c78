// Package contention keeps a session's transactions from losing again and again. It
// learns from each loss, has the next run wait for its turn before its snapshot, and
// locks ahead where that does no harm. All of it affects speed only.
package contention

import (
	"time"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/planning"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/queue"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

const (
	// lossesBeforeAlone is how often a transaction loses before it runs alone.
	lossesBeforeAlone = 3
	minAlone          = 200 * time.Millisecond
	maxAlone          = 5 * time.Second
)

// Shared is what the sessions of one database have in common.
type Shared struct {
	queue  queue.Queue
	Polled PolledTables
}

// Scheduler serves one session.
type Scheduler struct {
	// Queues is set if transactions may wait, and Upgrades if rows may be locked ahead.
	Queues, Upgrades bool
	// OnWait, if not nil, follows each wait in the queue.
	OnWait func(time.Duration)

	queue   *queue.Queue
	polled  *PolledTables
	server  *backend.Conn
	planner *planning.Planner
	tx      *txn.Txn
	log     *replay.Log

	ticket queue.Ticket
	place  place
	// holdsKeys is set while the session may hold keys that the transaction does not yet.
	holdsKeys bool
	// deniedPriority is set if the role may not call the functions that priority needs.
	deniedPriority bool
	// locksSession is set once the caller may have taken a session advisory lock.
	locksSession bool

	// Of the run.
	started  time.Time
	givesWay bool         // its fence may wait for a run that has priority
	upgraded *txn.Upgrade // until the program itself locks that row
}

// place is a transaction's standing in the queue.
type place uint8

const (
	outside place = iota
	inside
	restarting // without leaving
)

// New returns a Scheduler for the transactions that tx and log describe.
func New(shared *Shared, server *backend.Conn, planner *planning.Planner, tx *txn.Txn, log *replay.Log) *Scheduler {
	return &Scheduler{queue: &shared.queue, polled: &shared.Polled, server: server, planner: planner, tx: tx, log: log}
}

// ErrLateKey restarts a transaction that has met a key which it should have waited for.
var ErrLateKey = txn.NewSetback(txn.Restart, telemetry.LateKey, "concurrent update")

// gainsByWaiting reports whether waiting could do the transaction or anyone else any good.
func (s *Scheduler) gainsByWaiting(first *replay.Command) bool {
	tx := s.tx
	if tx.Modes.ReadOnly == stmt.On && tx.Modes.Deferrable == stmt.On {
		return false // it waits for those that it would hold up
	}
	onlyReads := tx.Modes.ReadOnly == stmt.On || !tx.Explicit && first != nil && s.log.Alone() && !first.Traits.Has(stmt.Writes)
	return !onlyReads || tx.Hints.Losses >= lossesBeforeAlone
}

// WaitTurn comes before the snapshot. first is the first statement, or nil if that is not known.
func (s *Scheduler) WaitTurn(first *replay.Command, mode presence.Mode) error {
	tx := s.tx
	if s.place != restarting {
		if s.place == inside || !s.Queues || mode == presence.Locking || !s.gainsByWaiting(first) {
			return nil
		}
		r := queue.Request{
			Retry: tx.Hints.Losses > 0 || tx.Hints.Keys != nil, Keys: tx.Hints.Keys,
			Remote: mode == presence.Cluster || mode == presence.Native, Fragile: mode == presence.Cluster,
		}
		// Stopping this process does little while others go on, so that comes later.
		if losses := tx.Hints.Losses; losses >= lossesBeforeAlone && !r.Remote || losses >= 4*lossesBeforeAlone {
			r.Alone = min(max(minAlone, 2*tx.Hints.Duration), maxAlone)
		}
		if r.Name.Given = tx.Name; first != nil && first.Plan != nil {
			if r.Name.Statement = first.Statement.Shape; s.queue.Active() {
				r.First = s.addIntent(s.planner.Scratch(), first)
			}
		}
		s.queue.Enter(&s.ticket, r)
	}
	if s.place = inside; !s.ticket.Ready() {
		defer s.noteWait(time.Now())
	}
	if !s.ticket.Wait(s.server.Client.Context()) {
		return s.server.Client.Interruption()
	}
	return nil
}

func (s *Scheduler) noteWait(start time.Time) {
	if s.tx.Tally.Waited = time.Since(start); s.OnWait != nil {
		s.OnWait(s.tx.Tally.Waited)
	}
}

// NoteSnapshot is called just before the run takes its snapshot.
func (s *Scheduler) NoteSnapshot() { s.started = time.Now() }

// addIntent adds what c may touch to f. It counts a row lock as a write, since it conflicts like one.
func (s *Scheduler) addIntent(f *conflict.Footprint, c *replay.Command) *conflict.Footprint {
	reads := len(f.Reads)
	if s.planner.AddFootprint(f, c, stmt.Outcome{}); c.Traits.Has(stmt.ExplicitLocks) {
		f.Writes = append(f.Writes, f.Reads[reads:]...)
	}
	return f
}

// IsLate tells the queue of a statement that follows the snapshot, and reports
// whether the transaction must fail with ErrLateKey instead of sending it.
func (s *Scheduler) IsLate(c *replay.Command, mayRestart bool) bool {
	if s.place == outside || !s.ticket.Watches() || c.Plan == nil {
		return false
	}
	// A replay may come out differently, and one that only reads would not have failed.
	writes := c.Basis != nil && c.Traits.Has(stmt.Writes|stmt.ExplicitLocks)
	// One whose snapshot can move needs no new start to see what the key's last holder wrote.
	mayRestart = mayRestart && (s.tx.Snapshot <= txn.Unmoved || s.tx.Snapshot == txn.Movable && !writes)
	if s.queue.Touch(&s.ticket, s.addIntent(s.planner.Scratch(), c), func() bool {
		return mayRestart && (writes || s.tx.Looped || !s.log.SawData()) && s.log.MayRerun(s.tx, txn.Restart)
	}) {
		s.place = restarting
	}
	return s.place == restarting
}

// HasTurn reports whether a transaction that is late can start again with no wait.
func (s *Scheduler) HasTurn() bool { return s.ticket.Ready() }

// EndRun leaves the queue, unless the transaction is to start again inside it.
func (s *Scheduler) EndRun(outcome queue.Outcome) {
	if s.started, s.givesWay, s.upgraded = (time.Time{}), false, nil; s.place != inside {
		return
	}
	if outcome == queue.Diverged {
		s.tx.Hints.Keys = s.ticket.Keys()
	}
	if s.tx.Blocked {
		s.queue.Blocked(&s.ticket)
	}
	s.place = outside
	s.queue.Leave(&s.ticket, outcome)
}

// EndTransaction follows the last EndRun.
func (s *Scheduler) EndTransaction() {
	if s.place == restarting {
		s.place = inside
		s.EndRun(queue.Failed)
	}
}

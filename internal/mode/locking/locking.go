package locking

import (
	"iter"
	"slices"
	"sync/atomic"
	"time"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/keylock"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

// Schema is what a session knows of the definitions.
type Schema interface {
	// Peek returns those that are loaded. Latest waits for the server where they are in doubt.
	Peek() *catalog.Snapshot
	Latest(use func(*catalog.Snapshot))
	Scope() *stmt.Scope
	// Bases yields those behind the run's plans.
	Bases() iter.Seq[*catalog.Basis]
	// Redefines reports whether the run's commit may change any. Recheck has the server say
	// whether those behind its plans still hold.
	Redefines() bool
	Recheck() error
	Invalidate()
}

// Replay tells what a new start would mean to the caller.
type Replay interface {
	// SawData reports whether it has had an answer that the next run must match, and CanReplay whether that is likely.
	SawData() bool
	CanReplay() bool
}

// Shared is what the sessions of one database have in common.
type Shared struct {
	// Connections counts them.
	Connections atomic.Int32

	habits mode.Memory[habit]
	// used is how many locks their runs have.
	used atomic.Int32
	// deadlocked is when one last gave way, in Unix nanoseconds.
	deadlocked atomic.Int64
}

// Setup is what a session's runs have in common.
type Setup struct {
	Shared *Shared
	Tx     *txn.Txn
	Server mode.Server
	Schema Schema
	Replay Replay
	// PID is that of the server process, or 0 behind a pooler.
	PID uint32
	// MayLockRows reports whether a table's rows may be locked ahead of a statement.
	MayLockRows func(conflict.TableID) bool
	// WantsFixed reports whether the transaction is to keep the server's snapshot.
	WantsFixed func() bool
	// AskOutside runs a query on another connection.
	AskOutside func(sql string, args ...stmt.Datum) ([][][]byte, error)
	// LimitHold ends the run if it idles while others wait for its advisory locks.
	LimitHold func()
	// OnWait, if not nil, follows each round trip that has waited for locks, with its length.
	OnWait func(time.Duration)

	tables  map[*catalog.Relation]*keylock.Table
	checks  map[check]string
	scratch keylock.Set
}

// Start returns a run. first is its first statement, or nil if that is not known.
func (s *Setup) Start(term *presence.Term, first mode.Statement) mode.Run {
	r := &run{Setup: s, term: term}
	r.edition = term.Edition()
	r.choose(first)
	return r
}

type run struct {
	mode.Plain
	*Setup
	term  *presence.Term
	habit *habit
	// writer is set if it locks its reads.
	writer bool
	holder
	definitions
	guesser
	// unsure is set if the statement in hand may turn out to need locks, and wanted has those
	// that its last try did.
	unsure  bool
	wanted  keylock.Set
	repeats int
	// statements counts those that have been sent with a plan.
	statements int
	// deferred are the checks that are left to the server's locks, unless they are run early.
	deferred []conflict.Access
}

// writing is what makes a run lock its reads.
const writing = stmt.Writes | stmt.ExplicitLocks | stmt.SessionLocks

// maxRepeats bounds how often a statement runs again because it has found more keys.
const maxRepeats = 3

func (r *run) choose(first mode.Statement) {
	tx, traits := r.Tx, r.Tx.Traits
	if first != nil {
		traits |= first.Traits()
	}
	if !tx.Explicit {
		traits &^= stmt.SessionLocks
	}
	if tx.Explicit || traits.Has(writing) {
		r.habit = r.Shared.habits.Of(tx.Name)
	}
	r.writer = tx.Hints.OfMode != nil ||
		tx.Modes.ReadOnly != stmt.On && (traits.Has(writing) || r.habit != nil && r.habit.expectsWrite(tx.Looped) || r.isLastChance(first))
	if tx.Snapshot, tx.TellsLocks = txn.Fixed, r.writer; r.writer && !r.WantsFixed() {
		tx.Snapshot = txn.Moving
	}
}

// isLastChance reports whether a run that may yet write could not start again after s, as after
// SELECT now() or an error in a savepoint. A query of a table is more likely to be a reader's.
func (r *run) isLastChance(s mode.Statement) bool {
	switch {
	case s == nil || s.Traits().Has(stmt.Touches):
		return false
	case !r.Tx.Explicit:
		return s.Traits().Has(stmt.Unrepeatable) // in a script
	}
	return r.habit != nil && !r.habit.reads.Load() && !r.WantsFixed() &&
		(s.Kind() == stmt.Savepoint || s.Traits().Has(stmt.Anchored|stmt.Unrepeatable) || s.Draws())
}

func (r *run) Rules() mode.Rules {
	if r.Tx.Snapshot == txn.Moving {
		return mode.Rules{Begin: mode.ReadCommitted, Footprints: txn.Enforced}
	}
	return mode.Rules{Begin: mode.RepeatableRead, Footprints: txn.Enforced}
}

func (r *run) isFixedWriter() bool { return r.writer && r.Tx.Snapshot != txn.Moving }

func (r *run) BeforeBegin(first mode.Statement) {
	if !r.isFixedWriter() {
		return
	}
	locks := append(slices.Clone(r.hints().first), keylock.Unheld)
	if first != nil {
		locks = r.appendReads(locks, first, expected(first), true)
	}
	r.takeBeforeSnapshot(r.appendLate(locks))
}

func expected(s mode.Statement) conflict.Footprint {
	if s.Plan() == nil {
		return conflict.Footprint{}
	}
	return s.Expected()
}

func (r *run) appendLate(dst keylock.Set) keylock.Set {
	for _, late := range r.habit.lateTables() {
		dst, _ = r.table(late.table).AppendRead(dst, conflict.Access{Table: late.table}, keylock.Intent{}, 0)
	}
	if h, _ := r.Tx.Hints.OfMode.(*hints); h != nil && h.blind {
		dst, _ = keylock.Definitions.AppendRead(dst, conflict.Access{}, keylock.Intent{}, 0)
	}
	return dst
}

func (r *run) BeforeSnapshot(first mode.Statement) error {
	// Settings may have come since BEGIN.
	begun, wasWriter := r.Tx.Snapshot, r.writer
	if first == nil || first.Plan() == nil || r.Tx.Traits != 0 || r.Tx.Modes != (stmt.Modes{}) || r.Server.IsEmpty() {
		r.choose(first)
	}
	r.writer = r.writer || wasWriter && r.Tx.Snapshot != txn.Moving && len(r.pending)+len(r.held) > 0
	switch {
	case r.Tx.Snapshot == txn.Moving && begun != txn.Moving:
		r.Server.Run("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
	case r.Tx.Snapshot != txn.Moving && begun == txn.Moving:
		r.Server.Run("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
	}
	return nil
}

func (r *run) SnapshotQueued() error {
	r.handOver()
	return nil
}

func (r *run) BeforeStatement(s mode.Statement) error {
	traits := s.Traits()
	if r.Tx.HasFailed() {
		r.blind, r.explained = r.blind || !r.explained && !keylock.Definitions.Covers(r.held, conflict.Access{}), false
	}
	if !r.writer {
		if r.Tx.ReadOnly || !traits.Has(writing&^stmt.SessionLocks) && (!r.Tx.Explicit || !traits.Has(writing)) && !r.isLastChance(s) {
			return nil
		}
		r.habit.noteWrites(s.Footprint().Writes)
		if r.habit != nil && !r.Tx.Looped {
			if r.hints().turned = true; !r.Replay.CanReplay() {
				r.habit.failedTurn.Store(true)
			}
		}
		return r.startAgain("its first write, in a transaction whose reads cannot be repeated", nil)
	}
	if traits.Has(stmt.ChangesSchema) && !r.announced && !r.Server.HasCalls() {
		// Its commit would wait for this too, but with its tables locked.
		if err := r.announce(); err != nil {
			return err
		}
	}
	if r.guardSession(traits); r.isFixedWriter() || r.Tx.HasFailed() {
		return nil
	}
	if r.Tx.Traits.Has(stmt.ChangesSchema) && s.Plan() != nil {
		if err := r.lockNames(s); err != nil {
			return err
		}
	}
	locks := append(r.scratch[:0], r.wanted...)
	if h, _ := r.Tx.Hints.OfMode.(*hints); h != nil && len(r.held) == 0 {
		locks = append(locks, h.first...)
	}
	r.wanted, r.unsure = nil, false
	if s.Kind() == stmt.Savepoint {
		var err error
		if locks, err = r.appendForBlindness(locks); err != nil {
			return err
		}
	}
	f := expected(s)
	locks = r.appendReads(locks, s, f, r.repeats >= maxRepeats || r.Tx.Hints.Losses > 0 && r.repeats == 0 && r.hints().eager)
	if len(locks) > 0 {
		r.addRowLock(traits, f)
	}
	if len(r.held) == 0 && (s.Plan() != nil || r.Tx.Hints.OfMode != nil) {
		locks = r.appendLate(locks)
	}
	if s.Plan() != nil && r.statements == 0 {
		locks = r.appendGuessed(locks, f.Reads)
	}
	r.scratch = locks
	r.take(locks, func() []conflict.Access { return s.Footprint().Reads })
	if s.Plan() != nil {
		r.statements++
	}
	if r.unsure && r.repeats == 0 && !r.Server.HasCalls() && s.AsksForKeys() {
		// Or it would run twice: once to find its keys, and once under their locks.
		if err := s.Ask(); err != nil {
			return err
		}
		r.take(r.appendReads(r.scratch[:0], s, s.Expected(), false), func() []conflict.Access { return s.Footprint().Reads })
	}
	return nil
}

func (r *run) End(outcome mode.Outcome) {
	r.spend(-r.spent)
	if r.watch.stop(); outcome == mode.Committed && r.writer {
		r.scoreGuesses()
	}
	if outcome != mode.Unknown && r.habit != nil {
		r.habit.learn(r.Tx, outcome, r.writer)
		if h, _ := r.Tx.Hints.OfMode.(*hints); h != nil && h.turned && r.writer && outcome == mode.Aborted && !r.Tx.Traits.Has(writing) {
			r.habit.failedTurn.Store(true) // its replay did not get as far as the write
		}
	}
}

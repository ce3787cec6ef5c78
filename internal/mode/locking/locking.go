package locking

import (
	"iter"
	"slices"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/footprint"
	"github.com/unskew/unskew/internal/keylock"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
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
	Invalidate()
}

// Setup is what a session's runs have in common.
type Setup struct {
	Habits *Habits
	Tx     *txn.Txn
	Server mode.Server
	Schema Schema
	// WantsFixed reports whether the transaction is to keep the server's snapshot.
	WantsFixed func() bool
	// AskOutside runs a query on another connection.
	AskOutside func(sql string, args ...stmt.Datum) ([][][]byte, error)
	// LimitHold ends the run if it idles while others wait for its advisory locks.
	LimitHold func()

	tables map[*catalog.Relation]*keylock.Table
}

// Start returns a run. first is its first statement, or nil if that is not known.
func (s *Setup) Start(first mode.Statement) mode.Run {
	r := &run{Setup: s}
	r.choose(first)
	return r
}

type run struct {
	mode.Plain
	*Setup
	habit *habit
	// writer is set if it locks its reads.
	writer bool
	holder
	// unsure is set if the statement in hand may turn out to need locks, and wanted has those
	// that its last try did.
	unsure  bool
	wanted  keylock.Set
	repeats int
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
		r.habit = r.Habits.Of(tx.Name)
	}
	r.writer = tx.Hints.OfMode != nil || tx.Modes.ReadOnly != stmt.On && (traits.Has(writing) || r.habit != nil && r.habit.expectsWrite(tx.Looped))
	if tx.Snapshot, tx.TellsLocks = txn.Fixed, r.writer; r.writer && !r.WantsFixed() {
		tx.Snapshot = txn.Moving
	}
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
	for _, table := range r.habit.lateTables() {
		dst, _ = r.table(table).AppendRead(dst, conflict.Access{Table: table}, false, 0)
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
	if !r.writer {
		if traits := s.Traits(); r.Tx.ReadOnly || !traits.Has(writing) || !r.Tx.Explicit && !traits.Has(writing&^stmt.SessionLocks) {
			return nil
		}
		if r.habit != nil && !r.Tx.Looped {
			r.hints().turned = true
			r.habit.failedTurns.Add(1)
		}
		return r.startAgain("its first write, in a transaction whose reads cannot be repeated", nil)
	}
	if r.isFixedWriter() {
		return nil
	}
	locks := append(r.scratch[:0], r.wanted...)
	if h, _ := r.Tx.Hints.OfMode.(*hints); h != nil && len(r.held) == 0 {
		locks = append(locks, h.first...)
	}
	r.wanted, r.unsure = nil, false
	locks = r.appendReads(locks, s, expected(s), r.repeats >= maxRepeats || r.Tx.Hints.Losses > 0 && r.repeats == 0 && r.hints().eager)
	if len(r.held) == 0 && s.Plan() != nil {
		locks = r.appendLate(locks)
	}
	r.scratch = locks
	r.take(locks, s.Footprint)
	return nil
}

// appendReads appends the locks for f's reads. Unless eager, it leaves out a whole table if
// the statement's answer will tell of keys.
func (r *run) appendReads(dst keylock.Set, s mode.Statement, f conflict.Footprint, eager bool) keylock.Set {
	traits := s.Traits()
	if r.isUnheld(f, traits) {
		dst = append(dst, keylock.Unheld)
	}
	r.eachRead(f, traits, func(a conflict.Access, probe bool) {
		if a.Table == conflict.AllTables {
			dst = append(dst, keylock.ReadAll)
			return
		}
		table := r.table(a.Table)
		if table.Covers(r.held, a) {
			return
		}
		forWrite := slices.ContainsFunc(f.Writes, func(w conflict.Access) bool { return w.Table == a.Table }) ||
			!probe && (traits.Has(stmt.Rechecks) || r.habit.writes(a.Table))
		if more, keyed := table.AppendRead(dst, a, forWrite, r.room(dst)); keyed || eager || !s.NarrowsLater() {
			dst = more
		} else {
			r.unsure = true
		}
	})
	r.unsure = r.unsure || slices.ContainsFunc(f.Reads, func(a conflict.Access) bool { return a.Manner == conflict.Seals })
	return dst
}

// isUnheld reports whether the locks on f's tables may come after its snapshot, or go before the commit.
func (r *run) isUnheld(f conflict.Footprint, traits stmt.Traits) bool {
	const indirect = stmt.RunsRoutine | stmt.CatchesErrors | stmt.UnknownEffects | stmt.Defers | stmt.DefersChecks
	return len(f.Reads)+len(f.Probes) > 0 && (r.isFixedWriter() || r.Tx.Footprint.InSavepoint() || traits.Has(indirect))
}

// eachRead visits the reads and probes of f that the server's own locks do not cover.
func (r *run) eachRead(f conflict.Footprint, traits stmt.Traits, each func(a conflict.Access, probe bool)) {
	// After its own DDL a run has no digests. It locks the definitions instead, and trusts no index.
	defines := (r.Tx.Traits | traits).Has(stmt.ChangesSchema)
	visit := func(a conflict.Access, probe bool) {
		if defines && a.Table != catalog.Definitions {
			a.Region = nil
		}
		each(a, probe)
	}
	if defines || traits.Has(stmt.UnknownName) {
		visit(conflict.Access{Table: catalog.Definitions}, true)
	}
	if traits.Has(stmt.ChangesSchema) && r.Tx.Footprint.InSavepoint() {
		visit(conflict.Access{Table: conflict.AllTables}, true) // DDL checks rows under locks that may go
	}
	// Deferred work may be done later, inside a savepoint.
	lasts := !r.Tx.Footprint.InSavepoint() && !traits.Has(stmt.Defers|stmt.DefersChecks)
	for _, read := range f.Reads {
		// SKIP LOCKED vouches only for its rows, and an UPDATE that finds those by key reads no others.
		unlocked := read.Columns &^ read.Locked
		claims := read.Locked&conflict.Existence != 0 && read.Manner != conflict.Seals && r.table(read.Table).IsKey(unlocked)
		if !lasts || !claims && (read.Columns == 0 || unlocked != 0) {
			visit(read, false)
		}
	}
	for _, probe := range f.Probes {
		// DDL holds the server's locks on its names, and a sequence is outside the promise.
		if (!lasts || probe.Locked == 0) && !footprint.OfDrawnKey(probe) && (probe.Table != catalog.Definitions || !traits.Has(stmt.ChangesSchema)) {
			visit(probe, true)
		}
	}
}

func (r *run) BeforeRows(s mode.Statement, full bool) (bool, error) {
	if !r.writer || s.Plan() == nil || !r.unsure && !r.isFixedWriter() {
		return true, nil
	}
	f := s.Footprint()
	if r.covers(f, s.Traits()) || !full {
		return r.covers(f, s.Traits()), nil
	}
	return false, r.lackOf(s, f)
}

func (r *run) covers(f conflict.Footprint, traits stmt.Traits) (all bool) {
	all = !r.isUnheld(f, traits) || r.held.Has(keylock.Unheld) || r.held.Has(keylock.ReadAll)
	r.eachRead(f, traits, func(a conflict.Access, _ bool) {
		all = all && (r.held.Has(keylock.ReadAll) || a.Table != conflict.AllTables && r.table(a.Table).Covers(r.held, a))
	})
	return all
}

func (r *run) AfterStatement(s mode.Statement, f *conflict.Footprint, _ stmt.Outcome) error {
	failure, _ := s.Failure()
	if failure != nil {
		footprint.Unlock(*f)
	}
	for _, write := range f.Writes {
		r.habit.noteWrite(write.Table)
	}
	switch {
	case !r.writer && r.Tx.Explicit && len(f.Probes) > 0 && failure == nil:
		return r.startAgain("a read that sees past its snapshot", nil)
	case !r.writer, failure != nil && !r.Tx.Footprint.InSavepoint(), r.covers(*f, s.Traits()):
		r.repeats = 0
		return nil
	case r.isFixedWriter() || r.repeats > maxRepeats || !s.CanRepeat(len(f.Writes) > 0):
		return r.lackOf(s, *f)
	}
	r.repeats++
	r.rolledBack = r.rolledBack || r.Tx.Footprint.InSavepoint()
	r.wanted = r.appendReads(nil, s, *f, true)
	return errRepeat
}

var errRepeat = func() *txn.Setback {
	setback := txn.NewRestart("a read that had no lock")
	setback.Repeat = true
	return setback
}()

// lackOf refuses an answer whose reads had no locks, and has the next run begin with them.
func (r *run) lackOf(s mode.Statement, f conflict.Footprint) error {
	h := r.hints()
	// Hints end with the transaction, so one that may fail for this leaves a habit instead.
	mayFail := r.isFixedWriter() && !r.Tx.Looped || r.Tx.Traits.Has(writing) && !s.CanReplay()
	if h.lacks++; h.lacks > maxLacks || mayFail && (r.isFixedWriter() || !r.Tx.Looped) {
		r.eachRead(f, s.Traits(), func(a conflict.Access, _ bool) {
			if !r.table(a.Table).Covers(r.held, a) {
				r.habit.noteLate(a.Table)
			}
		})
	}
	h.eager = true
	return r.startAgain("a read that came after its locks", r.appendReads(nil, s, f, true))
}

// maxLacks is how often a run starts again for a key, before it takes tables instead.
const maxLacks = 8

// startAgain ends the run. The next is a writer, and first takes the given locks and those that this one has.
func (r *run) startAgain(reason string, locks keylock.Set) error {
	h := r.hints()
	h.first = r.bounded(slices.Concat(locks, r.held))
	restart := txn.NewSetback(txn.Restart, telemetry.Housekeeping, reason)
	restart.Rereads = !r.writer
	return restart
}

func (r *run) End(outcome mode.Outcome) {
	if outcome != mode.Unknown && r.habit != nil {
		r.habit.learn(r.Tx, outcome, r.writer)
		if h, _ := r.Tx.Hints.OfMode.(*hints); h != nil && h.turned && outcome == mode.Committed {
			r.habit.failedTurns.Add(-1)
		}
	}
}

func (s *Setup) table(id conflict.TableID) *keylock.Table { return s.tableIn(s.Schema.Peek(), id) }

func (s *Setup) tableIn(cat *catalog.Snapshot, id conflict.TableID) *keylock.Table {
	if id == catalog.Definitions {
		return keylock.Definitions
	}
	root := cat.Table(id)
	t := s.tables[root]
	if t == nil {
		const maxTables = 512
		if t = keylock.Describe(id, root, cat); s.tables == nil || len(s.tables) >= maxTables {
			s.tables = map[*catalog.Relation]*keylock.Table{}
		}
		if root != nil && cat.Err() == nil {
			s.tables[root] = t
		}
	}
	return t
}

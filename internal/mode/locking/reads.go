package locking

import (
	"cmp"
	"slices"
	"strings"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/footprint"
	"github.com/unskew/unskew/internal/keylock"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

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
		if r.noteLaterRead(a); table.Covers(r.held, a) {
			return
		}
		intent := keylock.Intent{ByColumn: len(r.held)+len(dst) < columnLocks}
		for _, w := range f.Writes {
			if w.Table == a.Table {
				intent.Writes |= cmp.Or(w.Columns, conflict.AllColumns)
			}
		}
		if !probe {
			intent.Writes |= r.habit.writes(a.Table)
		}
		if more, keyed := table.AppendRead(dst, a, intent, r.room(len(dst))); keyed || eager || !s.NarrowsLater() {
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
	return len(f.Reads)+len(f.Probes)+len(r.deferred) > 0 && (r.isFixedWriter() || r.Tx.Footprint.InSavepoint() || traits.Has(indirect))
}

// eachRead visits the reads and probes of f that the server's own locks do not cover.
func (r *run) eachRead(f conflict.Footprint, traits stmt.Traits, each func(a conflict.Access, probe bool)) {
	// After its own DDL a run trusts no index, and locks the definitions that it uses: see lockNames.
	defines := (r.Tx.Traits | traits).Has(stmt.ChangesSchema)
	visit := func(a conflict.Access, probe bool) {
		if defines && a.Table != catalog.Definitions {
			a.Region = nil
		}
		each(a, probe)
	}
	if defines && r.isFixedWriter() || traits.Has(stmt.UnknownName) && !traits.Has(stmt.ChangesSchema) {
		visit(conflict.Access{Table: catalog.Definitions}, true)
	}
	if traits.Has(stmt.ChangesSchema) && r.Tx.Footprint.InSavepoint() {
		visit(conflict.Access{Table: conflict.AllTables}, true) // DDL checks rows under locks that may go
	}
	// Deferred work may be done later, inside a savepoint.
	lasts := !r.Tx.Footprint.InSavepoint() && !traits.Has(stmt.Defers)
	if traits.Has(stmt.Resumes|stmt.UnknownEffects) && (r.Tx.Footprint.InSavepoint() || traits.Has(stmt.CatchesErrors|stmt.UnknownEffects)) {
		for _, probe := range r.deferred {
			visit(probe, true)
		}
	}
	for _, read := range f.Reads {
		// Through its own version of a row, which may be undone, it sees the other columns too.
		if !lasts && slices.ContainsFunc(f.Writes, func(w conflict.Access) bool { return w.Table == read.Table }) {
			read.Columns = conflict.AllColumns
		}
		// SKIP LOCKED vouches only for its rows, and an UPDATE that finds those by key reads no others.
		unlocked := read.Columns &^ read.Locked
		claims := read.Locked&conflict.Existence != 0 && read.Manner != conflict.Seals && r.table(read.Table).IsKey(unlocked)
		switch {
		case !lasts, read.Columns == 0 && !claims:
			visit(read, false)
		case !claims && unlocked != 0:
			read.Columns = unlocked | conflict.Existence
			visit(read, false)
		}
	}
	for _, probe := range f.Probes {
		// A sequence is outside the promise.
		if (!lasts || probe.Locked == 0) && !footprint.OfDrawnKey(probe) {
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
	if failure != nil && failure.Code == pgerr.Canceled && r.watch.wasCancelled() {
		return r.waitFailed(failure, nil, false, nil)
	}
	if failure != nil || r.held.HasAll(r.pending) {
		r.watch.stop()
	}
	if failure != nil {
		r.explained = strings.HasPrefix(failure.Code, integrityClass) || failure.Code == pgerr.LockNotAvailable || failure.Code == pgerr.Canceled
		footprint.Unlock(*f)
	}
	if r.habit.noteWrites(f.Writes); r.writer && s.Traits().Has(stmt.DefersChecks) {
		r.noteDeferred(f.Probes)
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

// noteDeferred turns from rows to tables once they are more than a run could lock.
func (r *run) noteDeferred(probes []conflict.Access) {
	for _, probe := range probes {
		if len(r.deferred) >= leastLocks {
			probe.Region, probe.Columns = nil, 0
		}
		if !slices.ContainsFunc(r.deferred, func(a conflict.Access) bool { return a.Table == probe.Table && a.Region == nil }) {
			r.deferred = append(r.deferred, probe)
		}
	}
}

// integrityClass starts the codes of the errors that constraints raise.
const integrityClass = "23"

var errRepeat = func() *txn.Setback {
	setback := txn.NewRestart("a read that had no lock")
	setback.Repeat = true
	return setback
}()

// lackOf refuses an answer whose reads had no locks, and has the next run begin with them.
func (r *run) lackOf(s mode.Statement, f conflict.Footprint) error {
	h := r.hints()
	// Hints end with the transaction, so one that may fail for this leaves a habit instead.
	mayFail := r.isFixedWriter() && !r.Tx.Looped || r.Tx.Traits.Has(writing) && !r.Replay.CanReplay()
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

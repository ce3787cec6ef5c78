package process

import (
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/footprint"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// follower is what a run keeps while its snapshot moves.
type follower struct {
	// late is the work of cursors and deferred triggers, which later statements may do.
	late conflict.Footprint
	// hasRead is set once a statement has rested on the definitions.
	hasRead bool

	// repeats counts the runs of the statement in hand since firstRepeat.
	repeats     int
	firstRepeat time.Time
	// landed is a commit to wait for before the next.
	landed <-chan struct{}
	// impatient is set once such a wait has run out, and blurred once a query has been
	// taken although a commit overlapped it.
	impatient, blurred bool
}

const (
	// maxLanding bounds a wait for a commit in flight, which may itself be waiting for this run.
	maxLanding = 250 * time.Millisecond
	// A statement that waits for a busy lock is overlapped until it comes first in line.
	minRepeats, maxRepeats, maxRepeating = 3, 1000, 5 * time.Second
	maxQueryRepeats                      = 2
)

func (r *run) BeforeStatement(s mode.Statement) error {
	if r.Tx.Snapshot == txn.Movable && s.Traits().Has(locking) {
		r.leaveFixed(s)
	}
	if r.Tx.Snapshot < txn.Switching || s.Plan() == nil {
		return nil
	}
	if r.landed == nil && r.Tx.Traits.Has(stmt.ExplicitLocks|stmt.SessionLocks) && r.Tx.Snapshot == txn.Moving && !r.Server.HasCalls() {
		// The lock may have come from a commit whose own answer is still on its way.
		r.Certifier.Sending(r.entry)
		r.landed = r.follow(s.Footprint(), conflict.ManySnapshots, false).Landed
	}
	err := r.awaitLanding()
	r.Certifier.Sending(r.entry)
	return err
}

// leaveFixed comes before the first write or lock of a run that has read.
func (r *run) leaveFixed(s mode.Statement) {
	r.Tx.Snapshot = txn.Fixed
	switch {
	case r.WantsFixed() || s.Traits().Has(sweeping) || r.Tx.Modes.ReadOnly == stmt.On || !r.Tx.Explicit && !s.Traits().Has(stmt.Writes|stmt.ExplicitLocks):
	case r.Tx.Looped && r.habit != nil && r.habit.calm.Load() >= calmEnough && !s.Traits().Has(stmt.ExplicitLocks|stmt.SessionLocks) && len(r.Overwritten(r.earlier())) == 0:
		r.Tx.Snapshot = txn.Unmoved
	case !r.Session.CanReopen():
		if r.habit != nil {
			r.habit.rooted.Store(true)
		}
	case len(r.Overwritten(r.earlier())) == 0:
		r.Session.Reopen()
	}
}

func (r *run) awaitLanding() (err error) {
	if landed := r.landed; landed != nil && !r.impatient {
		var inTime bool
		inTime, err = r.Server.WaitFor(landed, maxLanding)
		r.impatient = !inTime
	}
	r.landed = nil
	return err
}

// earlier returns what the snapshot may not move past a write to.
func (r *run) earlier() conflict.Footprint {
	f := r.Tx.Footprint.Current()
	if r.hasRead {
		f.Reads = append(f.Reads, footprint.AllDefinitions)
	}
	return f
}

func (r *run) follow(f conflict.Footprint, view conflict.View, readsDefinitions bool) conflict.Verdict {
	if readsDefinitions {
		f.Probes = append(slices.Clip(f.Probes), footprint.AllDefinitions)
	}
	return r.Certifier.Follow(r.entry, r.earlier(), f, view)
}

func viewOf(traits stmt.Traits) conflict.View {
	switch {
	case traits.Has(stmt.RunsRoutine | stmt.Speculates | stmt.Resumes | stmt.SchemaChanges | stmt.Asked):
		return conflict.ManySnapshots
	case traits.Has(stmt.Rechecks):
		return conflict.Rechecked
	}
	return conflict.OneSnapshot
}

func (r *run) BeforeRows(s mode.Statement, full bool) (bool, error) {
	if r.Tx.Snapshot != txn.Moving || s.Plan() == nil {
		return true, nil
	}
	view := viewOf(s.Traits())
	if view != conflict.OneSnapshot && !full {
		return false, nil // so that it can still run again
	}
	f := s.Footprint()
	r.addLate(s, &f)
	if v := r.follow(f, view, s.IsNewer()); v.Fit != conflict.Fits {
		return false, r.refusal(v, s.Traits())
	}
	return true, nil
}

func (r *run) addLate(s mode.Statement, f *conflict.Footprint) {
	if s.Traits().Has(stmt.Resumes) {
		f.Add(r.late)
	}
}

func (r *run) AfterStatement(s mode.Statement, f *conflict.Footprint, _ stmt.Outcome) error {
	traits := s.Traits()
	var err error
	if r.Tx.Snapshot == txn.Moving {
		err = r.judge(s, f)
	}
	if setback, _ := err.(*txn.Setback); setback != nil && setback.Repeat {
		return err
	}
	r.repeats, r.hasRead = 0, r.hasRead || traits.Has(stmt.Touches|stmt.Expands|stmt.RunsRoutine)
	return err
}

// noteLate keeps what a statement may leave to be done.
func (r *run) noteLate(traits stmt.Traits, f *conflict.Footprint) {
	const many = 1024
	before := (len(r.late.Reads) + len(r.late.Probes)) / many
	switch {
	case traits.Has(stmt.Defers) || traits.Has(stmt.OpensCursor) && viewOf(traits) != conflict.OneSnapshot:
		r.late.Add(*f)
		for i := len(r.late.Reads) - len(f.Reads); i < len(r.late.Reads); i++ {
			r.late.Reads[i].Manner = 0 // the lock behind a seal may go before this is used again
		}
	case traits.Has(stmt.DefersChecks):
		r.late.Add(conflict.Footprint{Probes: f.Probes})
	}
	if (len(r.late.Reads)+len(r.late.Probes))/many > before {
		r.late.Compact()
	}
}

// settleChecks follows a statement that fits the snapshot, whose constraint checks are then ordinary reads.
func settleChecks(f *conflict.Footprint) {
	probes := f.Probes[:0]
	for _, probe := range f.Probes {
		if probe.Table == conflict.AllTables || footprint.OfSystem(probe) {
			probes = append(probes, probe)
		} else {
			f.Reads = append(f.Reads, probe)
		}
	}
	f.Probes = probes
}

// judge decides whether the caller may have a statement's answer.
func (r *run) judge(s mode.Statement, f *conflict.Footprint) error {
	traits, followed := s.Traits(), f
	view, canRepeat := viewOf(traits), s.CanRepeat(len(f.Writes) > 0)
	failure, answered := s.Failure()
	if r.addLate(s, f); failure != nil {
		if (failure.Code == pgerr.LockNotAvailable || failure.Code == pgerr.Deadlock) && !answered && view == conflict.Rechecked {
			dropLocked(f)
		}
		footprint.Unlock(*f)
		// What it wrote is undone. A key that is taken now is an answer at any level.
		if followed = (&conflict.Footprint{Reads: f.Reads}); r.Tx.Footprint.InSavepoint() || failure.Code == pgerr.ForeignKeyViolation {
			followed.Probes = f.Probes
		}
		canRepeat = canRepeat && !isOfTiming(failure)
	}
	// An overlapped query leaves the snapshot unable to move again, so it is worth another try.
	strict := view
	if canRepeat && !r.blurred && r.repeats < maxQueryRepeats {
		strict = conflict.ManySnapshots
	}
	v := r.follow(*followed, strict, s.IsNewer())
	switch {
	case v.Fit == conflict.Fits:
		r.blurred = r.blurred || r.repeats >= maxQueryRepeats && view == conflict.OneSnapshot
		r.Tx.Blocked = r.Tx.Blocked || v.Waited
		r.noteLate(traits, f)
		switch {
		case traits.Has(stmt.OpensCursor) && traits.Has(stmt.LocalEffects) && view != conflict.OneSnapshot,
			traits.Has(stmt.Defers) && traits.Has(stmt.Resumes):
			// A held cursor runs to its end inside COMMIT, as does what a deferred trigger defers again.
			f.Probes = append(f.Probes, f.Reads...)
		case !traits.Has(stmt.SchemaChanges):
			settleChecks(f)
		}
		return nil
	case v.Fit == conflict.Overlapped && canRepeat && r.mayRepeat():
		s.Plan().NoteConflict()
		r.landed = v.Landed
		return errRepeat
	case failure == nil || r.Tx.Footprint.InSavepoint():
	case isOfTiming(failure), v.Fit == conflict.Overlapped && failure.Code != pgerr.ForeignKeyViolation && s.Plan().IsSteady():
		return nil // it is true of some instant, and is all that is left of the run
	case v.Fit == conflict.Overlapped:
		return doubted(failure)
	}
	return r.refusal(v, traits)
}

// isOfTiming reports whether an error tells of other transactions, and not of the data.
func isOfTiming(e *pgconn.PgError) bool {
	return e.Code == pgerr.Canceled || e.Code == pgerr.LockNotAvailable || pgerr.IsConflict(e)
}

// doubted is for an error that may come of seeing a part of a commit. It stands if the run cannot be replayed.
func doubted(e *pgconn.PgError) *txn.Setback {
	return &txn.Setback{Err: e, Kind: txn.Collision, Cause: telemetry.ConcurrentWrite, Cured: true}
}

var errRepeat = &txn.Setback{Err: pgerr.Conflict("concurrent update"), Kind: txn.Collision, Cause: telemetry.ConcurrentWrite, Repeat: true}

// dropLocked is for a statement that did not get its locks, and so saw nothing under them.
func dropLocked(f *conflict.Footprint) {
	f.Writes = f.Writes[:0]
	f.Probes = slices.DeleteFunc(f.Probes, func(probe conflict.Access) bool { return probe.Locked != 0 })
	for i := range f.Reads {
		f.Reads[i].Columns = f.Reads[i].Columns&^f.Reads[i].Locked | conflict.Existence
	}
}

func (r *run) mayRepeat() bool {
	if r.repeats++; r.repeats == 1 {
		r.firstRepeat = time.Now()
	}
	return r.repeats <= minRepeats || r.repeats <= maxRepeats && !r.impatient && time.Since(r.firstRepeat) < maxRepeating
}

func (r *run) refusal(v conflict.Verdict, traits stmt.Traits) *txn.Setback {
	refusal := txn.NewSetback(txn.Conflict, telemetry.ConcurrentWrite, "concurrent update")
	if v.Fit == conflict.Overlapped {
		refusal.Kind = txn.Collision
	}
	// The server would have refused a write to a row that had changed, too.
	bothWrote := v.Fit == conflict.Torn && len(v.Edges) > 0 && traits.Has(stmt.Rechecks) && v.Edges[0].Read.Locked != 0
	if refusal.InHand = bothWrote && traits.Has(stmt.Writes); !refusal.InHand {
		refusal.Edges = v.Edges
	}
	if !bothWrote && (v.Fit == conflict.Torn || !traits.Has(stmt.ExplicitLocks)) {
		r.noteTear()
	}
	return refusal
}

// runDeferred runs the deferred triggers and checks as a statement, since COMMIT would run them after the last check.
func (r *run) runDeferred() error {
	if r.Tx.Snapshot != txn.Moving || !r.Tx.Traits.Has(stmt.Defers|stmt.DefersChecks) {
		return nil
	}
	r.Server.Add(backend.Statement{SQL: "SET CONSTRAINTS ALL IMMEDIATE", Failed: func(e *pgconn.PgError) error { return &backend.CallError{PgError: e} }})
	r.Certifier.Sending(r.entry)
	err := r.Server.Exchange()
	if e, ok := err.(*backend.CallError); ok && !isOfTiming(e.PgError) && !pgerr.IsDuplicate(e.PgError) {
		if footprint.Unlock(r.late); r.follow(r.late, conflict.ManySnapshots, false).Fit != conflict.Fits {
			return doubted(e.PgError)
		}
	}
	if err != nil {
		return err
	}
	if v := r.follow(r.late, conflict.ManySnapshots, false); v.Fit != conflict.Fits {
		return r.refusal(v, 0)
	}
	return nil
}

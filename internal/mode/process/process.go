package process

import (
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/footprint"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// Setup is what a session's runs have in common.
type Setup struct {
	Certifier *conflict.Certifier
	Habits    *Habits
	Tx        *txn.Txn
	Server    mode.Server
	Session   mode.Reopener
	// WantsFixed reports whether the transaction is to keep the server's snapshot.
	WantsFixed func() bool
}

// Start returns a run that answers to the database's certifier. first is its first
// statement, or nil if that is not known.
func (s *Setup) Start(first mode.Statement) mode.Run {
	r := &run{Setup: s}
	r.Tx.Snapshot, r.chosen = r.chooseSnapshot(first), first != nil && first.Plan() != nil
	return r
}

type run struct {
	mode.Plain
	*Setup
	// entry is the run in the certifier. It is nil before the snapshot, and after a safe one.
	entry *conflict.Txn
	habit *habit
	// chosen is set if the snapshot was chosen for the statement that takes it.
	chosen bool
	follower
}

func (r *run) Rules() mode.Rules {
	if r.Tx.Snapshot == txn.Moving {
		return mode.Rules{Begin: mode.ReadCommitted, Footprints: txn.Enforced}
	}
	return mode.Rules{Begin: mode.RepeatableRead, Footprints: txn.Enforced}
}

func (r *run) BeforeSnapshot(first mode.Statement) error {
	begun := r.Tx.Snapshot
	if !r.chosen {
		r.Tx.Snapshot = r.chooseSnapshot(first)
	}
	switch {
	case r.Tx.Snapshot == txn.Moving && begun != txn.Moving:
		r.Server.Run("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
	case r.Tx.Snapshot != txn.Moving && begun == txn.Moving:
		r.Server.Run("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
	}
	if r.entry = r.Certifier.Begin(r.Tx.Name); r.Tx.ReadOnly {
		r.Certifier.DeclareReadOnly(r.entry)
	}
	return nil
}

func (r *run) SnapshotQueued() error {
	if r.Tx.Modes.ReadOnly == stmt.On && r.Tx.Modes.Deferrable == stmt.On {
		return r.awaitSafeSnapshot()
	}
	return nil
}

func (r *run) SnapshotTaken() { r.Certifier.SnapshotTaken(r.entry) }

func (r *run) awaitSafeSnapshot() error {
	err := r.Server.Exchange()
	for pause := 100 * time.Microsecond; err == nil; pause = min(2*pause, 20*time.Millisecond) {
		switch r.Certifier.SnapshotSafety(r.entry) {
		case conflict.Safe:
			r.Certifier.Aborted(r.entry)
			r.entry = nil
			return nil
		case conflict.Unsafe:
			restart := txn.NewRestart("an unsafe snapshot")
			restart.Unlimited = true
			return restart
		}
		err = r.Server.Sleep(pause)
	}
	return err
}

func (r *run) Certify() error {
	if r.entry == nil {
		return nil
	}
	if err := r.runDeferred(); err != nil {
		return err
	}
	f := r.Tx.ToCertify()
	found := r.certify(f)
	if found != nil && slices.ContainsFunc(f.Probes, footprint.OfDrawnKey) && r.couldBeginNow(f) {
		f.Probes = slices.DeleteFunc(slices.Clone(f.Probes), footprint.OfDrawnKey)
		found = r.certify(f)
	}
	if found == nil {
		return nil
	}
	cause := telemetry.CauseOf(found)
	reason := reasons[cause]
	if found.Cause == conflict.StaleProbe && footprint.Defines(f) {
		reason = "a concurrent write to what a change of the schema has read"
	}
	refusal := txn.NewSetback(txn.Conflict, cause, reason)
	refusal.Edges = found.Edges
	return refusal
}

// certify counts the reads of DDL as probes.
func (r *run) certify(f conflict.Footprint) *conflict.Conflict {
	if footprint.Defines(f) {
		f.Probes = slices.Concat(f.Probes, f.Reads)
	}
	return r.Certifier.Certify(r.entry, f)
}

// couldBeginNow reports whether a new snapshot would give the same reads and the same checks.
func (r *run) couldBeginNow(f conflict.Footprint) bool {
	return !r.Tx.ChecksMayBeUndone && len(r.Overwritten(conflict.Footprint{Reads: f.Reads})) == 0
}

var reasons = map[telemetry.Cause]string{
	telemetry.DangerousStructure: "read/write dependencies among transactions",
	telemetry.StaleProbe:         "a concurrent change to a key that a constraint checked",
	telemetry.WidenedStatement:   "a concurrent write, and a statement that may touch any table",
}

func (r *run) End(outcome mode.Outcome) {
	if outcome != mode.Unknown {
		r.learn(outcome)
	}
	switch {
	case r.entry == nil:
	case outcome != mode.Aborted:
		r.Certifier.Committed(r.entry)
	default:
		r.Certifier.Aborted(r.entry)
	}
}

func (r *run) Overwritten(f conflict.Footprint) []conflict.Edge {
	if r.entry == nil {
		return nil
	}
	return r.Certifier.Overwritten(r.entry, f)
}

func (r *run) Collided(_ *pgconn.PgError, probes []conflict.Access, _ bool) bool {
	if len(probes) == 0 {
		probes = r.late.Probes
	}
	return slices.ContainsFunc(r.Overwritten(conflict.Footprint{Probes: probes}), func(edge conflict.Edge) bool {
		return slices.ContainsFunc(r.Tx.Footprint.Current().Reads, edge.Write.Overlaps)
	})
}

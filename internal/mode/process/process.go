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

// Start returns a run that answers to the database's certifier.
func Start(certifier *conflict.Certifier, tx *txn.Txn, server mode.Server) mode.Run {
	return &run{certifier: certifier, tx: tx, server: server}
}

type run struct {
	mode.Plain
	certifier *conflict.Certifier
	tx        *txn.Txn
	server    mode.Server
	// entry is the run in the certifier. It is nil before the snapshot, and after a safe one.
	entry *conflict.Txn
}

func (r *run) Rules() mode.Rules {
	return mode.Rules{Begin: mode.RepeatableRead, Footprints: txn.Enforced}
}

func (r *run) BeforeSnapshot(mode.Statement) error {
	if r.entry = r.certifier.Begin(r.tx.Name); r.tx.ReadOnly {
		r.certifier.DeclareReadOnly(r.entry)
	}
	return nil
}

func (r *run) SnapshotQueued() error {
	if r.tx.ReadOnly && r.tx.Modes.Deferrable == stmt.On {
		return r.awaitSafeSnapshot()
	}
	return nil
}

func (r *run) SnapshotTaken() { r.certifier.SnapshotTaken(r.entry) }

func (r *run) awaitSafeSnapshot() error {
	err := r.server.Exchange()
	for pause := 100 * time.Microsecond; err == nil; pause = min(2*pause, 20*time.Millisecond) {
		switch r.certifier.SnapshotSafety(r.entry) {
		case conflict.Safe:
			r.certifier.Aborted(r.entry)
			r.entry = nil
			return nil
		case conflict.Unsafe:
			restart := txn.NewRestart("an unsafe snapshot")
			restart.Unlimited = true
			return restart
		}
		err = r.server.Sleep(pause)
	}
	return err
}

func (r *run) Certify() error {
	if r.entry == nil {
		return nil
	}
	f := r.tx.ToCertify()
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
	return r.certifier.Certify(r.entry, f)
}

// couldBeginNow reports whether a new snapshot would give the same reads and the same checks.
func (r *run) couldBeginNow(f conflict.Footprint) bool {
	return !r.tx.ChecksMayBeUndone && len(r.Overwritten(conflict.Footprint{Reads: f.Reads})) == 0
}

var reasons = map[telemetry.Cause]string{
	telemetry.DangerousStructure: "read/write dependencies among transactions",
	telemetry.StaleProbe:         "a concurrent change to a key that a constraint checked",
	telemetry.WidenedStatement:   "a concurrent write, and a statement that may touch any table",
}

func (r *run) End(outcome mode.Outcome) {
	switch {
	case r.entry == nil:
	case outcome != mode.Aborted:
		r.certifier.Committed(r.entry)
	default:
		r.certifier.Aborted(r.entry)
	}
}

func (r *run) Overwritten(f conflict.Footprint) []conflict.Edge {
	if r.entry == nil {
		return nil
	}
	return r.certifier.Overwritten(r.entry, f)
}

func (r *run) Collided(_ *pgconn.PgError, probes []conflict.Access, _ bool) bool {
	return slices.ContainsFunc(r.Overwritten(conflict.Footprint{Probes: probes}), func(edge conflict.Edge) bool {
		return slices.ContainsFunc(r.tx.Footprint.Current().Reads, edge.Write.Overlaps)
	})
}

package engine

import (
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	fp "github.com/unskew/unskew/internal/footprint"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
)

// processMode relies on the certifier, which sees every transaction.
type processMode struct{ plainSnapshot }

func (processMode) tracksFootprints() bool { return true }

func (processMode) beforeSnapshot(s *Session, _ *command) error {
	if s.tx.txn = s.db.certifier.Begin(s.tx.name); s.tx.readOnly {
		s.db.certifier.DeclareReadOnly(s.tx.txn)
	}
	return nil
}

func (processMode) afterFence(s *Session) error {
	s.addUpgrades()
	if s.tx.modes == (stmt.Modes{ReadOnly: stmt.On, Deferrable: stmt.On}) {
		return s.awaitSafeSnapshot()
	}
	return nil
}

func (processMode) snapshotTaken(s *Session) { s.db.certifier.SnapshotTaken(s.tx.txn) }

// errUnsafeSnapshot restarts a deferrable transaction, as often as it takes.
var errUnsafeSnapshot = newConflict("an unsafe snapshot")

func (s *Session) awaitSafeSnapshot() error {
	if err := s.exchange(); err != nil {
		return err
	}
	s.newFlight()
	s.leaveQueue(false)
	for pause := 100 * time.Microsecond; ; pause = min(2*pause, 20*time.Millisecond) {
		switch s.db.certifier.SnapshotSafety(s.tx.txn) {
		case conflict.Safe:
			s.db.certifier.Aborted(s.tx.txn)
			s.tx.txn = nil
			return nil
		case conflict.Unsafe:
			return errUnsafeSnapshot
		}
		if err := s.sleep(pause); err != nil {
			return err
		}
	}
}

// certified returns the footprint that a certifier is to judge.
func (r *run) certified() conflict.Footprint {
	footprint := r.footprint.Whole()
	if r.readOnly {
		return fp.WithoutWrites(footprint)
	}
	return footprint
}

func (processMode) certify(s *Session) error {
	tx := s.tx
	if tx.txn == nil {
		return nil
	}
	footprint := tx.certified()
	if fp.Defines(footprint) {
		// Whoever overwrote its read may have used the definitions as they were.
		if edges := s.db.certifier.Overwritten(tx.txn, conflict.Footprint{Reads: footprint.Reads}); len(edges) > 0 {
			tx.refusal = &conflict.Conflict{Cause: conflict.StaleProbe, Edges: edges[:1]}
			return newConflict("a concurrent write to what a change of the schema has read")
		}
	}
	found := s.db.certifier.Certify(tx.txn, footprint)
	if found == nil {
		return nil
	}
	overwritten := s.db.certifier.Overwritten(tx.txn, conflict.Footprint{Reads: footprint.Reads})
	if len(overwritten) == 0 && !tx.probesEscaped && slices.ContainsFunc(footprint.Probes, ofDrawnKey) {
		// A snapshot taken now would show the same reads. Those probes would pass in it
		// too, since the run holds their keys.
		footprint.Probes = slices.DeleteFunc(slices.Clone(footprint.Probes), ofDrawnKey)
		if found = s.db.certifier.Certify(tx.txn, footprint); found == nil {
			return nil
		}
	}
	switch tx.refusal = found; causeOfRefusal(found) {
	case telemetry.StaleProbe:
		return newConflict("a concurrent change to a key that a constraint checked")
	case telemetry.WidenedStatement:
		return newConflict("a concurrent write, and a statement that may touch any table")
	}
	return newConflict("read/write dependencies among transactions")
}

// ofDrawnKey tells the check of a key that came from a sequence, whose value is
// often not known.
func ofDrawnKey(probe conflict.Access) bool {
	return probe.Columns != 0 && probe.Columns&conflict.Existence == 0
}

func (processMode) collided(s *Session, c *command, _ *pgconn.PgError) bool {
	tx := s.tx
	if tx.txn == nil {
		return false
	}
	for _, edge := range s.db.certifier.Overwritten(tx.txn, conflict.Footprint{Probes: s.probesOf(c)}) {
		if slices.ContainsFunc(tx.footprint.Current().Reads, edge.Write.Overlaps) {
			return true
		}
	}
	return false
}

// probesOf returns the keys that c checked, or that COMMIT did if c is none.
func (s *Session) probesOf(c *command) []conflict.Access {
	if c.op != opExecute || c.plan == nil {
		return s.tx.footprint.Current().Probes
	}
	var own conflict.Footprint
	s.footprintOf(&own, c, stmt.Outcome{})
	return own.Probes
}

func (processMode) end(db *database, r *run, committed bool) { endIn(db.certifier, r, committed) }

func endIn(certifier *conflict.Certifier, r *run, committed bool) {
	switch {
	case r.txn == nil:
	case committed:
		certifier.Committed(r.txn)
	default:
		certifier.Aborted(r.txn)
	}
}

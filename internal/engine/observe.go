package engine

import (
	"log/slog"

	"github.com/unskew/unskew/internal/telemetry"
)

// Observe is the name of observeMode.
const Observe = "observe"

// observeMode reports what processMode would have refused. It has a certifier of
// its own, so that it cannot fail the transactions of a handle in another mode.
type observeMode struct{ plainSnapshot }

func (observeMode) tracksFootprints() bool { return true }

func (observeMode) beforeSnapshot(s *Session, _ *command) error {
	s.tx.txn = s.db.auditor.Begin(s.tx.name)
	return nil
}

func (observeMode) snapshotTaken(s *Session) { s.db.auditor.SnapshotTaken(s.tx.txn) }

func (observeMode) certify(s *Session) error {
	for _, found := range s.db.auditor.Admit(s.tx.txn, s.tx.certified()) {
		e := s.explain(verdict{cause: causeOfRefusal(found), mode: Observe, edges: found.Edges, action: actionObserved})
		level := slog.LevelDebug
		if s.db.findings.Add(e) {
			level = slog.LevelWarn
		}
		s.announce(e, level)
	}
	return nil
}

func (observeMode) end(db *database, r *run, committed bool) { endIn(db.auditor, r, committed) }

// Findings returns what observe mode has found in the handle's database.
func (e *Engine) Findings() (all []telemetry.Finding, dropped uint64, observing bool) {
	if db := e.lastReached(); db != nil {
		all, dropped = db.findings.All()
	}
	return all, dropped, e.config.Observe
}

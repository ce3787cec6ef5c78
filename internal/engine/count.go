package engine

import (
	"cmp"
	"time"

	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/telemetry"
)

// tally is what is counted of a run.
type tally struct {
	cause    telemetry.Cause
	diverged bool
	waited   time.Duration
	upgraded int
}

// count is called as a run that the server began ends.
func (s *Session) count(committed bool) {
	tx := s.tx
	run := telemetry.Run{
		Name: cmp.Or(tx.name, "(no statement)"), Unknown: tx.committing, Retry: tx.retry,
		Waited: tx.tally.waited, UpgradedReads: tx.tally.upgraded + tx.guarding.Upgraded,
	}
	if tx.retry = false; committed {
		run.Latency, run.GuardWrites = time.Since(tx.opened), tx.guarding.Updated
	} else {
		run.Cause = cmp.Or(tx.tally.cause, telemetry.Rollback)
	}
	switch {
	case tx.reruns == 0:
	case committed:
		run.Replay = telemetry.ReplayCommitted
	case tx.tally.diverged:
		run.Replay = telemetry.ReplayDiverged
	default:
		run.Replay = telemetry.ReplayFailed
	}
	s.engine.recorder.Ended(run)
}

// Snapshot implements telemetry.Source.
func (e *Engine) Snapshot() telemetry.Snapshot {
	stats := e.analyzer.Stats()
	snapshot := telemetry.Snapshot{Counts: e.recorder.Counts(), CacheHits: stats.Hits, CacheMisses: stats.Misses}
	db := e.retain()
	if db == nil {
		return snapshot
	}
	defer db.release(e)
	snapshot.Certifier = db.certifier.Stats()
	switch mode := db.presence.Current(); {
	case db.standby:
		snapshot.Mode = Standby
	case e.config.Observe:
		snapshot.Mode, snapshot.Certifier = Observe, db.auditor.Stats()
	case mode != presence.Auto:
		snapshot.Mode = mode.String()
	}
	return snapshot
}

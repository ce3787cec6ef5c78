package contention

import (
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/presence"
)

// In native mode a transaction can lose to other processes for ever, and they see
// no conflict that would make them queue. So every writer shares one advisory lock,
// which a transaction that keeps losing takes for itself.

const (
	// lossesBeforePriority comes after it has had its own process to itself in vain.
	lossesBeforePriority  = 16
	lossesBetweenPriority = 4
	// maxPriorityRun leaves out runs that the other writers would not wait for anyway.
	maxPriorityRun = 2 * time.Second
)

const (
	// priorityKeys change every four seconds. So a holder that hangs is soon in no
	// one's way, and nor is a long transaction in the way of one that wants priority.
	priorityKeys = "(1970172751, (pg_catalog.date_part('epoch', pg_catalog.clock_timestamp()) OPERATOR(pg_catalog./) 4)::pg_catalog.int4)"

	// awaitPrioritySQL lets the open writers end, and holds new ones back meanwhile.
	awaitPrioritySQL = "SELECT " + queueTimeoutSQL + ", pg_catalog.pg_advisory_xact_lock" + priorityKeys

	// The rest are further columns of the fence.
	takePrioritySQL  = ", pg_catalog.pg_try_advisory_xact_lock" + priorityKeys
	sharePrioritySQL = "pg_catalog.pg_try_advisory_xact_lock_shared" + priorityKeys
	// giveWaySQL polls, since a writer in the lock's own queue would be granted it
	// between the other's wait and its run.
	giveWaySQL = ", CASE WHEN NOT " + sharePrioritySQL + " THEN EXISTS (SELECT FROM pg_catalog.generate_series(1, 40)" +
		" WHERE CASE WHEN pg_catalog.pg_sleep(0.02) IS NOT NULL THEN " + sharePrioritySQL + " END) END"
)

// AddWaits has the run wait for other processes, and returns what to add to its fence.
// It follows a BEGIN that nothing else has followed yet, since waiting takes a snapshot.
func (s *Scheduler) AddWaits(mode presence.Mode) (fenceColumn string) {
	if s.locksSession {
		return "" // whoever it would wait for may be waiting for that lock
	}
	h := &s.tx.Hints
	takesPart := s.place == inside && mode == presence.Native && !s.deniedPriority
	if takesPart && h.Losses >= max(lossesBeforePriority, h.NextPriority) && h.Duration <= maxPriorityRun {
		h.NextPriority = h.Losses + lossesBetweenPriority
		s.server.Add(backend.Statement{SQL: awaitPrioritySQL, Failed: s.priorityFailed})
		s.server.Run("COMMIT AND CHAIN")
		return takePrioritySQL
	}
	if s.addGlobalWait(); takesPart && !h.Impatient {
		s.givesWay = true
		return giveWaySQL
	}
	return ""
}

func (s *Scheduler) priorityFailed(e *pgconn.PgError) error {
	switch {
	case s.waitedTooLong(e):
		s.tx.Hints.NextPriority = 2 * s.tx.Hints.Losses
	case e.Code == pgerr.NoPrivilege:
		s.deniedPriority = true
	default:
		return nil
	}
	return errWaitForgone
}

// FenceFailed returns nil unless e came of what AddWaits added to the fence.
func (s *Scheduler) FenceFailed(e *pgconn.PgError) error {
	switch {
	case s.givesWay && s.timedOut(e):
		s.tx.Hints.Impatient = true
	case s.givesWay && e.Code == pgerr.NoPrivilege:
		s.deniedPriority = true // pg_sleep is sometimes revoked
	default:
		return nil
	}
	return errWaitForgone
}

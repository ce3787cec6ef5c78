package engine

import (
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/presence"
)

// In native mode a transaction can lose to other processes for ever, and they see
// no conflict that would make them queue. So every writer shares one advisory lock,
// which a transaction that keeps losing takes for itself. Like the rest of the
// queue, this affects speed only.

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

// addWaits has the run wait for other processes, and returns what to add to its fence.
// It follows a BEGIN that nothing else has followed yet, since waiting takes a snapshot.
func (s *Session) addWaits() (fenceColumn string) {
	if s.locksSession {
		return "" // whoever it would wait for may be waiting for that lock
	}
	tx, l := s.tx, &s.tx.lessons
	takesPart := tx.place.taken && tx.term != nil && tx.term.Mode == presence.Native && !s.deniedPriority
	if takesPart && l.losses >= max(lossesBeforePriority, l.nextPriority) && l.duration <= maxPriorityRun {
		l.nextPriority = l.losses + lossesBetweenPriority
		s.flight.addOwn(awaitingPriority, awaitPrioritySQL)
		s.flight.addOwn(housekeeping, "COMMIT AND CHAIN")
		return takePrioritySQL
	}
	if s.addGlobalWait(); takesPart && !l.impatient {
		tx.givesWay = true
		return giveWaySQL
	}
	return ""
}

// outlastedTimeout tells statement_timeout from a request to cancel. Their errors
// differ only in their words, which depend on lc_messages. The run is lost either way.
func (s *Session) outlastedTimeout() bool {
	waited := time.Since(s.tx.started)
	f := s.newFlight()
	f.addOwn(asking, "ROLLBACK AND CHAIN")
	f.addOwn(asking, "SELECT setting FROM pg_catalog.pg_settings WHERE name OPERATOR(pg_catalog.=) 'statement_timeout'")
	if err := s.exchange(); err != nil || len(f.row) == 0 {
		return isServerError(err) // a timeout so short that even this met it
	}
	limit, _ := strconv.Atoi(string(f.row[0]))
	return limit > 0 && waited >= time.Duration(limit)*time.Millisecond
}

// forgoesWait reports whether e came of a wait that the caller did not ask for,
// and if so has the next run do without it.
func (s *Session) forgoesWait(e *pgconn.PgError, why purpose) bool {
	l, gaveWay := &s.tx.lessons, why == fencing && s.tx.givesWay
	timedOut := e.Code == codeCanceled && (gaveWay || why == queueing || why == awaitingPriority) && s.outlastedTimeout()
	tooLong := timedOut || e.Code == codeLockNotAvailable || isConflict(e)
	switch {
	case why == queueing && tooLong, gaveWay && timedOut:
		l.impatient = true
	case why == awaitingPriority && tooLong:
		l.nextPriority = 2 * l.losses
	case (gaveWay || why == awaitingPriority) && e.Code == codeNoPrivilege:
		s.deniedPriority = true // pg_sleep is sometimes revoked
	default:
		return false
	}
	return true
}

package engine

import (
	"time"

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

	// The rest are further columns of the fence, and cannot fail.
	takePrioritySQL  = ", pg_catalog.pg_try_advisory_xact_lock" + priorityKeys
	sharePrioritySQL = "pg_catalog.pg_try_advisory_xact_lock_shared" + priorityKeys
	// giveWaySQL polls, since a writer in the lock's own queue would be granted it
	// between the other's wait and its run.
	giveWaySQL = ", CASE WHEN NOT " + sharePrioritySQL + " THEN EXISTS (SELECT FROM pg_catalog.generate_series(1, 40)" +
		" WHERE CASE WHEN pg_catalog.pg_sleep(0.02) IS NOT NULL THEN " + sharePrioritySQL + " END) END"
)

func (tx *transaction) queuesInNative() bool {
	return tx.place.taken && tx.term != nil && tx.term.Mode == presence.Native
}

// addPriorityWait reports whether the run is to have priority. It follows a BEGIN
// that nothing else has followed yet, since waiting takes a snapshot.
func (s *Session) addPriorityWait() bool {
	tx, l := s.tx, &s.tx.lessons
	if !tx.queuesInNative() || l.losses < max(lossesBeforePriority, l.nextPriority) || l.duration > maxPriorityRun {
		return false
	}
	l.nextPriority = l.losses + lossesBetweenPriority
	s.flight.addOwn(awaitingPriority, awaitPrioritySQL)
	s.flight.addOwn(housekeeping, "COMMIT AND CHAIN")
	return true
}

// priorityColumn is what a run adds to its fence.
func (tx *transaction) priorityColumn(hasPriority bool) string {
	switch {
	case hasPriority:
		return takePrioritySQL
	case tx.queuesInNative():
		return giveWaySQL
	}
	return ""
}

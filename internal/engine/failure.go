package engine

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/wire"
)

const (
	// maxReruns bounds the runs that the caller does not see.
	maxReruns = 64
	// promptReruns is how many follow without a pause, if there is a queue to order them.
	promptReruns = 3
	maxPause     = 128 * time.Millisecond
)

// setback classes an error by what another run could do about it.
type setback uint8

const (
	// final would happen again.
	final setback = iota
	// lostConflict is the work of a concurrent transaction.
	lostConflict
	// collision is a lost conflict that has probably left the reads as they were.
	collision
	// falseStart is the engine's own doing.
	falseStart
)

// fail deals with the failure of the command in hand.
func (s *Session) fail(e *pgconn.PgError) error {
	tx, c := s.tx, &s.work[s.next]
	failed := request{purpose: housekeeping}
	if s.flight.err == e {
		failed = s.flight.failed
	}
	s.flight.err = nil
	switch {
	case failed.purpose == fencing && e.Code == codeInvalidText && s.server.standby:
		s.out.ready = wire.AppendError(s.out.ready, wire.ErrorResponse, errPromoted)
		return errPromoted
	case tx == nil || tx.failed && s.next >= s.seen:
		return s.report(e)
	case tx.failed || tx.lost != nil:
		return s.abandon(cmp.Or(tx.lost, tx.cause, e))
	}
	raw := e
	e, kind := s.classify(e, c, failed)
	if tx.tally.cause = s.causeOf(raw, e, kind, failed.purpose); kind != final {
		tx.verdict = verdict{cause: tx.tally.cause, mode: s.modeName()}
	} else if s.next >= s.seen {
		tx.verdict = verdict{}
	}
	if kind == lostConflict || kind == collision {
		l := s.study(e, c, failed)
		tx.verdict.edges, tx.verdict.bothWrote = l.edges, l.bothWrote
		if s.learn(&l, failed); l.readsHold {
			kind = collision
		}
	}
	switch replaying := s.next < s.seen; {
	case kind != final && s.mayRerun(kind):
		if kind != falseStart {
			s.announceVerdict(actionRerun)
		}
		return s.rerun(e, kind)
	case replaying && kind == final && s.digestOf(e) == c.digest:
		tx.failed = true
		s.next++
		return nil
	case replaying:
		return s.abandon(cmp.Or(tx.cause, e))
	case kind == final:
		return s.report(e)
	case failed.purpose != forCaller, e == errStaleCheck, e == errSpinning:
		return s.abandon(e)
	}
	// Only the statement failed, and a savepoint can still rescue the rest.
	tx.unrepeatable = true
	return s.report(e)
}

// classify also returns the error as the caller is to see it.
func (s *Session) classify(e *pgconn.PgError, c *command, failed request) (*pgconn.PgError, setback) {
	tx := s.tx
	_, cancelled := s.flight.watch.ended()
	switch own := failed.purpose != forCaller; {
	case cancelled && e.Code == codeCanceled:
		tx.lessons.spins++
		return errSpinning, collision
	case e == errUnseenRow:
		return e, collision
	case e == errUnsafeSnapshot:
		return e, falseStart
	case e == errModeChanged, e == errEvicted, e == errLateKey, e == errMisplacedUpgrade:
		return e, falseStart
	case s.forgoesWait(e, failed.purpose):
		return newConflict("a wait for another process"), falseStart
	case failed.purpose == fencing && e.Code == codeInvalidText:
		s.db.presence.Lapsed(tx.term)
		return errModeChanged, falseStart
	case failed.purpose == checkingModes && e.Code == codeInvalidText:
		tx.lost = errModesChanged
		return tx.lost, final
	case failed.purpose == upgrading:
		tx.lessons.upgrade = nil
		tx.lessons.losses++
		if e.Code == codeLockNotAvailable || isConflict(e) || isSchemaError(e) {
			return newConflict("concurrent update"), falseStart
		}
	case e.Code == codeNoSuchStatement && (own && e.Routine != "" || len(failed.hidden) > 0) && tx.reruns == 0:
		s.forgetAll()
		return newConflict("the loss of a prepared statement"), falseStart
	case failed.purpose == excluding && (e.Code == codeLockNotAvailable || e.Code == codeNoSuchSchema || isConflict(e) || isSchemaError(e)):
		tx.lessons.losses++ // so that the next run does without
		return newConflict("concurrent writers"), falseStart
	case failed.purpose == readingEpoch, failed.purpose == updatingGuards, failed.purpose == lockingReads, failed.purpose == checkingStorage:
		return s.classifyGuarding(e, failed.purpose)
	case failed.purpose == committing && e.Code == codeLockNotAvailable && tx.guarding.layout != nil:
		return newConflict("a lock that a deferred check waited for"), collision
	case len(failed.hidden) > 0 && isSchemaError(e):
		// It may come from the hidden RETURNING and a catalog that is out of date.
		tx.unsharpened = true
		if s.outlived(c) {
			return errSchemaChanged, falseStart
		}
	case isConflict(e) && e.Routine != "exec_stmt_raise":
		return e, lostConflict
	case (e.Code == codeUniqueViolation || e.Code == codeExclusionViolation) && tx.snapshot && tx.mode.collided(s, c, e):
		return newConflict("a concurrent insert of a key that was read as absent"), lostConflict
	}
	if failed.purpose == forCaller || failed.purpose == committing {
		return s.classifyStale(e, c)
	}
	return e, final
}

func isSchemaError(e *pgconn.PgError) bool {
	return e.Code == codeNoSuchColumn || e.Code == codeNoSuchTable || e.Code == codeNoPrivilege || e.Code == codeNotSupported
}

// mayRerun reports whether the transaction may start again without the caller's knowledge.
func (s *Session) mayRerun(kind setback) bool {
	tx := s.tx
	if tx.unrepeatable || s.out.partlySeen || tx.reruns >= maxReruns {
		return false
	}
	for i := tx.first; i < s.seen; i++ {
		// Native mode does not wait for a plan, so there the server is asked about effects instead.
		c := &s.work[i]
		if c.ran && (c.traits.Has(stmt.ExplicitLocks) || c.traits.Has(stmt.UnknownEffects) && (c.basis != nil || !s.isNative())) {
			return false
		}
	}
	sawData := s.sawData()
	if !sawData && (kind == falseStart || !tx.explicit) {
		return true
	}
	// A closure whose reads have changed needs its own rerun, and they usually have.
	return s.engine.config.Replay && (tx.record == nil || !sawData || kind != lostConflict)
}

// sawData reports whether the caller has had an answer that a replay must match.
func (s *Session) sawData() bool {
	for i := s.tx.first; i < s.seen; i++ {
		if c := &s.work[i]; c.ran && c.plan != nil {
			return true
		}
	}
	return false
}

// rerun takes the transaction back to its first command.
func (s *Session) rerun(cause *pgconn.PgError, kind setback) error {
	tx, hidden := s.tx, s.hiddenInRun()
	if cause == errLateKey && s.ticket.Ready() && !tx.traits.Has(scopeChanges) && tx.carry.held == nil {
		// With nothing to wait for, ROLLBACK can go in the same flight as the replay.
		s.endRun(false)
		tx.carry.chained = true
	} else if err := s.rollBackRun(); err != nil {
		return err
	}
	if left, err := s.leftEffects(hidden); err != nil {
		return err
	} else if left {
		return s.abandon(cause)
	}
	tx.cause = cause
	if cause != errUnsafeSnapshot {
		tx.reruns++
	}
	for i := tx.first; i < len(s.work); i++ {
		s.work[i].carried = false
	}
	s.rewind()
	pauses := tx.reruns
	if s.engine.config.Queue {
		pauses -= promptReruns
	}
	if pauses > 0 && kind != falseStart {
		return s.sleep(rand.N(min(time.Millisecond<<min(pauses, 10), maxPause)))
	}
	return nil
}

func (s *Session) rewind() {
	s.dropUnseen()
	s.next, s.tx.explicit, s.tx.modes = s.tx.first, s.tx.openedExplicit, s.tx.openedModes
}

func (s *Session) dropUnseen() {
	s.out.discard()
	for i := s.seen; i < len(s.work); i++ {
		s.work[i].ran = false
	}
}

// diverged is called when a replay gives an answer that the caller has not had.
func (s *Session) diverged() *pgconn.PgError {
	s.tx.lost, s.tx.tally.diverged, s.tx.verdict.action = s.tx.cause, true, actionDiverged
	return s.tx.lost
}

// abandon rolls the whole transaction back. Answers that nothing vouches for
// are dropped, and the error takes the place of the first of them.
func (s *Session) abandon(e *pgconn.PgError) error {
	tx := s.tx
	if err := s.rollBackRun(); err != nil {
		return err
	}
	tx.lost, tx.unrepeatable = e, true
	if s.next < s.seen || !tx.explicit {
		for _, c := range s.work[min(s.next, s.seen):s.seen] {
			tx.explicit = tx.explicit || c.ran && c.statement.Kind == stmt.Begin
		}
		s.dropUnseen()
		s.next = s.seen
	}
	return s.report(e)
}

// report answers the command in hand with an error.
func (s *Session) report(e *pgconn.PgError) error {
	c := &s.work[s.next]
	if c.op == opSync && s.next > s.seen && s.work[s.next-1].simple {
		s.out.dropLastTag()
	}
	e = s.explained(e)
	s.out.held = wire.AppendError(s.out.held, wire.ErrorResponse, e)
	s.out.partial, s.out.partlySeen, s.skipping = false, false, true
	tx := s.tx
	if tx == nil {
		return nil
	}
	if c.op == opExecute && c.statement != nil && !tx.failed {
		c.ran, c.digest = true, s.digestOf(e)
	}
	tx.failed = true
	tx.noteFailure(e)
	if !tx.explicit || c.op == opExecute && s.resolveKnown(c) && c.statement.Kind == stmt.Commit {
		return s.rollBack()
	}
	return nil
}

// digestOf is the digest of an answer that ends in an error.
func (s *Session) digestOf(e *pgconn.PgError) uint64 {
	digest := &s.flight.digest
	for _, field := range [...]string{e.Code, e.Message, e.Detail} {
		_, _ = digest.WriteString(field)
	}
	sum := digest.Sum64()
	digest.Reset()
	return sum
}

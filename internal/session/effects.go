package session

import (
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

// noteSucceeded takes in what a statement did.
func (s *Session) noteSucceeded(c *replay.Command, outcome stmt.Outcome) error {
	refusal := s.noteEffects(c, outcome)
	s.notePreparation(c.Statement)
	switch name := c.Statement.Name; c.Statement.Kind {
	case stmt.Prepare:
		s.server.Remember(&backend.Prepared{Name: name, Statement: c.Statement, FromSQL: true})
	case stmt.Savepoint:
		s.tx.Footprint.Save(name)
	case stmt.Release:
		s.tx.Footprint.Release(name)
	case stmt.RollbackTo:
		s.tx.Footprint.RollBackTo(name)
		s.tx.ChecksMayBeUndone = true
		s.noteRecovery()
		if s.tx.Traits.Has(stmt.ScopeChanges) {
			s.planner.ForgetScope()
		}
		return s.on(txn.RolledBackTo)
	}
	s.current.relock.due = s.inTransaction() && s.leadsWithLock(c)
	return refusal
}

// noteFailed takes in what a command may have done before it failed, and puts
// the error in the caller's terms.
func (s *Session) noteFailed(c *replay.Command, e *pgconn.PgError) {
	if c.Statement != nil && e.Position > 0 {
		if int(e.Position) > utf8.RuneCountInString(c.Statement.Text)+1 {
			e.Position = 0 // in the hidden RETURNING
		} else {
			e.Position += int32(c.Statement.Offset)
		}
	}
	if c.Op != replay.Execute {
		s.log.Unrepeatable = true // a replay prepares nothing, so it could not tell if the error has gone
		return
	}
	if e.Code == pgerr.InvalidTermination && e.Hint == "" && !s.tx.Explicit {
		e.Hint = "unskew runs each statement in a transaction. " + pgerr.BypassHint
	}
	s.answer.failure = e
	s.tx.Footprint.LoseLocks()
	if refusal := s.noteEffects(c, stmt.Outcome{}); refusal != nil {
		s.dropAnswer()
		s.server.Discard(refusal)
	}
}

// noteEffects returns the mode's refusal, if any.
func (s *Session) noteEffects(c *replay.Command, outcome stmt.Outcome) (refusal error) {
	if s.inTransaction() {
		s.doubtModes(c)
		s.planner.NoteEffects(c)
		s.tx.Traits |= c.Traits
		s.log.Unrepeatable = s.log.Unrepeatable || c.Traits.Has(stmt.Unrepeatable)
		if !s.committedWithReads() {
			refusal = s.record(c, outcome)
		}
	} else if c.Traits.Has(stmt.SchemaChanges) {
		s.planner.Invalidate()
	}
	if c.Traits.Has(stmt.ScopeChanges) {
		s.planner.ForgetScope()
	}
	if c.Traits.Has(stmt.UnknownEffects) {
		s.server.ForgetPreparedBySQL()
	}
	return refusal
}

// record adds one execution of c to the transaction's footprint.
func (s *Session) record(c *replay.Command, outcome stmt.Outcome) error {
	if c.Plan == nil || s.tx.Footprints == txn.Ignored {
		return nil
	}
	f := s.planner.Scratch()
	outcome.Rechecked = s.tx.Snapshot == txn.Moving || s.tx.TellsLocks
	s.planner.AddFootprint(f, c, outcome)
	refusal := s.run.mode.AfterStatement(s.forMode(c), f, outcome)
	if !asksToRepeat(refusal) {
		s.tx.ChecksMayBeUndone = s.tx.ChecksMayBeUndone || !outcome.Succeeded || c.Traits.Has(stmt.CatchesErrors)
		s.tx.Footprint.Add(*f)
	}
	return refusal
}

package engine

import (
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

// noteSucceeded takes in what a statement did.
func (s *Session) noteSucceeded(c *command, outcome stmt.Outcome) {
	s.noteEffects(c, outcome)
	s.notePreparation(c.statement)
	if c.statement.Kind == stmt.Prepare {
		s.remember(&prepared{name: c.statement.Name, statement: c.statement, fromSQL: true})
	}
	tx := s.tx
	if tx == nil {
		return
	}
	switch c.statement.Kind {
	case stmt.Savepoint:
		tx.footprint.Save(c.statement.Name)
	case stmt.Release:
		tx.footprint.Release(c.statement.Name)
	case stmt.RollbackTo:
		tx.footprint.RollBackTo(c.statement.Name)
		tx.probesEscaped = true
		tx.recover()
		if tx.traits.Has(scopeChanges) {
			s.scope = nil
		}
	}
	tx.carry.due = s.leadsWithLock(c)
}

// noteFailed takes in what a command may have done before it failed, and puts
// the error in the caller's terms.
func (s *Session) noteFailed(c *command, e *pgconn.PgError) {
	if c.statement != nil && e.Position > 0 {
		if int(e.Position) > utf8.RuneCountInString(c.statement.Text)+1 {
			e.Position = 0 // in the hidden RETURNING
		} else {
			e.Position += int32(c.statement.Offset)
		}
	}
	if c.op != opExecute {
		if s.tx != nil {
			s.tx.unrepeatable = true // a replay prepares nothing, so it could not tell if the error has gone
		}
		return
	}
	if e.Code == codeInvalidTermination && e.Hint == "" && (s.tx == nil || !s.tx.explicit) {
		e.Hint = "unskew runs each statement in a transaction. " + bypassHint
	}
	s.noteEffects(c, stmt.Outcome{})
}

func (s *Session) noteEffects(c *command, outcome stmt.Outcome) {
	if s.tx == nil {
		if c.traits.Has(schemaChanges) {
			s.db.schema.Invalidate(true)
		}
	} else {
		s.tx.doubtModes(c)
		s.noteSchemaEffects(c)
		s.tx.traits |= c.traits
		s.tx.unrepeatable = s.tx.unrepeatable || c.traits.Has(stmt.Unrepeatable)
		if !s.flight.commits {
			s.record(c, outcome)
		}
	}
	if c.traits.Has(scopeChanges) {
		s.scope = nil
	}
	if c.traits.Has(stmt.UnknownEffects) {
		s.forgetPreparedBySQL()
	}
}

// notePreparation forgets the prepared statements that a statement may change.
func (s *Session) notePreparation(statement *stmt.Statement) {
	switch {
	case statement.DiscardsSession, statement.Kind == stmt.Deallocate && statement.Name == "":
		s.forgetAll()
	case statement.Kind == stmt.Prepare, statement.Kind == stmt.Deallocate:
		s.forget(statement.Name)
	}
}

// record adds one run of c to the transaction's footprint.
func (s *Session) record(c *command, outcome stmt.Outcome) {
	tx := s.tx
	if c.plan == nil || !tx.mode.tracksFootprints() {
		return
	}
	f := &s.intended
	f.Reads, f.Writes, f.Probes = f.Reads[:0], f.Writes[:0], f.Probes[:0]
	s.footprintOf(f, c, outcome)
	tx.probesEscaped = tx.probesEscaped || !outcome.Succeeded || c.traits.Has(stmt.CatchesErrors)
	tx.mode.record(s, c, f, outcome)
	tx.footprint.Add(*f)
}

func (s *Session) footprintOf(dst *conflict.Footprint, c *command, outcome stmt.Outcome) {
	s.args = c.args.AppendTo(s.args, c.types)
	reads, writes, probes := len(dst.Reads), len(dst.Writes), len(dst.Probes)
	c.plan.Footprint(dst, c.statement, s.args, outcome)
	if config := &s.engine.config; config.CallSites || config.ExplainValues {
		label := s.labelOf(c)
		for _, added := range [...][]conflict.Access{dst.Reads[reads:], dst.Writes[writes:], dst.Probes[probes:]} {
			for i := range added {
				added[i].Statement = label
			}
		}
	}
	clear(s.args)
	s.args = reuse(s.args)
}

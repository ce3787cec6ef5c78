package session

import (
	"cmp"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
	"github.com/unskew/unskew/internal/wire"
)

// dispatch starts on the command in hand.
func (s *Session) dispatch() error {
	c := s.log.Current()
	if s.passesOver(s.log.Next) {
		s.log.Next++
		return nil
	}
	switch c.Op {
	case replay.Sync:
		return s.sync()
	case replay.Flush:
		s.log.Next++
		s.release()
		return nil
	case replay.Refuse:
		return c.Refusal
	case replay.CheckSyntax:
		return s.checkSyntax(c.Statement.Text)
	case replay.Execute:
		return s.execute(c)
	}
	return s.sendPreparations()
}

// passesOver reports whether a command is left out: after an error, or in a
// replay, which repeats only the statements that ran.
func (s *Session) passesOver(i int) bool {
	c := &s.log.Commands[i]
	if i < s.log.Seen {
		return !c.Ran
	}
	return s.skipping && c.Op != replay.Sync
}

// sync ends a batch of commands, and with it an implicit transaction.
func (s *Session) sync() error {
	if s.inTransaction() && !s.tx.Explicit {
		if err := s.end(txn.Commit); err != nil {
			return err
		}
	}
	status := byte(wire.Idle)
	if s.inTransaction() {
		if status = wire.InTransaction; s.tx.HasFailed() {
			status = wire.Failed
		}
	}
	s.out.held = wire.AppendReady(s.out.held, status)
	s.skipping = false
	s.log.Next++
	s.release()
	if len(s.requests) == 0 {
		s.inbox.setCopy(copyClosed)
	}
	return nil
}

func (s *Session) execute(c *replay.Command) error {
	failed := s.tx.HasFailed()
	if failed && !s.resolveKnown(c) {
		return errInFailed
	}
	if err := s.resolve(c); err != nil {
		return err
	}
	switch kind := c.Statement.Kind; {
	case kind == stmt.Commit || kind == stmt.Rollback:
		return s.executeEnd(c)
	case c.Statement.EndsBlock:
		return s.refuseTwoPhase(c)
	case failed && kind != stmt.RollbackTo:
		return errInFailed
	case s.tx.State() == txn.Aborted:
		// Savepoints come after the snapshot, so it has none unless they were lost.
		return cmp.Or(s.current.lost, errNoSuchSavepoint(c.Statement.Name))
	case kind == stmt.Refused:
		return pgerr.Refusal(c.Statement.Refusal)
	case kind == stmt.Begin:
		return s.executeBegin(c)
	case kind == stmt.SetTransaction:
		return s.executeSetTransaction(c)
	case s.tx.Explicit:
	case kind == stmt.Savepoint:
		return errOutsideBlock("SAVEPOINT")
	case kind == stmt.Release:
		return errOutsideBlock("RELEASE SAVEPOINT")
	case kind == stmt.RollbackTo:
		return errOutsideBlock("ROLLBACK TO SAVEPOINT")
	case c.Statement.NeedsBlock && !s.inTransaction() && s.log.Alone():
		c.Plan, c.Traits = nil, 0
		return s.sendBare(c) // for the server to refuse
	}
	return s.send(c)
}

// refuseTwoPhase answers PREPARE TRANSACTION as a server does that has it turned off.
func (s *Session) refuseTwoPhase(c *replay.Command) error {
	if s.tx.HasFailed() {
		return s.executeEnd(c)
	}
	refusal := pgerr.Refusal(c.Statement.Refusal)
	if s.inTransaction() {
		s.noteFailure(refusal)
		if err := s.on(txn.Rollback); err != nil {
			return err
		}
	}
	return refusal
}

func (s *Session) executeBegin(c *replay.Command) error {
	switch {
	case !s.inTransaction():
		s.complete(c, c.Statement.Tag)
		return s.open(true, c.Statement.Modes)
	case s.tx.Explicit:
		s.warn(c, warnAlreadyBegun)
	}
	s.tx.Explicit = true
	return s.executeSetTransaction(c)
}

func (s *Session) executeSetTransaction(c *replay.Command) error {
	if !s.inTransaction() {
		if s.log.Alone() {
			s.warn(c, pgerr.Warning(pgerr.NoActiveTransaction, "SET TRANSACTION can only be used in transaction blocks"))
		}
		if err := s.open(false, stmt.Modes{}); err != nil {
			return err
		}
	}
	modes := c.Statement.Modes
	sql := modes.SQL()
	if modes.Fixed == stmt.On && s.tx.HasSnapshot() && s.tx.Snapshot == txn.Moving {
		sql += " ISOLATION LEVEL REPEATABLE READ" // for the server to say that it is too late
	}
	if s.run.mode != nil && sql != "" {
		s.releaseUndo()
		s.server.Run("SET TRANSACTION" + sql)
		if err := s.server.Exchange(); err != nil {
			return err
		}
	}
	s.tx.Modes = s.tx.Modes.Then(modes)
	s.complete(c, c.Statement.Tag)
	return nil
}

// executeEnd runs a COMMIT or ROLLBACK.
func (s *Session) executeEnd(c *replay.Command) error {
	event, tag, explicit, modes := txn.Commit, "COMMIT", s.tx.Explicit, s.tx.Modes
	if c.Statement.Kind == stmt.Rollback || s.tx.HasFailed() {
		event, tag = txn.Rollback, "ROLLBACK"
	}
	if c.Statement.Chain && !explicit {
		return errOutsideBlock(tag + " AND CHAIN")
	}
	if s.inTransaction() {
		if err := s.end(event); err != nil {
			return err
		}
	}
	if !explicit {
		s.warn(c, warnNotBegun)
	}
	s.complete(c, tag)
	if s.release(); c.Statement.Chain {
		return s.open(true, modes)
	}
	return nil
}

// complete completes a statement that did not go to the server.
func (s *Session) complete(c *replay.Command, tag string) {
	if !c.Ran {
		held := s.out.held
		if c.Inline {
			held = wire.AppendEmpty(held, wire.ParseComplete)
		}
		if !c.Simple {
			held = wire.AppendEmpty(held, wire.BindComplete)
			if c.Describe {
				held = wire.AppendEmpty(held, wire.NoData)
			}
		}
		s.out.held = wire.AppendText(held, wire.CommandComplete, tag)
	}
	c.Ran = true
	s.log.Next++
}

func (s *Session) warn(c *replay.Command, warning *pgconn.PgError) {
	if !c.Ran {
		s.out.held = wire.AppendError(s.out.held, wire.NoticeResponse, warning)
	}
}

// commitsBeforeUnparsed reports whether a script could commit and then meet a
// syntax error. The server, which parses it whole, would run none of it.
func commitsBeforeUnparsed(script []*stmt.Statement) bool {
	i := slices.IndexFunc(script, func(s *stmt.Statement) bool { return s.Kind == stmt.Commit })
	return i >= 0 && slices.ContainsFunc(script[i+1:], func(s *stmt.Statement) bool { return !analyzer.Parses(s) })
}

// checkSyntax has the server parse a script. If the syntax is good, it objects
// only to the number of statements.
func (s *Session) checkSyntax(script string) error {
	open := s.server.Status == wire.InTransaction
	s.server.AddParse(script)
	err := s.server.Exchange()
	if e, ok := err.(*pgconn.PgError); ok && e.Routine == "exec_parse_message" {
		if err = nil; open { // the objection has aborted the transaction
			return pgerr.Refusal("send what follows COMMIT in this script separately")
		}
	}
	if err == nil {
		s.log.Next++
	}
	return err
}

package engine

import (
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/wire"
)

// dispatch starts on the command in hand.
func (s *Session) dispatch() error {
	c := &s.work[s.next]
	if s.passesOver(s.next) {
		s.next++
		return nil
	}
	switch c.op {
	case opSync:
		return s.sync()
	case opFlush:
		s.next++
		s.release()
		return nil
	case opRefuse:
		return c.refusal
	case opCheckSyntax:
		return s.checkSyntax(c.statement.Text)
	case opExecute:
		return s.execute(c)
	}
	return s.launchPreparation()
}

// passesOver reports whether a command is left out: after an error, or in a
// replay, which repeats only the statements that ran.
func (s *Session) passesOver(i int) bool {
	c := &s.work[i]
	if i < s.seen {
		return !c.ran
	}
	return s.skipping && c.op != opSync
}

// sync ends a batch of commands, and with it an implicit transaction.
func (s *Session) sync() error {
	if s.tx != nil && !s.tx.explicit {
		if err := s.commit(); err != nil {
			return err
		}
	}
	status := byte(wire.Idle)
	if s.tx != nil {
		if status = wire.InTransaction; s.tx.failed {
			status = wire.Failed
		}
	}
	s.out.held = wire.AppendReady(s.out.held, status)
	s.skipping = false
	s.next++
	s.release()
	if len(s.requests) == 0 {
		s.inbox.setCopy(copyClosed)
	}
	return nil
}

func (s *Session) execute(c *command) error {
	failed := s.tx != nil && s.tx.failed
	if failed && !s.resolveKnown(c) {
		return errInFailed
	}
	if err := s.resolve(c); err != nil {
		return err
	}
	switch kind := c.statement.Kind; {
	case kind == stmt.Commit || kind == stmt.Rollback:
		return s.executeEnd(c)
	case c.statement.EndsBlock:
		return s.refuseTwoPhase(c)
	case failed && kind != stmt.RollbackTo:
		return errInFailed
	case failed && s.tx.lost != nil:
		return s.tx.lost
	case kind == stmt.Refused:
		return newRefusal(c.statement.Refusal)
	case kind == stmt.Begin:
		return s.executeBegin(c)
	case kind == stmt.SetTransaction:
		return s.executeSetTransaction(c)
	case s.tx != nil && s.tx.explicit:
	case kind == stmt.Savepoint:
		return errOutsideBlock("SAVEPOINT")
	case kind == stmt.Release:
		return errOutsideBlock("RELEASE SAVEPOINT")
	case kind == stmt.RollbackTo:
		return errOutsideBlock("ROLLBACK TO SAVEPOINT")
	case c.statement.NeedsBlock && s.tx == nil && s.alone():
		return s.launchBare(c, 0) // for the server to refuse
	}
	return s.launch(c)
}

// launchBare sends a statement that reads and writes no rows, in no transaction.
func (s *Session) launchBare(c *command, traits stmt.Traits) error {
	c.plan, c.traits = nil, traits
	s.newFlight().addExecute(s.next, c, "", nil)
	return s.takeOff()
}

// refusedOwnBlock reports whether a statement failed only because of the block
// that the engine put round it. That can depend on the object, as with REINDEX of
// a partitioned table.
func (s *Session) refusedOwnBlock() bool {
	f, tx := &s.flight, s.tx
	if f.err.Code != codeActiveTransaction || f.err.Routine != "PreventInTransactionBlock" {
		return false
	}
	if tx == nil || tx.explicit || f.failed.purpose != forCaller || s.next != tx.first || s.next < s.seen {
		return false
	}
	// A script is a block to the server too, but the start of a pipeline is not.
	c := &s.work[s.next]
	if c.op != opExecute || c.simple && !s.alone() {
		return false
	}
	// An error with a context comes from inside a routine, but REINDEX adds its own.
	return f.err.Where == "" || strings.HasPrefix(strings.ToLower(c.statement.Shape), "reindex")
}

// leaveOwnBlock runs the command in hand again, as the caller sent it.
func (s *Session) leaveOwnBlock() error {
	s.flight.err = nil
	s.out.discard()
	if err := s.rollBack(); err != nil {
		return err
	}
	c := &s.work[s.next]
	unwrapped := *c.statement
	if unwrapped.Kind != stmt.Unwrapped {
		unwrapped.Kind, unwrapped.ChangesSchema = stmt.Unwrapped, true
	}
	c.statement = &unwrapped
	return s.launchBare(c, traitsOfKind(c.statement))
}

// refuseTwoPhase answers PREPARE TRANSACTION as a server does that has it turned off.
func (s *Session) refuseTwoPhase(c *command) error {
	if s.tx != nil && s.tx.failed {
		return s.executeEnd(c)
	}
	refusal := newRefusal(c.statement.Refusal)
	if s.tx != nil {
		s.tx.noteFailure(refusal)
		if err := s.rollBack(); err != nil {
			return err
		}
	}
	return refusal
}

func (s *Session) executeBegin(c *command) error {
	switch {
	case s.tx == nil:
		s.answer(c, c.statement.Tag)
		s.openTransaction(true, c.statement.Modes)
		return nil
	case s.tx.explicit:
		s.warn(c, warnAlreadyBegun)
	}
	s.tx.explicit = true
	return s.executeSetTransaction(c)
}

func (s *Session) executeSetTransaction(c *command) error {
	if s.tx == nil {
		if s.alone() {
			s.warn(c, newWarning(codeNoActiveTransaction, "SET TRANSACTION can only be used in transaction blocks"))
		}
		s.openTransaction(false, stmt.Modes{})
	}
	modes := c.statement.Modes
	if s.tx.begun && modes != (stmt.Modes{}) {
		f := s.newFlight()
		f.addOwn(housekeeping, "SET TRANSACTION"+modesSQL(modes))
		if err := s.exchange(); err != nil {
			return err
		}
	}
	s.tx.setModes(modes)
	s.answer(c, c.statement.Tag)
	return nil
}

// executeEnd runs a COMMIT or ROLLBACK.
func (s *Session) executeEnd(c *command) error {
	tx, tag := s.tx, "COMMIT"
	if c.statement.Kind == stmt.Rollback || tx != nil && tx.failed {
		tag = "ROLLBACK"
	}
	explicit := tx != nil && tx.explicit
	if c.statement.Chain && !explicit {
		return errOutsideBlock(tag + " AND CHAIN")
	}
	var modes stmt.Modes
	if tx != nil {
		modes = tx.modes
		end := s.commit
		if tag == "ROLLBACK" {
			end = s.rollBack
		}
		if err := end(); err != nil {
			return err
		}
	}
	if !explicit {
		s.warn(c, warnNotBegun)
	}
	s.answer(c, tag)
	s.release()
	if c.statement.Chain {
		s.openTransaction(true, modes)
	}
	return nil
}

// alone reports whether the command in hand is the last before a Sync.
func (s *Session) alone() bool { return s.next+1 < len(s.work) && s.work[s.next+1].op == opSync }

// answer completes a statement that did not go to the server.
func (s *Session) answer(c *command, tag string) {
	if !c.ran {
		held := s.out.held
		if c.inline {
			held = wire.AppendEmpty(held, wire.ParseComplete)
		}
		if !c.simple {
			held = wire.AppendEmpty(held, wire.BindComplete)
			if c.describe {
				held = wire.AppendEmpty(held, wire.NoData)
			}
		}
		s.out.held = wire.AppendText(held, wire.CommandComplete, tag)
	}
	c.ran = true
	s.next++
}

func (s *Session) warn(c *command, warning *pgconn.PgError) {
	if !c.ran {
		s.out.held = wire.AppendError(s.out.held, wire.NoticeResponse, warning)
	}
}

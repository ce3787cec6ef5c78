package session

import (
	"strings"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/contention"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/planning"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
	"github.com/unskew/unskew/internal/wire"
)

const (
	// needsProtection is what a statement must not do outside a transaction of unskew's.
	needsProtection = stmt.Touches | stmt.Writes | stmt.SchemaChanges
	// lasting is what a COMMIT would make permanent, or a lock held until then.
	lasting = stmt.Writes | stmt.LocalEffects | stmt.ExplicitLocks | stmt.ScopeChanges | stmt.SchemaChanges
	// barrier is what must have its answer before the next statement is planned.
	barrier = stmt.ScopeChanges | stmt.ChangesSchema | stmt.Unrepeatable | stmt.ExplicitLocks
)

// eventOf counts SAVEPOINT as a query, since rolling back to one would release a
// fence taken after it.
func eventOf(kind stmt.Kind) txn.Event {
	switch kind {
	case stmt.Setting, stmt.Lock, stmt.Empty:
		return txn.Setting
	case stmt.RollbackTo:
		return txn.RollbackTo
	}
	return txn.Query
}

// send sends c, with the statements after it that need not wait for its answer.
func (s *Session) send(c *replay.Command) error {
	if err := s.plan(c); err != nil {
		return err
	}
	if !s.inTransaction() {
		if s.log.Alone() && (c.Statement.Kind == stmt.Unwrapped || !c.Traits.Has(needsProtection)) {
			return s.sendBare(c)
		}
		if err := s.open(false, stmt.Modes{}); err != nil {
			return err
		}
	}
	if s.run.isDoomed() {
		return txn.ErrModeChanged
	}
	s.planner.Prepare(c, s.db.Presence.Current())
	if err := s.judge.CheckDuplicate(c); err != nil {
		return err
	}
	if s.tx.HasSnapshot() && s.scheduler.IsLate(c, !s.log.Replaying()) {
		return contention.ErrLateKey
	}
	whole := s.tx.State() == txn.Open && !s.tx.Explicit
	if err := s.onFor(c, eventOf(c.Statement.Kind)); err != nil {
		return err
	}
	s.addModeCheck()
	s.releaseUndo()
	var traits stmt.Traits
	last := s.log.Next
	for i := last; i >= 0; i = s.follower(i) {
		if err := s.addStatement(i); err != nil {
			return err
		}
		traits, last = traits|s.log.Commands[i].Traits, i
		whole = whole && !narrowsLater(&s.log.Commands[i])
	}
	if s.log.Commands[last].Statement.CopiesIn {
		return s.sendBatch(wire.Flush)
	}
	if whole && s.tx.HasSnapshot() && s.tx.Snapshot < txn.Switching && !s.tx.TellsLocks && !traits.Has(lasting) && s.log.IsSync(last+1) && last >= s.log.Seen {
		if err := s.on(txn.CommitWithReads); err != nil {
			return err
		}
	}
	return s.sendBatch(wire.Sync)
}

// plan gives c its plan and traits.
func (s *Session) plan(c *replay.Command) error {
	c.Plan, c.Basis, c.Answers, c.Traits = nil, nil, nil, planning.TraitsOfKind(c.Statement)
	switch kind := c.Statement.Kind; {
	case kind == stmt.Execute:
		p, err := s.lookUp(c.Statement.Name)
		if err != nil {
			return err
		}
		if !p.FromSQL {
			return errUnreadablePrepared(p.Name)
		}
		c.Executes = p.Statement
	case kind == stmt.Query, kind == stmt.Unwrapped && (s.inTransaction() || !s.log.Alone()):
	default:
		return nil
	}
	return s.planner.Plan(c, !s.isNative())
}

// follower plans and returns the command that may join command i in its batch, or -1.
func (s *Session) follower(i int) int {
	commands := s.log.Commands
	if c := &commands[i]; c.Statement.Kind != stmt.Query || c.Statement.CopiesIn || c.Traits.Has(barrier) {
		return -1
	} else if s.run.isIn(presence.Locking) && s.tx.Traits.Has(stmt.ChangesSchema) {
		return -1 // the next one's plan must be confirmed
	} else if s.run.undo.to != "" {
		return -1 // it may run again
	} else if s.tx.Footprint.InSavepoint() && s.tx.Snapshot >= txn.Switching {
		return -1 // an error in the next would free locks on which this one's answer is judged
	}
	for i++; i < s.log.Seen && !commands[i].Ran; {
		i++
	}
	if i == len(commands) {
		return -1
	}
	c := &commands[i]
	// What cannot be undone waits until a replay before it has come out the same.
	if c.Op != replay.Execute || !s.resolveKnown(c) || c.Statement.Kind != stmt.Query || !s.planner.PlanAtOnce(c) || c.Traits.Has(stmt.Unrepeatable) {
		return -1
	}
	s.planner.Prepare(c, s.db.Presence.Current())
	s.scheduler.IsLate(c, false)
	return i
}

func (s *Session) addStatement(i int) error {
	c := &s.log.Commands[i]
	var hidden backend.Clause
	if s.tx.Footprints != txn.Ignored && c.Plan != nil {
		if s.planner.NoteSent(c); len(c.Plan.Widened()) > 0 && !c.Ran {
			s.engine.Recorder.Widened(c.Statement.Shape, c.Plan.Widened()[0])
		}
		hidden = s.hiddenColumns(c)
	}
	if s.tx.HasSnapshot() {
		if err := s.run.mode.BeforeStatement(s.forMode(c)); err != nil {
			return err
		}
	}
	s.fenceStatement(c)
	s.prepareUndo(i)
	if s.planner.AddQuestions(c); c.Answers != nil && c.Questions.Joins != nil {
		c.Traits |= stmt.Asked
	}
	s.server.AddCall(i, &c.Call, hidden)
	return s.scheduler.NoteLocks(c)
}

func (s *Session) hiddenColumns(c *replay.Command) (hidden backend.Clause) {
	inList := c.Plan.HidesInList()
	// In mid-statement, they would shift the position of a syntax error.
	if s.current.noReturning || !c.Questions.Hidden || inList && c.Source == nil && !s.engine.Config.Observe {
		return hidden
	}
	if hidden.At = c.Statement.End; inList {
		hidden.At = c.Statement.ListEnd
	}
	hidden.Text, hidden.Types = c.Plan.Returning()
	return hidden
}

// narrowsLater reports whether c's footprint is worth waiting for its answer.
func narrowsLater(c *replay.Command) bool {
	q := &c.Questions
	return q.Settings != "" || q.Joins != nil || q.Hidden && c.Plan.HidesInList()
}

// sendBare sends a statement that reads and writes no rows, in no transaction.
func (s *Session) sendBare(c *replay.Command) error {
	s.fenceStatement(c)
	s.server.AddCall(s.log.Next, &c.Call, backend.Clause{})
	if err := s.scheduler.NoteLocks(c); err != nil {
		return err
	}
	if c.Statement.CopiesIn {
		return s.sendBatch(wire.Flush)
	}
	return s.sendBatch(wire.Sync)
}

// sendBatch sends a batch that has requests of the caller's. One that ends in COPY
// FROM STDIN has a Flush as its last message, since COPY would ignore a Sync.
func (s *Session) sendBatch(last byte) error {
	s.answer.copying, s.answer.watch = last == wire.Flush, nil
	if s.run.term != nil && s.tx.HasSnapshot() && s.tx.Snapshot < txn.Switching && !s.server.Pooled {
		s.answer.watch = s.judge.WatchForSpin(s.run.mode)
	}
	s.answer.reset()
	return s.server.Send(last)
}

// refusedOwnBlock reports whether a statement failed only because of the block
// that unskew put round it. That can depend on the object, as with REINDEX of
// a partitioned table.
func (s *Session) refusedOwnBlock(e *backend.CallError) bool {
	if e.Code != pgerr.ActiveTransaction || e.Routine != "PreventInTransactionBlock" {
		return false
	}
	if !s.inTransaction() || s.tx.Explicit || s.log.Next != s.log.First || s.log.Replaying() {
		return false
	}
	// A script is a block to the server too, but the start of a pipeline is not.
	c := s.log.Current()
	if c.Op != replay.Execute || c.Simple && !s.log.Alone() {
		return false
	}
	// An error with a context comes from inside a routine, but REINDEX adds its own.
	return e.Where == "" || strings.HasPrefix(strings.ToLower(c.Statement.Shape), "reindex")
}

// leaveOwnBlock runs the command in hand again, as the caller sent it.
func (s *Session) leaveOwnBlock() error {
	s.out.discard()
	if err := s.on(txn.Rollback); err != nil {
		return err
	}
	c := s.log.Current()
	unwrapped := *c.Statement
	if unwrapped.Kind != stmt.Unwrapped {
		unwrapped.Kind, unwrapped.ChangesSchema = stmt.Unwrapped, true
	}
	c.Statement, c.Plan, c.Traits = &unwrapped, nil, planning.TraitsOfKind(&unwrapped)
	return s.sendBare(c)
}

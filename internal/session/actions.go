package session

import (
	"cmp"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
	"github.com/unskew/unskew/internal/wire"
)

// on reports an event to the transaction's state machine, and does what it says.
func (s *Session) on(event txn.Event) error { return s.onFor(nil, event) }

// onFor is on for an event that comes of the statement c.
func (s *Session) onFor(c *replay.Command, event txn.Event) error {
	actions, err := s.tx.Step(event)
	if err != nil {
		return err
	}
	return s.performAll(actions, c)
}

// BeforeQuestion implements backend.Client.
func (s *Session) BeforeQuestion() error { return s.on(txn.Question) }

func (s *Session) performAll(actions []txn.Action, c *replay.Command) error {
	for _, action := range actions {
		if err := s.perform(action, c); err != nil {
			return err
		}
	}
	return nil
}

func (s *Session) perform(action txn.Action, c *replay.Command) error {
	switch action {
	case txn.WaitTurn:
		if s.tx.Name == "" && c != nil {
			s.tx.Name = c.Statement.Shape
		}
		if s.current.relock.held == nil { // those let in might wait for its locks
			return s.scheduler.WaitTurn(c, s.db.Presence.Current())
		}
	case txn.AddBegin:
		return s.addBegin(c)
	case txn.AddWaits:
		if term := s.run.term; term != nil {
			s.run.fenceColumns = s.scheduler.AddWaits(term.Mode)
		}
	case txn.AddSnapshot:
		return s.addSnapshot(c)
	case txn.Certify:
		return s.certifyCommit()
	case txn.SendCommit:
		return s.sendCommit()
	case txn.AddCommit:
		return s.addCommit()
	case txn.CertifyReads:
		if err := s.certify(); err != nil {
			return err
		}
		return s.on(txn.Certified)
	case txn.CheckSchema:
		return s.planner.CheckDefinitions()
	case txn.SendRollback:
		return s.sendRollback()
	case txn.DeferRollback:
		if s.server.NewBatch(); s.run.mode.AddRelease() {
			return s.sendRollback()
		}
		s.current.owesRollback = s.server.Status != wire.Idle
	case txn.SendEviction:
		s.current.lost, s.tx.Hints.Evicted = errEvicted.Err, true
		s.server.NewBatch()
		s.server.Add(backend.Statement{SQL: "ROLLBACK AND CHAIN", Prepare: backend.Never})
		s.run.mode.AddRelease()
		return s.server.Exchange()
	case txn.RefuseEvicted:
		return errEvicted
	case txn.EndCommitted, txn.EndAborted, txn.Settle:
		s.endRun(action)
	case txn.Forget:
		s.scheduler.EndTransaction()
		s.tx, s.current = txn.Txn{Machine: s.tx.Machine}, transaction{}
	case txn.Rewind:
		s.rewind()
	case txn.Retry:
		return s.retry()
	case txn.Skip:
		s.log.Next++
	case txn.ForbidReplay:
		s.log.Unrepeatable = true
	case txn.WithdrawAnswers:
		s.withdrawAnswers()
	case txn.Report:
		return s.report(s.current.setback.Err)
	}
	return nil
}

func (s *Session) addBegin(first *replay.Command) (err error) {
	if s.run.mode, err = s.startMode(first); err != nil {
		return err
	}
	if err := s.tendFence(); err != nil {
		return err
	}
	if s.current.owesRollback {
		s.current.owesRollback = false
		s.server.Run("ROLLBACK")
	}
	s.run.mode.BeforeBegin(s.forMode(first))
	rules := s.run.mode.Rules()
	s.tx.Footprints = rules.Footprints
	if s.tx.Bare = s.needsNoBlock(first); !s.tx.Bare {
		s.server.Run(rules.Begin + s.tx.Modes.SQL())
	}
	return nil
}

// needsNoBlock reports whether c is a whole transaction and one plain query, which has one
// snapshot at any level.
func (s *Session) needsNoBlock(c *replay.Command) bool {
	const plain = stmt.Touches | stmt.Expands | stmt.Anchored
	return s.canLean(c) && c.Traits&^plain == 0 && c.Basis != nil && !narrowsLater(c) && !s.tx.Explicit && s.tx.Snapshot != txn.Moving && !s.tx.TellsLocks &&
		s.log.Alone() && !s.log.Replaying() && s.server.IsEmpty() && s.tx.Modes.SQL() == ""
}

// addSnapshot adds what comes before the first statement, which is c if that is known.
func (s *Session) addSnapshot(c *replay.Command) error {
	tx, r := &s.tx, &s.run
	tx.ReadOnly = tx.Modes.ReadOnly == stmt.On || tx.Bare
	if err := r.mode.BeforeSnapshot(s.forMode(c)); err != nil {
		return err
	}
	s.scheduler.NoteSnapshot()
	s.planner.NoteSnapshot()
	s.addRelock()
	switch {
	case !s.canLean(c):
		s.addFence(!tx.ReadOnly && (tx.Explicit || c == nil || c.Traits.Has(stmt.Writes) || !s.log.Alone()), s.hooks.fenceFailed)
	case tx.Snapshot == txn.Moving:
		r.mode.SnapshotTaken()
	default:
		r.awaitsSnapshot = true
	}
	if r.isIn(presence.Process) && s.scheduler.AddUpgrade() {
		s.limitHold()
	}
	return r.mode.SnapshotQueued()
}

// certify is the check that stands between a run and its commit.
func (s *Session) certify() error {
	if s.run.isDoomed() {
		return txn.ErrModeChanged
	}
	if s.tx.Footprints != txn.Ignored && s.tx.Traits.Has(stmt.UnknownEffects) {
		if _, err := s.planner.AskDeeds(); err != nil {
			return err
		}
	}
	if err := s.planner.CheckDefinitions(); err != nil {
		return err
	}
	if err := s.run.mode.Certify(); err != nil || !s.planner.ChangesCatalog() {
		return err
	}
	// No footprint stands between two schema changes, and another may have committed meanwhile.
	return s.planner.CheckDefinitions()
}

func (s *Session) certifyCommit() error {
	if err := s.certify(); err != nil {
		return err
	}
	if err := s.run.mode.AddChecks(); err != nil {
		return err
	}
	return s.run.mode.AroundCommit(func() error { return s.on(txn.Certified) })
}

// sendCommit leaves the state at Committing if there is no answer.
func (s *Session) sendCommit() error {
	err := s.exchangeCommit()
	if err != nil && !txn.FailsStatement(err) {
		return err
	}
	if s.setInDoubt(false); err != nil {
		return cmp.Or(s.on(txn.Refused), err)
	}
	return s.on(txn.Committed)
}

func (s *Session) exchangeCommit() error {
	r, committed := &s.run, false
	if r.term != nil {
		if r.counted = r.term.BeginCommit(); !r.counted {
			return txn.ErrModeChanged
		}
	}
	if r.changing = s.planner.ChangesCatalog(); r.changing {
		s.db.Schema.BeginChange()
	}
	s.addModeCheck()
	r.mode.AddRelease()
	s.server.Add(backend.Statement{
		SQL:  "COMMIT",
		Done: func(tag []byte) { committed = string(tag) == "COMMIT" },
		// Deferred checks are the caller's.
		Failed: func(e *pgconn.PgError) error { return &backend.CallError{PgError: e} },
	})
	s.setInDoubt(true)
	if err := s.server.Exchange(); err != nil || committed {
		return err
	}
	return errInFailed
}

// addCommit ends a batch that is a whole transaction and changes nothing. Committing it
// is harmless, so it is certified when its rows are about to be seen, and its footprint
// must be known by then.
func (s *Session) addCommit() error {
	for i := range s.server.Commands {
		if err := s.record(&s.log.Commands[i], stmt.Outcome{}); err != nil {
			return err
		}
	}
	if err := s.run.mode.AddChecks(); err != nil {
		return err
	}
	if !s.tx.Bare {
		s.server.Run("COMMIT")
	}
	return nil
}

func (s *Session) sendRollback() error {
	s.server.NewBatch()
	if s.server.Status != wire.Idle {
		s.server.Add(backend.Statement{SQL: "ROLLBACK", Prepare: backend.Never}) // so that it cannot be missing
	}
	s.current.owesRollback = false
	if s.dropRelock(); s.run.mode != nil {
		s.run.mode.AddRelease()
	}
	if s.scheduler.AddRelease(); s.server.IsEmpty() {
		return nil
	}
	if err := s.server.Exchange(); err != nil {
		return fmt.Errorf("unskew: cannot roll back: %w", err)
	}
	return nil
}

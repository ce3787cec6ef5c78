package session

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/contention"
	"github.com/unskew/unskew/internal/explain"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
	"github.com/unskew/unskew/internal/wire"
)

const (
	// promptReruns is how many follow without a pause, if there is a queue to order them.
	promptReruns = 3
	maxPause     = 128 * time.Millisecond
)

var errSpinning = pgerr.Conflict("a concurrent write that a routine kept failing on")

// fail deals with the failure of the command in hand.
func (s *Session) fail(err error) error {
	defer s.answer.reset()
	var e *pgconn.PgError
	errors.As(err, &e)
	setback, failure := &txn.Setback{Err: e}, txn.Failure{Replaying: s.log.Replaying()}
	if s.inTransaction() && !s.tx.HasFailed() {
		call, _ := err.(*backend.CallError)
		inHand := call != nil && s.tx.State() != txn.Certifying
		if setback, _ = err.(*txn.Setback); setback == nil {
			setback, failure.Local = s.classify(e, call, inHand)
		}
		s.assess(setback, inHand || setback.InHand, &failure)
	}
	return s.onFailure(setback, failure)
}

func (s *Session) onFailure(setback *txn.Setback, failure txn.Failure) error {
	s.current.setback, s.current.firstError = setback, !s.tx.HasFailed()
	actions, err := s.tx.Fail(failure)
	if err != nil {
		return err
	}
	return s.performAll(actions, nil)
}

// classify makes a Setback of an error that came as the server raised it. call is nil
// if that was for a statement of unskew's, and inHand is set unless it was for that or
// for COMMIT. local tells whether a savepoint could rescue the transaction.
func (s *Session) classify(e *pgconn.PgError, call *backend.CallError, inHand bool) (_ *txn.Setback, local bool) {
	c, returning := s.log.Current(), call != nil && call.Returning
	setback := &txn.Setback{Err: e, Kind: txn.Conflict, Cause: causeOf(e)}
	switch {
	case s.run.mode != nil && s.run.mode.Cancelled() && e.Code == pgerr.Canceled:
		return txn.NewSetback(txn.Conflict, telemetry.LockWait, "a wait for the locks of another transaction"), false
	case e == errSpinning:
		setback.Kind = txn.Collision
		return setback, false
	case e.Code == pgerr.NoSuchStatement && (!inHand && e.Routine != "" || returning) && s.tx.Reruns == 0:
		s.server.ForgetAll()
		return txn.NewRestart("the loss of a prepared statement"), inHand
	case returning && pgerr.IsSchema(e):
		// It may come from the hidden RETURNING and a catalog that is out of date.
		if s.current.noReturning = true; s.planner.Outlived(c) {
			return txn.SchemaChanged(txn.Restart), inHand
		}
	case pgerr.IsConflict(e) && e.Routine != "exec_stmt_raise":
		return setback, inHand
	case pgerr.IsDuplicate(e) && s.tx.HasSnapshot() && s.collided(c, e):
		setback.Err = pgerr.Conflict("a concurrent insert of a key that was read as absent")
		return setback, inHand
	}
	if call != nil && s.tx.Snapshot == txn.Unmoved && !s.run.fenced && e.Code == pgerr.ForeignKeyViolation {
		// The next run's snapshot moves, so its error would be genuine.
		setback.Err, setback.Kind = pgerr.Conflict("a concurrent change to what a failed statement checked"), txn.Collision
		return setback, false
	}
	if call != nil {
		if setback.Err, setback.Kind = s.judge.Classify(e), txn.Collision; setback.Err != nil {
			return setback, inHand && setback.Err == e
		}
	}
	return &txn.Setback{Err: e, Cause: telemetry.Error}, inHand
}

func causeOf(e *pgconn.PgError) telemetry.Cause {
	switch {
	case e.Code == pgerr.Deadlock:
		return telemetry.Deadlock
	case pgerr.IsDuplicate(e):
		return telemetry.DuplicateKey
	case pgerr.IsServerVerdict(e):
		return telemetry.ServerRefusal
	}
	return telemetry.ConcurrentWrite
}

// collided asks the mode about the keys that c checked, or that COMMIT did if c is no statement.
func (s *Session) collided(c *replay.Command, e *pgconn.PgError) bool {
	probes := s.tx.Footprint.Current().Probes
	if c.Plan != nil {
		probes = s.planner.Footprint(c).Probes
	}
	return s.run.mode.Collided(e, probes, s.tx.Looped || s.log.MayRerun(&s.tx, txn.Conflict))
}

// assess learns from a setback, and fills in what the state machine must know of it.
func (s *Session) assess(setback *txn.Setback, inHand bool, f *txn.Failure) {
	verdict := &s.current.verdict
	switch s.tx.Tally.Cause, f.Kind = setback.Cause, setback.Kind; {
	case f.Kind == txn.Fatal:
		return
	case f.Kind == txn.Final && f.Replaying:
		f.Repeats = s.answer.digestOf(setback.Err) == s.log.Current().Digest
		return
	case f.Kind == txn.Final:
		*verdict = explain.Verdict{}
		return
	}
	*verdict = explain.Verdict{Transaction: s.tx.Name, Cause: setback.Cause, Mode: s.modeName()}
	if f.Kind != txn.Restart {
		loss := s.scheduler.Learn(setback, inHand)
		if verdict.Edges, verdict.BothWrote = loss.Edges, loss.BothWrote; loss.BothWrote && s.run.term != nil {
			s.findWriters(loss.Edges)
		}
		if loss.ReadsHold {
			f.Kind = txn.Collision
		}
	}
	if f.MayRerun = s.log.MayRerun(&s.tx, f.Kind) || setback.Rereads && s.log.MayReread(&s.tx); !f.MayRerun {
		return
	}
	if f.Kind != txn.Restart {
		s.explainer.Act(s.ctx, verdict, explain.Rerun)
	}
	f.AtOnce = (setback.Rereads || setback == contention.ErrLateKey && s.scheduler.HasTurn()) && !s.tx.Traits.Has(stmt.ScopeChanges) && s.current.relock.held == nil
	if s.current.hidden = nil; s.tx.Traits.Has(stmt.UnknownEffects) {
		s.current.hidden = s.log.Hidden()
	}
}

// findWriters fills in the other side of write-write conflicts, where the mode knows it.
func (s *Session) findWriters(edges []conflict.Edge) {
	for i := range edges {
		rows := edges[i].Read
		rows.Columns = conflict.AllColumns
		if found := s.run.mode.Overwritten(conflict.Footprint{Reads: []conflict.Access{rows}}); len(found) > 0 {
			edges[i].Writer, edges[i].Write = found[0].Writer, found[0].Write
		}
	}
}

// retry takes the transaction back to its first command, once the server has rolled back.
func (s *Session) retry() error {
	cause := s.current.setback
	if hidden := s.current.hidden; hidden != nil {
		sql, args := hidden.EffectsQuery(nil)
		if row, err := s.server.Ask(sql, args...); row != nil || txn.FailsStatement(err) {
			return s.onFailure(&txn.Setback{Err: cause.Err, Kind: txn.Fatal}, txn.Failure{Kind: txn.Fatal})
		} else if err != nil {
			return err
		}
	}
	if s.current.cause, s.current.lost = cause, nil; !cause.Unlimited {
		s.tx.Reruns++
	}
	s.tell(explain.Event{Kind: explain.Replay, Cause: string(cause.Cause)})
	s.log.Excuse(cause.Rereads)
	s.rewind()
	pauses := s.tx.Reruns
	if s.engine.Config.Queue {
		pauses -= promptReruns
	}
	if pauses > 0 && cause.Kind != txn.Restart {
		return s.server.Sleep(rand.N(min(time.Millisecond<<min(pauses, 10), maxPause)))
	}
	return nil
}

func (s *Session) rewind() {
	s.out.discard()
	s.log.DropUnseen()
	s.log.Next, s.tx.Explicit, s.tx.Modes = s.log.First, s.current.explicit, s.current.modes
}

// withdrawAnswers follows the rollback of the whole transaction. The error takes the
// place of the first answer that is dropped.
func (s *Session) withdrawAnswers() {
	tx, log := &s.current, &s.log
	if log.Replaying() && tx.setback.Kind != txn.Fatal {
		tx.setback = cmp.Or(tx.cause, tx.setback)
	}
	if tx.lost = tx.setback.Err; log.Replaying() || !s.tx.Explicit {
		for _, c := range log.Commands[min(log.Next, log.Seen):log.Seen] {
			s.tx.Explicit = s.tx.Explicit || c.Ran && c.Statement.Kind == stmt.Begin
		}
		s.out.discard()
		log.DropUnseen()
		log.Next = log.Seen
	}
}

// report answers the command in hand with an error.
func (s *Session) report(e *pgconn.PgError) error {
	c := s.log.Current()
	if c.Op == replay.Sync && s.log.Next > s.log.Seen && s.log.Commands[s.log.Next-1].Simple {
		s.out.dropLastTag()
	}
	e = s.explainer.Attach(s.ctx, &s.current.verdict, e)
	s.out.held = wire.AppendError(s.out.held, wire.ErrorResponse, e)
	s.out.partial, s.log.PartlySeen, s.skipping = false, false, true
	if !s.inTransaction() {
		return nil
	}
	if c.Op == replay.Execute && c.Statement != nil && s.current.firstError {
		c.Ran, c.Digest = true, s.answer.digestOf(e)
	}
	s.noteFailure(e)
	if !s.tx.Explicit || c.Op == replay.Execute && s.resolveKnown(c) && c.Statement.Kind == stmt.Commit {
		return s.on(txn.Rollback)
	}
	return nil
}

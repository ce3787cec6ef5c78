package session

import (
	"cmp"
	"errors"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/attempt"
	"github.com/unskew/unskew/internal/contention"
	"github.com/unskew/unskew/internal/engine"
	"github.com/unskew/unskew/internal/explain"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/queue"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// transaction is one transaction as the caller sees it.
type transaction struct {
	opened time.Time
	// explicit and modes are as it was opened.
	explicit bool
	modes    stmt.Modes
	// record is set if a retry loop runs it. isRetry is set, until that is counted,
	// if the loop has run it before.
	record  *attempt.Record
	isRetry bool

	// setback is the one being dealt with. cause is why it last ran again, and is
	// reported if the replay differs.
	setback, cause *txn.Setback
	verdict        explain.Verdict
	// firstError is set unless the transaction had failed before that setback.
	firstError bool
	// lost is the answer to ROLLBACK TO, once its savepoints have gone.
	lost *pgconn.PgError
	// hidden is the SQL of the last run that may have had lasting effects.
	hidden replay.Hidden
	// noReturning is set once a hidden RETURNING may have caused an error.
	noReturning bool
	// owesRollback is set while the server is still in the run before, which saves a
	// round trip and keeps a pooler from giving the connection to someone else.
	owesRollback bool
	relock       relock
}

// run is one transaction on the server.
type run struct {
	mode mode.Run       // nil until BEGIN
	term *presence.Term // nil on a standby, and in observe mode
	// fenceColumns go at the end of its fence.
	fenceColumns string
	// fenced is set once it has its own. Without that, awaitsSnapshot is set until the
	// first answer.
	fenced, awaitsSnapshot bool
	// modesInDoubt is set until the server has confirmed its isolation level and READ ONLY.
	modesInDoubt bool
	// counted is set if the term counts it as committing, and changing if the schema watcher does.
	counted, changing bool
	// diverged is set if it was a replay, and gave another answer.
	diverged bool
	// ended is closed at the end of a run that holds locks for its own sake.
	ended chan struct{}
	// holdLimit is the timer of a run that holds advisory locks.
	holdLimit *time.Timer
	statement modeStatement
	undo      undo
}

func (r *run) isIn(m presence.Mode) bool { return r.term != nil && r.term.Mode == m }
func (r *run) isDoomed() bool            { return r.term != nil && r.term.Doomed() }

func (s *Session) inTransaction() bool { return s.tx.State() != txn.Idle }

func (s *Session) committedWithReads() bool {
	return s.tx.State() == txn.Reading || s.tx.State() == txn.ReadCertified
}

// open starts a transaction at the command in hand.
func (s *Session) open(explicit bool, modes stmt.Modes) error {
	s.release()
	if scope := s.planner.Scope(); scope != nil && scope.FixedByDefault {
		modes = stmt.Modes{Fixed: stmt.On}.Then(modes)
	}
	s.log.First, s.log.Unrepeatable = s.log.Next, false
	s.tx.Name, s.tx.Explicit, s.tx.Modes = givenName(s.ctx), explicit, modes
	s.current = transaction{opened: time.Now(), explicit: explicit, modes: modes}
	if record := attempt.FromContext(s.ctx); explicit && record != nil {
		// Every run that fails leaves hints, if only empty ones.
		s.tx.Hints, s.current.isRetry = record.Begin().(txn.Hints)
		s.current.record, s.tx.Looped = record, true
	}
	return s.on(txn.Start)
}

// end takes the caller's Commit or Rollback.
func (s *Session) end(event txn.Event) error {
	if event == txn.Commit && s.engine.Config.RunTwice && s.tx.Looped && !s.tx.Hints.Rehearsed {
		s.tx.Hints.Rehearsed = true
		return txn.NewSetback(txn.Fatal, telemetry.Housekeeping, "unskew_run_twice")
	}
	if event == txn.Commit && s.run.mode != nil && s.ctx.Err() != nil {
		return s.Interruption()
	}
	return s.on(event)
}

// noteFailure tells the retry loop what aborted the transaction.
func (s *Session) noteFailure(cause error) {
	if record := s.current.record; record != nil {
		record.Fail(cause)
		record.LeaveHints(s.tx.Hints)
	}
}

// noteRecovery follows a rollback to a savepoint. A conflict still counts, in case
// the caller goes on to fail because of it.
func (s *Session) noteRecovery() {
	var failure *pgconn.PgError
	if record := s.current.record; record != nil && (!errors.As(record.Failure(), &failure) || !pgerr.IsConflict(failure)) {
		record.Recover()
	}
}

func (s *Session) setInDoubt(inDoubt bool) {
	if record := s.current.record; record != nil {
		record.SetInDoubt(inDoubt)
	}
}

// endRun lets go of all that the run held in this process. how is EndCommitted, EndAborted or Settle.
func (s *Session) endRun(how txn.Action) {
	r, db, changedScope := s.run, s.db, s.tx.Traits.Has(stmt.ScopeChanges)
	if r.mode != nil {
		s.count(how)
		switch {
		case how == txn.Settle && r.term != nil && !s.server.Pooled:
			stranded := r
			s.engine.Settle(s.server.Info, r.term, func() { stranded.finish(db, mode.Unknown, changedScope) })
		case how == txn.Settle:
			r.finish(db, mode.Unknown, changedScope)
		case how == txn.EndCommitted:
			r.finish(db, mode.Committed, changedScope)
		default:
			r.finish(db, mode.Aborted, changedScope)
		}
	}
	outcome := queue.Failed
	if how == txn.EndCommitted {
		outcome = queue.Committed
	} else if r.diverged && s.current.cause == contention.ErrLateKey {
		outcome = queue.Diverged
	}
	if s.scheduler.EndRun(outcome); r.ended != nil {
		close(r.ended)
	}
	if r.holdLimit != nil {
		r.holdLimit.Stop()
	}
	s.planner.EndRun()
	s.judge.EndRun()
	s.run, s.tx.Run = run{}, txn.Run{Explicit: s.tx.Explicit}
}

func (r *run) finish(db *engine.Database, outcome mode.Outcome, changedScope bool) {
	if r.changing {
		db.Schema.EndChange(changedScope)
	}
	if r.mode.End(outcome); r.term != nil {
		r.term.Leave(r.counted)
	}
}

func (s *Session) count(how txn.Action) {
	tally := s.tx.Tally
	tally.Name, tally.Unknown, tally.Retry = cmp.Or(s.tx.Name, "(no statement)"), how == txn.Settle, s.current.isRetry
	if s.current.isRetry = false; how == txn.EndCommitted {
		tally.Latency, tally.Cause = time.Since(s.current.opened), ""
	} else {
		tally.GuardWrites, tally.Cause = 0, cmp.Or(tally.Cause, telemetry.Rollback)
	}
	switch {
	case s.tx.Reruns == 0:
	case how == txn.EndCommitted:
		tally.Replay = telemetry.ReplayCommitted
	case s.run.diverged:
		tally.Replay = telemetry.ReplayDiverged
	default:
		tally.Replay = telemetry.ReplayFailed
	}
	s.engine.Recorder.Ended(tally)
}

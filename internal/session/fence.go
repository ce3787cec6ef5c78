package session

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stale"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
	"github.com/unskew/unskew/internal/wire"
)

// Every run is covered by its term's fence: see package presence. It takes the fence
// itself, with its first statement, unless its session is busy and has kept one. A run
// that leans on its session's takes its own before whatever may drop that, and before
// its first savepoint, which could release one taken later.

// keptFence is a fence that the session holds across transactions.
type keptFence struct {
	// term is set while the session may hold its fence, and sure while it does.
	term *presence.Term
	sure bool
	// releasing is set while the answer to letting go is unread.
	releasing bool
	// unfit is set if the session has state that would be missed, should the server end it.
	unfit bool
	// streak counts the transactions that have followed one another closely.
	streak      int
	taken, used time.Time
	timer       *time.Timer
}

const (
	// A session keeps its fence after so many transactions with no longer pause than fenceIdle.
	fenceStreak = 16
	fenceIdle   = 300 * time.Millisecond
	// fenceAge bounds how long it keeps others out once its token has lapsed, and how long
	// a change to the server's default isolation level goes unnoticed.
	fenceAge = time.Second

	// dropsLocks may release the session's advisory locks.
	dropsLocks = stmt.Unrepeatable | stmt.UnknownEffects

	defaultLevelRose = "the default isolation level has risen"
	lowDefaultSQL    = "pg_catalog.starts_with(pg_catalog.current_setting('default_transaction_isolation'), 'read ')"
	// defaultLevelColumn catches a change that no statement made, as by a reload of the server's settings.
	defaultLevelColumn = ", (CASE WHEN " + lowDefaultSQL + " THEN NULL ELSE 'unskew: " + defaultLevelRose + "' END)::pg_catalog.int4"
)

func (s *Session) keepsFence() bool { return s.kept.sure && s.kept.term == s.run.term }

// addFence adds the run's own.
func (s *Session) addFence(mayWrite bool, failed func(*pgconn.PgError) error) {
	r := &s.run
	fence := backend.Statement{SQL: r.mode.Rules().Fence, Done: s.hooks.snapshotTaken, Failed: failed}
	switch r.fenced = true; {
	case r.term == nil:
	case s.tx.Snapshot >= txn.Switching && s.tx.Modes.Fixed == stmt.Unsaid:
		fence.SQL = r.term.Fence + defaultLevelColumn
	case s.tx.Snapshot < txn.Switching && mayWrite:
		fence.SQL, fence.Row = r.term.Fence+r.fenceColumns+stale.SnapshotColumn, s.judge.NoteFence
	default:
		fence.SQL = r.term.Fence + r.fenceColumns
	}
	s.server.Add(fence)
}

// canLean reports whether a run that begins with c needs no fence of its own yet.
func (s *Session) canLean(c *replay.Command) bool {
	return s.keepsFence() && c != nil && c.Plan != nil && !c.Traits.Has(stmt.Resumes) && s.run.fenceColumns == "" &&
		s.current.relock.held == nil && s.tx.Modes.Deferrable != stmt.On && s.tx.Hints.Upgrade == nil
}

// fenceStatement comes just before c joins the batch.
func (s *Session) fenceStatement(c *replay.Command) {
	// A writer on a fixed snapshot also needs what the fence tells of that.
	if s.tx.HasSnapshot() && !s.run.fenced && !s.tx.HasFailed() && (c.Traits.Has(dropsLocks) || c.Statement.Kind == stmt.Savepoint ||
		s.tx.Snapshot == txn.Fixed && c.Traits.Has(stmt.Writes|stmt.ExplicitLocks) ||
		s.tx.Snapshot == txn.Unmoved && c.Traits.Has(stmt.CatchesErrors|stmt.ExplicitLocks|stmt.SchemaChanges)) {
		s.addFence(!s.tx.ReadOnly, s.hooks.fenceFailed)
	}
	if c.Traits.Has(dropsLocks) {
		s.doubtFence(c.Traits.Has(stmt.SessionLocks))
	} else if shape := c.Statement.Shape; c.Statement.Kind == stmt.Setting && len(shape) > 6 && strings.EqualFold(shape[:6], "listen") {
		s.kept.unfit = true
	}
}

func (s *Session) doubtFence(forGood bool) {
	s.kept.sure, s.kept.streak, s.kept.unfit = false, 0, s.kept.unfit || forGood
}

func (s *Session) fenceFailed(e *pgconn.PgError) error {
	switch {
	case e.Code != pgerr.InvalidText:
		return s.scheduler.FenceFailed(e)
	case strings.Contains(e.Message, defaultLevelRose):
		s.server.FixedByDefault = true
		s.planner.ForgetScope()
		return txn.NewRestart("a change of default_transaction_isolation")
	case s.server.Standby:
		s.out.ready = wire.AppendError(s.out.ready, wire.ErrorResponse, errPromoted)
		return fmt.Errorf("the connection has ended: %w", errPromoted)
	}
	s.db.Presence.Lapsed(s.run.term)
	return txn.ErrModeChanged
}

// tendFence comes before a run's BEGIN, while the server is in no transaction.
func (s *Session) tendFence() error {
	k, term, now := &s.kept, s.run.term, s.current.opened
	if k.streak++; now.Sub(k.used) > fenceIdle {
		k.streak = 0
	}
	k.used = now
	scope := s.planner.Scope()
	wanted := k.streak >= fenceStreak && !k.unfit && (s.run.isIn(presence.Process) || s.run.isIn(presence.Locking)) && scope != nil && len(scope.Temporary) == 0
	if s.server.Status != wire.Idle {
		return nil
	}
	if wanted && s.keepsFence() && now.Sub(k.taken) >= fenceAge {
		k.taken, k.sure = now, false
		s.server.Add(backend.Statement{SQL: term.CheckSQL(lowDefaultSQL), Row: s.noteKept})
		if err := s.exchangeForFence(); err != nil {
			return err
		}
		wanted = k.sure
	}
	if wanted && s.keepsFence() {
		return nil
	}
	if k.term != nil {
		s.addRelease()
		if err := s.exchangeForFence(); err != nil || k.term != nil {
			return err
		}
	}
	if !wanted {
		return nil
	}
	k.term, k.taken = term, now
	s.watchFence()
	s.server.Add(backend.Statement{SQL: term.KeepSQL(lowDefaultSQL), Prepare: backend.Never, Row: s.noteKept})
	return s.exchangeForFence()
}

// noteKept leaves whatever has changed to the fences of the next runs.
func (s *Session) noteKept(row [][]byte) {
	if low := string(row[1]) == "t"; string(row[0]) != "t" || low == s.server.FixedByDefault {
		s.doubtFence(false)
	} else {
		s.kept.sure = true
	}
}

// exchangeForFence does without a kept fence if the server refuses one.
func (s *Session) exchangeForFence() error {
	err := s.server.Exchange()
	if e, ok := err.(*pgconn.PgError); ok {
		if s.doubtFence(e.Code != pgerr.Canceled); e.Code != pgerr.Canceled {
			return nil
		}
	}
	return err
}

func (s *Session) addRelease() {
	k := &s.kept
	s.server.Add(backend.Statement{SQL: k.term.ReleaseSQL(k.sure), Prepare: backend.Never, Done: func([]byte) { k.term = nil }})
	k.sure = false
}

func (s *Session) watchFence() {
	if s.kept.timer == nil {
		s.kept.timer = time.AfterFunc(fenceIdle, s.releaseIfIdle)
	} else {
		s.kept.timer.Reset(fenceIdle)
	}
}

func (s *Session) releaseIfIdle() {
	if s.ending.Load() {
		return
	}
	if !s.running.TryLock() {
		time.AfterFunc(fenceIdle, s.releaseIfIdle)
		return
	}
	defer s.leaveRunning()
	if s.kept.term != nil && s.broken == nil && !s.kept.releasing && (time.Since(s.kept.used) < fenceIdle || !s.startRelease()) {
		s.watchFence()
	}
}

func (s *Session) canRelease() bool {
	return s.kept.term != nil && !s.inTransaction() && !s.busy() && s.server.Status == wire.Idle && s.relay.unanswered == 0 && !s.relay.unsynced
}

// startRelease lets go of the fence, if nothing else is under way. The next Read takes the answer.
func (s *Session) startRelease() bool {
	if !s.canRelease() {
		return false
	}
	s.server.NewBatch()
	s.addRelease()
	s.kept.releasing = true
	if err := s.server.Send(wire.Sync); err != nil {
		s.abort(err)
	}
	return true
}

// finishRelease returns only a timeout, which does no harm.
func (s *Session) finishRelease() error {
	err := s.server.Receive()
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return err
	case err != nil:
		s.abort(err)
	case !s.server.Pending():
		if s.kept.releasing = false; s.server.Finish() != nil {
			s.abort(errors.New("unskew: the connection could not let go of its fence"))
		}
	}
	return nil
}

package session

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/control"
	"github.com/unskew/unskew/internal/mode/locking"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

const (
	// minHold is the least time for which a run may keep locks that it did not ask for.
	minHold       = 500 * time.Millisecond
	evictionPause = 100 * time.Millisecond
)

var errEvicted = txn.NewRestart("a wait by another transaction for locks that unskew took for this one")

// limitHold ends the run if the locks taken for its sake keep someone waiting for
// too long. Its goroutine may be the one that waits, on a second connection,
// which is a deadlock that the server cannot see.
func (s *Session) limitHold() {
	if s.server.Pooled {
		return // its server process is not known
	}
	db, ended := s.db, make(chan struct{})
	s.run.ended = ended
	pause := minHold + 4*s.tx.Hints.Duration
	go func() {
		for ; ; pause = evictionPause {
			select {
			case <-ended:
				return
			case <-time.After(pause):
			}
			if blocksOthers(db.Control, s.server.PID) && s.evict(ended) {
				return
			}
		}
	}()
}

// A run may idle for so long on advisory locks that someone is waiting for. One that has
// written has more to lose.
const idleHold, writerIdleHold = 200 * time.Millisecond, time.Second

// limitIdleHold is limitHold for locking mode.
func (s *Session) limitIdleHold() {
	if s.run.holdLimit != nil {
		return
	}
	ended := make(chan struct{})
	s.run.ended, s.run.holdLimit = ended, time.AfterFunc(idleHold, func() {
		for !s.holdsUpOthers(ended) || !s.evict(ended) {
			select {
			case <-ended:
				return
			case <-time.After(evictionPause):
			}
		}
	})
}

func (s *Session) holdsUpOthers(ended chan struct{}) (blocks bool) {
	if !s.running.TryLock() {
		return false
	}
	limit := idleHold
	if s.tx.Traits.Has(stmt.Writes | stmt.ExplicitLocks) {
		limit = writerIdleHold
	}
	idle := s.run.ended == ended && time.Since(s.lastRead) >= limit
	// Only its own connection knows its server process. After an error, that can be asked nothing.
	if idle && s.server.Pooled && !s.busy() && s.tx.State() == txn.Active {
		s.server.NewBatch()
		s.server.Add(backend.Statement{SQL: locking.BlocksOthersSQL("pg_catalog.pg_backend_pid()"), Prepare: backend.Never, Row: func([][]byte) { blocks = true }})
		if err := s.server.Exchange(); txn.FailsStatement(err) {
			blocks = true // the error has cost it its transaction
		} else if err != nil {
			s.abort(err)
		}
	}
	db, info := s.db, s.server.Info
	s.leaveRunning()
	return blocks || idle && !info.Pooled && givesRow(db.Control, locking.BlocksOthersSQL(fmt.Sprint(info.PID)))
}

func blocksOthers(conn *control.Conn, pid uint32) bool {
	return givesRow(conn, fmt.Sprintf("SELECT pid FROM pg_catalog.pg_locks WHERE NOT granted AND %d = ANY (pg_catalog.pg_blocking_pids(pid)) LIMIT 1", pid))
}

func givesRow(conn *control.Conn, sql string) (gives bool) {
	_ = conn.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		value, err := control.Value(ctx, pg, sql)
		gives = value != ""
		return err
	})
	return gives
}

// evict reports false if the session is at work, and so not waiting for anyone else.
func (s *Session) evict(ended chan struct{}) bool {
	if !s.running.TryLock() {
		return false
	}
	defer s.leaveRunning()
	// Rows that the caller has yet to read stand between us and the server.
	for s.run.ended == ended && s.server.Pending() && !s.answer.copying {
		if err := s.step(); err != nil {
			s.abort(err)
		}
	}
	if s.run.ended != ended || s.tx.State() == txn.Aborted {
		return true
	}
	if s.server.Pending() {
		return false
	}
	if err := s.on(txn.Evict); err != nil {
		s.abort(err)
	}
	return true
}

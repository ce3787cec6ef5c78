package session

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/control"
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

func blocksOthers(conn *control.Conn, pid uint32) (blocks bool) {
	_ = conn.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		waiter, err := control.Value(ctx, pg, fmt.Sprintf(
			"SELECT pid FROM pg_catalog.pg_locks WHERE NOT granted AND %d = ANY (pg_catalog.pg_blocking_pids(pid)) LIMIT 1", pid))
		blocks = waiter != ""
		return err
	})
	return blocks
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

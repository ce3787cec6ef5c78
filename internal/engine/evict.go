package engine

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/control"
)

const (
	// minHold is the least time for which a run may keep locks that it did not ask for.
	minHold       = 500 * time.Millisecond
	evictionPause = 100 * time.Millisecond
)

var errEvicted = newConflict("a wait by another transaction for locks that unskew took for this one")

// boundHold ends the run if the locks taken for its sake keep someone waiting for
// too long. Its goroutine may be the one that waits, on a second connection,
// which is a deadlock that the server cannot see.
func (s *Session) boundHold() {
	if s.server.pooled {
		return // its server process is not known
	}
	db, released := s.db, make(chan struct{})
	s.tx.released = released
	pause := minHold + 4*s.tx.lessons.duration
	go func() {
		for ; ; pause = evictionPause {
			select {
			case <-released:
				return
			case <-time.After(pause):
			}
			if db.blocksOthers(s.pid) && s.evict(released) {
				return
			}
		}
	}()
}

func (db *database) blocksOthers(pid uint32) (blocks bool) {
	_ = db.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		waiter, err := control.Value(ctx, pg, fmt.Sprintf(
			"SELECT pid FROM pg_catalog.pg_locks WHERE NOT granted AND %d = ANY (pg_catalog.pg_blocking_pids(pid)) LIMIT 1", pid))
		blocks = waiter != ""
		return err
	})
	return blocks
}

// evict reports false if the session is at work, and so not waiting for anyone else.
func (s *Session) evict(released chan struct{}) bool {
	if !s.running.TryLock() {
		return false
	}
	defer s.leaveRunning()
	holds := func() bool { return s.broken == nil && s.tx != nil && s.tx.released == released }
	// Rows that the caller has yet to read stand between us and the server.
	for holds() && s.flight.airborne && !s.flight.copies {
		if err := s.step(); err != nil {
			s.abort(err)
		}
	}
	if !holds() {
		return true
	}
	if s.flight.airborne {
		return false
	}
	s.tx.evicted, s.tx.lessons.evicted = true, true
	s.newFlight().addOwn(asking, "ROLLBACK AND CHAIN")
	if err := s.exchange(); err != nil {
		s.abort(err)
	}
	return true
}

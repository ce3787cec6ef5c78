package session

import (
	"context"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/contention"
	"github.com/unskew/unskew/internal/engine"
	"github.com/unskew/unskew/internal/explain"
	"github.com/unskew/unskew/internal/mode/cluster"
	"github.com/unskew/unskew/internal/mode/locking"
	"github.com/unskew/unskew/internal/mode/process"
	"github.com/unskew/unskew/internal/planning"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stale"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// Session is one connection, as pgx sees it.
type Session struct {
	net.Conn // to the server

	inbox   inbox
	ending  atomic.Bool // pgx has said goodbye or closed the connection
	running sync.Mutex  // held by Read, and guards all that follows

	engine    *engine.Engine
	db        *engine.Database
	server    *backend.Conn
	planner   *planning.Planner
	scheduler *contention.Scheduler
	judge     *stale.Judge
	explainer explain.Explainer
	process   process.Setup
	locking   locking.Setup
	cluster   *cluster.Mode

	ctx      context.Context // of the request in hand
	lastRead time.Time       // while the run has a holdLimit
	broken   error
	released bool

	log         replay.Log
	arena       []byte // the messages that log points into
	requests    []byte // the part of arena not yet decoded
	skipping    bool   // after an error, until the next Sync
	backslashes bool   // standard_conforming_strings is off
	out         output
	answer      answer
	relay       relay
	relayed     relayedStatements
	kept        keptFence
	// hooks are methods as values, which are made once.
	hooks struct {
		snapshotTaken func([]byte)
		fenceFailed   func(*pgconn.PgError) error
	}

	// tx is what the parts know of the transaction, and current and run the rest.
	tx      txn.Txn
	current transaction
	run     run
}

// Read does the work that earlier writes asked for, until it has something to say.
func (s *Session) Read(p []byte) (int, error) {
	s.running.Lock()
	defer s.leaveRunning()
	n, err := s.read(p)
	if s.run.holdLimit != nil {
		s.lastRead = time.Now()
	}
	return n, err
}

func (s *Session) leaveRunning() {
	s.running.Unlock()
	if s.ending.Load() {
		s.releaseUnlessRunning()
	}
}

func (s *Session) read(p []byte) (n int, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			s.abort(fmt.Errorf("unskew: internal error: %v", cause))
			n, err = 0, s.broken
		}
	}()
	for !s.out.deliverable() {
		switch {
		case s.broken != nil:
			return 0, s.broken
		case s.ending.Load():
			return 0, io.ErrUnexpectedEOF
		case s.kept.releasing:
			if err := s.finishRelease(); err != nil {
				return 0, err
			}
		case !s.busy() && !s.collect():
			if s.startRelease() {
				continue
			}
			// Nothing is under way, so a timeout here does no harm.
			if err := s.listen(); err != nil {
				return 0, err
			}
		default:
			if err := s.step(); err != nil {
				s.abort(err)
			}
		}
	}
	return s.out.deliver(p), nil
}

func (s *Session) busy() bool {
	return s.server.Pending() || s.log.Next < len(s.log.Commands) || len(s.requests) > 0
}

func (s *Session) step() error {
	var err error
	switch {
	case s.server.Pending():
		err = s.receive()
	case s.log.Next < len(s.log.Commands):
		s.server.NewBatch()
		err = s.dispatch()
	default:
		err = s.takeRequests()
	}
	if txn.FailsStatement(err) {
		return s.fail(err)
	}
	return err
}

// abort gives the connection up. The server rolls back when pgx closes it.
func (s *Session) abort(cause error) {
	if s.broken != nil {
		return
	}
	s.broken = cause
	s.inbox.shut()
	if s.tx.State() != txn.Committing {
		s.tx.Tally.Cause = telemetry.Error
		s.noteFailure(cause)
	}
	_ = s.on(txn.Disconnect) // its actions cannot fail
}

// Close closes the connection. It may be called during a Read.
func (s *Session) Close() error {
	s.ending.Store(true)
	s.inbox.shut()
	err := s.Conn.Close()
	s.releaseUnlessRunning()
	return err
}

// releaseUnlessRunning leaves the job to a Read that is under way.
func (s *Session) releaseUnlessRunning() {
	if !s.running.TryLock() {
		return
	}
	defer s.running.Unlock()
	if !s.released {
		s.released = true
		s.abort(net.ErrClosed)
		s.db.Release(s.engine)
	}
}

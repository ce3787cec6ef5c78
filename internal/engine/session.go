package engine

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/queue"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/wire"
)

// Session is one connection, as pgx sees it.
type Session struct {
	net.Conn // to the server
	engine   *Engine
	db       *database
	server   server
	pid      uint32

	inbox   inbox
	link    link
	ending  atomic.Bool // pgx has said goodbye or closed the connection
	running sync.Mutex  // held by Read, and guards all that follows

	ctx      context.Context // of the request in hand
	broken   error
	released bool

	// work holds the open transaction's commands, then those still to run.
	work     []command
	next     int    // the command in hand
	seen     int    // the caller has the answers to all before this one
	arena    []byte // the messages that work points into
	requests []byte // the part of arena not yet decoded
	skipping bool   // after an error, until the next Sync

	out      output
	flight   flight
	relay    relay
	tx       *transaction
	spare    transaction // saves an allocation for each transaction
	ticket   queue.Ticket
	intended conflict.Footprint

	prepared    map[string]*prepared
	relayed     relayedStatements
	own         ownStatements
	backslashes bool // standard_conforming_strings is off

	role        uint32
	scope       *stmt.Scope    // nil when it may have changed
	lastScope   *stmt.Scope    // good enough for plans that only affect speed
	paths       *catalog.Basis // as they were when scope was read
	snapshot    catalog.Snapshot
	reader      catalogReader
	unknownName *analyzer.Plan
	args        []stmt.Datum
	types       *pgtype.Map             // for values in explanations
	armed       map[*analyzer.Plan]bool // the first statements whose keys need no arming
	// deniedPriority is set if the role may not call the functions that priority needs.
	deniedPriority bool
	// locksSession is set once the caller may have taken a session advisory lock.
	locksSession bool
}

func newSession(e *Engine, db *database, server server, conn *pgconn.HijackedConn) *Session {
	s := &Session{
		Conn: conn.Conn, engine: e, db: db, server: server, pid: conn.PID, role: server.role,
		link:        link{conn: conn.Conn, reader: wire.NewReader(conn.Conn), status: wire.Idle},
		prepared:    map[string]*prepared{},
		own:         ownStatements{lasting: !server.pooled, prefix: "unskew_" + strconv.FormatUint(uint64(rand.Uint32()), 36) + "_"},
		backslashes: conn.ParameterStatuses["standard_conforming_strings"] == "off",
	}
	s.inbox.copyChanged.L, s.reader.session = &s.inbox.mu, s
	return s
}

// Read does the work that earlier writes asked for, until it has something to say.
func (s *Session) Read(p []byte) (int, error) {
	s.running.Lock()
	defer s.leaveRunning()
	return s.read(p)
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
		case !s.busy() && !s.collect():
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
	return s.flight.airborne || s.next < len(s.work) || len(s.requests) > 0
}

func (s *Session) step() error {
	var err error
	switch {
	case s.flight.airborne:
		err = s.receive()
	case s.next < len(s.work):
		err = s.dispatch()
	default:
		err = s.takeRequests()
	}
	if failure, ok := err.(*pgconn.PgError); ok {
		return s.fail(failure)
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
	if tx := s.tx; tx != nil {
		if !tx.committing {
			tx.tally.cause = telemetry.Error
			tx.noteFailure(cause)
		}
		s.endTransaction(false)
	}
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
		s.db.release(s.engine)
	}
}

package driver

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/internal/session"
)

// connTracker follows which of a *sql.DB's connections are idle in its pool, so that
// one can give up its place on a full server. database/sql never offers a pooled
// connection to a request that has begun to dial, and tells a driver neither when
// a connection comes back nor who has it. The call stack shows the borrower.
type connTracker struct {
	queue *connQueue
	// wanted asks the next connection that comes back to close.
	wanted atomic.Bool
	// crowded is set once a place has been wanted.
	crowded atomic.Bool

	mu  sync.Mutex
	all []*trackedConn
}

type connState int

const (
	inUse connState = iota
	idle
	closed
)

// trackedConn is one connection.
type trackedConn struct {
	tracker *connTracker
	session *session.Session
	gone    <-chan struct{}

	mu       sync.Mutex
	state    connState
	borrower stack
	borrowed time.Time
}

const trackedKey = "unskew.conn"

func trackedConnOf(conn *pgx.Conn) *trackedConn {
	c, _ := conn.PgConn().CustomData()[trackedKey].(*trackedConn)
	return c
}

type stack [16]uintptr

func (s *stack) capture() { clear(s[runtime.Callers(3, s[:]):]) }

func (s stack) has(functions ...string) bool {
	for frames := runtime.CallersFrames(s[:]); ; {
		frame, more := frames.Next()
		if found := slices.Contains(functions, frame.Function); found || !more {
			return found
		}
	}
}

// releasesSoon reports whether the borrower gives the connection back when its statement
// or transaction ends. A *sql.Conn does not, and may rely on the session's state.
func (s stack) releasesSoon() bool {
	return s.has("database/sql.(*DB).exec", "database/sql.(*DB).query", "database/sql.(*DB).begin", "database/sql.(*Stmt).connStmt")
}

// background reports whether database/sql dials for no request in particular.
func (s stack) background() bool { return s.has("database/sql.(*DB).openNewConnection") }

func (t *connTracker) add(conn *pgx.Conn, borrower stack) {
	pg := conn.PgConn()
	c := &trackedConn{tracker: t, session: session.Of(pg), gone: pg.CleanupDone(), borrower: borrower}
	pg.CustomData()[trackedKey] = c
	t.mu.Lock()
	defer t.mu.Unlock()
	t.all = append(slices.DeleteFunc(t.all, (*trackedConn).ended), c)
}

func (t *connTracker) count() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.all = slices.DeleteFunc(t.all, (*trackedConn).ended)
	return len(t.all)
}

// closeIdle closes one idle connection, and reports whether there was one.
func (t *connTracker) closeIdle() bool {
	t.crowded.Store(true)
	t.mu.Lock()
	all := slices.Clone(t.all)
	t.mu.Unlock()
	return slices.ContainsFunc(all, func(c *trackedConn) bool { return !c.ended() && c.closeIfIdle() })
}

func (c *trackedConn) ended() bool {
	select {
	case <-c.gone:
		return true
	default:
		c.mu.Lock()
		defer c.mu.Unlock()
		return c.state == closed
	}
}

func (c *trackedConn) closeIfIdle() bool {
	c.mu.Lock()
	closing := c.state == idle && c.borrower.releasesSoon()
	if closing {
		c.state = closed
	}
	c.mu.Unlock()
	if closing {
		_ = c.session.Conn.Close()
		// Closing the last session waits for the control connection, which may be the caller.
		go func() { _ = c.session.Close() }()
	}
	return closing
}

// isBusy reports whether the connection will soon be borrowed again, on a server that has
// had room so far. Its borrower is then not worth the cost of finding out.
func (c *trackedConn) isBusy() bool {
	const soon = 50 * time.Millisecond
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	busy := now.Sub(c.borrowed) < soon && !c.tracker.crowded.Load()
	if !busy {
		c.borrowed = now
	}
	return busy
}

// markInUse is called when database/sql takes a connection from its pool. It
// reports false if that has given up its place.
func (c *trackedConn) markInUse(borrower stack) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state != closed {
		c.state, c.borrower = inUse, borrower
	}
	return c.state != closed
}

// finished is called when a statement has ended outside a transaction.
func (c *trackedConn) finished() {
	c.mu.Lock()
	if c.state == inUse {
		c.state = idle
	}
	c.mu.Unlock()
	if wanted := &c.tracker.wanted; wanted.Load() && wanted.Swap(false) && !c.closeIfIdle() {
		wanted.Store(true)
	}
	c.tracker.queue.noteReturn()
}

// admit calls connect, closing another connection for it if the server is full.
func (t *connTracker) admit(ctx context.Context, borrower stack, connect func() error) error {
	asked, first := false, true
	defer func() {
		if asked {
			t.wanted.Store(false)
		}
	}()
	var before int
	return t.queue.admit(ctx, connect, func() bool {
		if first {
			first, before = false, t.count()
			return false
		}
		if now := t.count(); now < before {
			before, asked = now, false
			t.wanted.Store(false)
			return true
		}
		// Requests that wait for a background dial get the connections that come back, but
		// those in line behind it do not.
		if (!borrower.background() || t.queue.waiting.Load() > 1) && !t.closeIdle() {
			asked = true
			t.wanted.Store(true)
		}
		return false
	})
}

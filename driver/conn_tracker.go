package driver

import (
	"context"
	sqldriver "database/sql/driver"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/internal/engine"
)

// loans follows which of a *sql.DB's connections are idle in its pool, so that
// one can give up its place on a full server. database/sql never offers a pooled
// connection to a request that has begun to dial, and tells a driver neither when
// a connection comes back nor who has it. The call stack shows the borrower.
type loans struct {
	crowd *crowd
	// wanted asks the next connection that comes back to close.
	wanted atomic.Bool

	mu  sync.Mutex
	all []*loan
}

type loanState int

const (
	lent loanState = iota
	idle
	closed
)

// loan is one connection.
type loan struct {
	loans   *loans
	session *engine.Session
	gone    <-chan struct{}

	mu       sync.Mutex
	state    loanState
	borrower stack
}

const loanKey = "unskew.loan"

func loanOf(conn *pgx.Conn) *loan {
	l, _ := conn.PgConn().CustomData()[loanKey].(*loan)
	return l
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

// brief reports whether the borrower gives the connection back when its statement
// or transaction ends. A *sql.Conn does not, and may rely on the session's state.
func (s stack) brief() bool {
	return s.has("database/sql.(*DB).exec", "database/sql.(*DB).query", "database/sql.(*DB).begin", "database/sql.(*Stmt).connStmt")
}

// background reports whether database/sql dials for no request in particular.
func (s stack) background() bool { return s.has("database/sql.(*DB).openNewConnection") }

func (ls *loans) add(conn *pgx.Conn, borrower stack) {
	pg := conn.PgConn()
	l := &loan{loans: ls, session: engine.SessionOf(pg), gone: pg.CleanupDone(), borrower: borrower}
	pg.CustomData()[loanKey] = l
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.all = append(slices.DeleteFunc(ls.all, (*loan).ended), l)
}

func (ls *loans) count() int {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.all = slices.DeleteFunc(ls.all, (*loan).ended)
	return len(ls.all)
}

// closeIdle closes one idle connection, and reports whether there was one.
func (ls *loans) closeIdle() bool {
	ls.mu.Lock()
	all := slices.Clone(ls.all)
	ls.mu.Unlock()
	return slices.ContainsFunc(all, func(l *loan) bool { return !l.ended() && l.closeIfIdle() })
}

func (l *loan) ended() bool {
	select {
	case <-l.gone:
		return true
	default:
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.state == closed
	}
}

func (l *loan) closeIfIdle() bool {
	l.mu.Lock()
	closing := l.state == idle && l.borrower.brief()
	if closing {
		l.state = closed
	}
	l.mu.Unlock()
	if closing {
		_ = l.session.Conn.Close()
		// Closing the last session waits for the control connection, which may be the caller.
		go func() { _ = l.session.Close() }()
	}
	return closing
}

// lend is called when database/sql takes a connection from its pool.
func lend(_ context.Context, conn *pgx.Conn) error {
	l := loanOf(conn)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.state == closed {
		return sqldriver.ErrBadConn
	}
	l.state = lent
	l.borrower.capture()
	return nil
}

// finished is called when a statement has ended outside a transaction.
func (l *loan) finished() {
	l.mu.Lock()
	if l.state == lent {
		l.state = idle
	}
	l.mu.Unlock()
	if wanted := &l.loans.wanted; wanted.Load() && wanted.Swap(false) && !l.closeIfIdle() {
		wanted.Store(true)
	}
	l.loans.crowd.noteReturn()
}

// admit calls connect, closing another connection for it if the server is full.
func (ls *loans) admit(ctx context.Context, borrower stack, connect func() error) error {
	asked, first := false, true
	defer func() {
		if asked {
			ls.wanted.Store(false)
		}
	}()
	var before int
	return ls.crowd.admit(ctx, connect, func() bool {
		if first {
			first, before = false, ls.count()
			return false
		}
		if now := ls.count(); now < before {
			before, asked = now, false
			ls.wanted.Store(false)
			return true
		}
		// Requests that wait for a background dial get the connections that come back, but
		// those in line behind it do not.
		if (!borrower.background() || ls.crowd.waiting.Load() > 1) && !ls.closeIdle() {
			asked = true
			ls.wanted.Store(true)
		}
		return false
	})
}

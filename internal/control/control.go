// Package control keeps the one connection that a process opens to a database
// for unskew's own work, outside the user's pool.
package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// IdentitySQL returns, as one text field, a name that is the same for all
// connections to one database of one running server, and for no others. The
// start time tells a standby or a clone from the primary whose identifier it shares.
const IdentitySQL = `SELECT pg_catalog.concat_ws('/',
	(SELECT system_identifier FROM pg_catalog.pg_control_system()),
	(SELECT oid FROM pg_catalog.pg_database WHERE datname OPERATOR(pg_catalog.=) pg_catalog.current_database()),
	pg_catalog.encode(pg_catalog.timestamptz_send(pg_catalog.pg_postmaster_start_time()), 'hex'),
	pg_catalog.pg_is_in_recovery())`

// workTimeout bounds one use. Callers' contexts are not used, because pgx closes
// a connection whose context is cancelled, and this one is shared.
const workTimeout = 60 * time.Second

// slotTimeout is how long a connection slot that has been given up may take to be free.
const slotTimeout = 200 * time.Millisecond

// Conn is a connection that is opened when needed, and again after a failure.
type Conn struct {
	identity string
	ctx      context.Context
	cancel   context.CancelFunc

	dialers *dialers

	open atomic.Bool // as of its last use

	mu   sync.Mutex
	conn *watchedConn
}

type dialers struct {
	mu   sync.Mutex
	list []routedDialer
}

type routedDialer struct {
	Dialer
	route Route
}

// New returns a Conn that connects only to the database with the given identity.
func New(identity string) *Conn {
	ctx, cancel := context.WithCancel(context.Background())
	return &Conn{identity: identity, ctx: ctx, cancel: cancel, dialers: new(dialers)}
}

// Twin returns another Conn that connects as c does.
func (c *Conn) Twin() *Conn {
	twin := New(c.identity)
	twin.dialers = c.dialers
	return twin
}

// AddDialer offers a way to connect, or updates its route. Each handle offers its
// own, since its credentials may not outlast it.
func (c *Conn) AddDialer(d Dialer, route Route) {
	c.dialers.mu.Lock()
	defer c.dialers.mu.Unlock()
	c.dialers.list = append(c.dialers.without(d), routedDialer{d, route})
}

// RemoveDialer undoes AddDialer.
func (c *Conn) RemoveDialer(d Dialer) {
	c.dialers.mu.Lock()
	defer c.dialers.mu.Unlock()
	c.dialers.list = c.dialers.without(d)
}

func (ds *dialers) without(d Dialer) []routedDialer {
	return slices.DeleteFunc(ds.list, func(w routedDialer) bool { return w.Dialer == d })
}

func (ds *dialers) newestFirst() []routedDialer {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	list := slices.Clone(ds.list)
	slices.Reverse(list)
	return list
}

// Do runs work with the connection to itself. If the connection turns out to
// have died or gone silent since its last use, work runs once more on a new one.
func (c *Conn) Do(work func(context.Context, *pgconn.PgConn) error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.doLocked(work, nil)
}

// Reserve sees that a new session has not taken the connection's place on a full
// server. If it has, closeSession is called to close it, and the result is the refusal.
func (c *Conn) Reserve(ctx context.Context, closeSession func()) error {
	for !c.mu.TryLock() {
		if c.open.Load() {
			return nil // work under way would have met a dead connection
		}
		if sleep(ctx, time.Millisecond); ctx.Err() != nil {
			return ctx.Err()
		}
	}
	asked, gone, done := make(chan error), make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		defer c.mu.Unlock()
		// Any other failure is for the work that needs the connection to report.
		_ = c.doLocked(func(ctx context.Context, pg *pgconn.PgConn) error { return pg.Ping(ctx) }, func(refusal error) {
			select {
			case asked <- refusal:
			case <-gone:
			}
		})
	}()
	defer close(gone)
	for refusal := error(nil); ; {
		select {
		case refusal = <-asked:
			closeSession()
		case <-done:
			return refusal
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (c *Conn) doLocked(work func(context.Context, *pgconn.PgConn) error, closeSession func(refusal error)) error {
	ctx, cancel := context.WithTimeout(c.ctx, workTimeout)
	defer cancel()
	run := func() error {
		defer func() { c.open.Store(!c.conn.pg.IsClosed()) }()
		return c.watched(ctx, c.conn, work)
	}
	if c.open.Load() {
		if err := run(); err == nil || c.open.Load() || errors.Is(err, errUnreachable) {
			return err
		}
	}
	if err := c.dialMakingRoom(ctx, closeSession, func(pg *pgconn.PgConn) error { return c.adopt(ctx, pg) }); err != nil {
		return fmt.Errorf("unskew: cannot open the control connection: %w", err)
	}
	c.open.Store(true)
	return run()
}

// dialMakingRoom is dial, closing a session if the server is full. closeSession may be nil.
func (c *Conn) dialMakingRoom(ctx context.Context, closeSession func(refusal error), accept func(*pgconn.PgConn) error) error {
	err := c.dial(ctx, accept)
	switch {
	case !IsFull(err):
		return err
	case closeSession != nil:
		closeSession(err)
	case !slices.ContainsFunc(c.dialers.newestFirst(), func(w routedDialer) bool { return w.MakeRoom(ctx) }):
		return err
	}
	for wait := 2 * time.Millisecond; IsFull(err) && wait < slotTimeout; wait *= 2 {
		sleep(ctx, wait)
		err = c.dial(ctx, accept)
	}
	return err
}

// dial tries the ways to connect until accept takes a connection.
func (c *Conn) dial(ctx context.Context, accept func(*pgconn.PgConn) error) error {
	err := errors.New("every handle is closed")
	var full error
	for _, w := range c.dialers.newestFirst() {
		var present *pgconn.Config
		if present, err = w.Config(ctx); err != nil {
			continue
		}
		for _, config := range w.route.configs(present, c.identity) {
			var pg *pgconn.PgConn
			if pg, err = pgconn.ConnectConfig(ctx, config); err == nil {
				if err = accept(pg); err == nil {
					return nil
				}
			}
			if IsFull(err) {
				full = err
				break
			} else if pgconn.Timeout(err) {
				break
			}
		}
	}
	return cmp.Or(full, err)
}

const (
	startedSQL = "pg_catalog.encode(pg_catalog.timestamptz_send(backend_start), 'hex')"
	adoptSQL   = IdentitySQL + ", pg_catalog.pg_backend_pid(), (SELECT " + startedSQL +
		" FROM pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid()))"
)

// adopt makes pg the connection, or closes it.
func (c *Conn) adopt(ctx context.Context, pg *pgconn.PgConn) error {
	l, err := newWatchedConn(ctx, pg)
	if err != nil {
		_ = pg.Close(ctx)
		return err
	}
	err = c.watched(ctx, l, func(ctx context.Context, pg *pgconn.PgConn) error {
		rows, err := Rows(ctx, pg, adoptSQL)
		if err != nil {
			return err
		}
		if string(rows[0][0]) != c.identity {
			return errWrongServer
		}
		if pid, started := string(rows[0][1]), rows[0][2]; pid == strconv.FormatUint(uint64(pg.PID()), 10) && started != nil {
			// Another role sees no start time.
			l.backend = fmt.Sprintf("pid = %s AND COALESCE(%s = '%s', usename <> SESSION_USER)", pid, startedSQL, started)
		}
		return nil
	})
	if err != nil {
		_ = l.pg.Close(ctx)
		return err
	}
	c.conn = l
	return nil
}

// Close interrupts any work and closes the connection for good. It gives the
// server a moment to end the session, so that the locks are gone when it returns.
func (c *Conn) Close() {
	c.cancel()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn == nil {
		return
	}
	pg := c.conn.pg
	c.open.Store(false)
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if hijacked, err := pg.Hijack(); err == nil {
		deadline, _ := ctx.Deadline()
		_ = hijacked.Conn.SetDeadline(deadline)
		hijacked.Frontend.Send(&pgproto3.Terminate{})
		if hijacked.Frontend.Flush() == nil {
			_, _ = io.Copy(io.Discard, hijacked.Conn)
		}
		_ = hijacked.Conn.Close()
		return
	}
	_ = pg.Close(ctx)
	select {
	case <-pg.CleanupDone():
	case <-ctx.Done():
	}
}

// Value runs sql and returns the first field of its first row, or "".
func Value(ctx context.Context, pg *pgconn.PgConn, sql string) (string, error) {
	result := pg.ExecParams(ctx, sql, nil, nil, nil, nil).Read()
	if result.Err != nil || len(result.Rows) == 0 {
		return "", result.Err
	}
	return string(result.Rows[0][0]), nil
}

// Rows runs sql, which may be several statements, and returns the rows of the last.
func Rows(ctx context.Context, pg *pgconn.PgConn, sql string) ([][][]byte, error) {
	results, err := pg.Exec(ctx, sql).ReadAll()
	if err != nil || len(results) == 0 {
		return nil, err
	}
	return results[len(results)-1].Rows, nil
}

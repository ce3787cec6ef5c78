// Package control keeps the one connection that a process opens to a database
// for unskew's own work, outside the user's pool.
package control

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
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

// Dialer opens connections to a database.
type Dialer interface {
	Dial(ctx context.Context) (*pgconn.PgConn, error)
}

// Conn is a connection that is opened when needed, and again after a failure.
type Conn struct {
	identity string
	ctx      context.Context
	cancel   context.CancelFunc

	dialers *dialers

	mu sync.Mutex
	pg *pgconn.PgConn
}

type dialers struct {
	mu   sync.Mutex
	list []Dialer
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

// AddDialer offers a way to connect. Each handle offers its own, since its
// credentials may not outlast it.
func (c *Conn) AddDialer(d Dialer) {
	c.dialers.mu.Lock()
	defer c.dialers.mu.Unlock()
	c.dialers.list = append(c.dialers.list, d)
}

// RemoveDialer undoes one AddDialer.
func (c *Conn) RemoveDialer(d Dialer) {
	c.dialers.mu.Lock()
	defer c.dialers.mu.Unlock()
	if i := slices.Index(c.dialers.list, d); i >= 0 {
		c.dialers.list = slices.Delete(c.dialers.list, i, i+1)
	}
}

// Do runs work with the connection to itself. If the connection turns out to
// have died since its last use, work runs once more on a new one.
func (c *Conn) Do(work func(context.Context, *pgconn.PgConn) error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	ctx, cancel := context.WithTimeout(c.ctx, workTimeout)
	defer cancel()
	if c.pg != nil && !c.pg.IsClosed() {
		if err := work(ctx, c.pg); err == nil || !c.pg.IsClosed() {
			return err
		}
	}
	if err := c.connectLocked(ctx); err != nil {
		return fmt.Errorf("unskew: cannot open the control connection: %w", err)
	}
	return work(ctx, c.pg)
}

func (c *Conn) connectLocked(ctx context.Context) error {
	c.dialers.mu.Lock()
	dialers := slices.Clone(c.dialers.list)
	c.dialers.mu.Unlock()
	err := errors.New("every handle is closed")
	for _, dialer := range slices.Backward(dialers) {
		var pg *pgconn.PgConn
		if pg, err = dialer.Dial(ctx); err != nil {
			continue
		}
		if err = c.setUp(ctx, pg); err == nil {
			c.pg = pg
			return nil
		}
		_ = pg.Close(ctx)
	}
	return err
}

func (c *Conn) setUp(ctx context.Context, pg *pgconn.PgConn) error {
	identity, err := Value(ctx, pg, IdentitySQL)
	if err != nil {
		return err
	}
	if identity != c.identity {
		return errors.New("it reached another server, or the server has restarted")
	}
	return nil
}

// Close interrupts any work and closes the connection for good. It gives the
// server a moment to end the session, so that the locks are gone when it returns.
func (c *Conn) Close() {
	c.cancel()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pg == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if hijacked, err := c.pg.Hijack(); err == nil {
		deadline, _ := ctx.Deadline()
		_ = hijacked.Conn.SetDeadline(deadline)
		hijacked.Frontend.Send(&pgproto3.Terminate{})
		if hijacked.Frontend.Flush() == nil {
			_, _ = io.Copy(io.Discard, hijacked.Conn)
		}
		_ = hijacked.Conn.Close()
		return
	}
	_ = c.pg.Close(ctx)
	select {
	case <-c.pg.CleanupDone():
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

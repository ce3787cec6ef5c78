package control

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// Long work and a dead link look alike from this end. So after quietLimit without
// a byte, a second connection asks the server which it is.
const (
	quietLimit   = 1500 * time.Millisecond
	probeTimeout = 2500 * time.Millisecond
)

var (
	errSilent      = errors.New("unskew: the control connection has gone silent")
	errUnreachable = fmt.Errorf("%w, and the server cannot be reached", errSilent)
)

// watchedConn is a connection that knows how long it has waited for the server.
type watchedConn struct {
	net.Conn
	pg *pgconn.PgConn
	// backend is a condition on pg_stat_activity that picks the server process. It
	// is empty while that is not known, as behind a pooler.
	backend string
	// waiting is when the Read or Write under way began, or nil.
	waiting atomic.Pointer[time.Time]
}

func newWatchedConn(ctx context.Context, pg *pgconn.PgConn) (*watchedConn, error) {
	if err := pg.SyncConn(ctx); err != nil {
		return nil, err
	}
	hijacked, err := pg.Hijack()
	if err != nil {
		return nil, err
	}
	l := &watchedConn{Conn: hijacked.Conn}
	hijacked.Conn = l
	if l.pg, err = pgconn.Construct(hijacked); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func (l *watchedConn) Read(p []byte) (int, error)  { return l.wait(l.Conn.Read, p) }
func (l *watchedConn) Write(p []byte) (int, error) { return l.wait(l.Conn.Write, p) }

func (l *watchedConn) wait(transfer func([]byte) (int, error), p []byte) (int, error) {
	now := time.Now()
	l.waiting.Store(&now)
	defer l.waiting.CompareAndSwap(&now, nil)
	return transfer(p)
}

// watched runs work, and closes the connection if it goes silent meanwhile.
func (c *Conn) watched(ctx context.Context, l *watchedConn, work func(context.Context, *pgconn.PgConn) error) error {
	watching, stop := context.WithCancel(ctx)
	defer stop()
	verdict, backend := make(chan error, 1), l.backend
	timer := time.AfterFunc(quietLimit, func() { verdict <- c.watch(watching, l, backend) })
	err := work(ctx, l.pg)
	if timer.Stop() {
		return err
	}
	stop()
	if silence := <-verdict; silence != nil {
		_ = l.pg.Close(ctx)
		if err != nil {
			return silence
		}
	}
	return err
}

func (c *Conn) watch(ctx context.Context, l *watchedConn, backend string) error {
	p := probe{conn: c, backend: backend}
	defer p.close()
	for ctx.Err() == nil {
		if since := l.waiting.Load(); since != nil && time.Since(*since) >= quietLimit {
			err := p.ask(ctx)
			if errors.Is(err, errUnreachable) {
				sleep(ctx, time.Until(since.Add(quietLimit+probeTimeout)))
			}
			if err != nil && ctx.Err() == nil && l.waiting.Load() == since {
				_ = l.Close()
				p.endBackend(ctx)
				return err
			}
			sleep(ctx, 400*time.Millisecond)
		}
		sleep(ctx, 100*time.Millisecond)
	}
	return nil
}

// probe is the second connection.
type probe struct {
	conn    *Conn
	backend string
	pg      *pgconn.PgConn
}

// ask returns nil if the server is at work, or will not say.
func (p *probe) ask(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	if p.pg == nil || p.pg.IsClosed() {
		err := p.conn.dialMakingRoom(ctx, nil, func(pg *pgconn.PgConn) error {
			p.pg = pg
			return nil
		})
		if refusal := new(pgconn.PgError); errors.As(err, &refusal) {
			return nil
		} else if err != nil {
			return errUnreachable
		}
	}
	// The second's grace is for an answer that is on its way.
	const recently = "pg_catalog.clock_timestamp() - interval '1 second'"
	atWork := p.backend + " AND (wait_event_type IS DISTINCT FROM 'Client' OR state_change > " + recently + ")"
	if p.backend == "" {
		atWork = "datname = pg_catalog.current_database() AND usename = SESSION_USER AND pid <> pg_catalog.pg_backend_pid() " +
			"AND state = 'active' AND wait_event_type IS DISTINCT FROM 'Client' AND xact_start < " + recently
	}
	rows, err := Rows(ctx, p.pg, IdentitySQL+", EXISTS (SELECT FROM pg_catalog.pg_stat_activity WHERE "+atWork+")")
	switch {
	case err != nil && p.pg.IsClosed() && p.backend != "": // a pooler may have queued both connections
		return errUnreachable
	case err == nil && string(rows[0][0]) == p.conn.identity && string(rows[0][1]) == "f":
		return errSilent
	}
	return nil
}

// endBackend frees the locks and the place of the silent server process. If it
// may not, the server's own timeouts must.
func (p *probe) endBackend(ctx context.Context) {
	if p.pg != nil && p.backend != "" {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 500*time.Millisecond)
		defer cancel()
		_, _ = Rows(ctx, p.pg, "SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_activity WHERE "+p.backend)
	}
}

func (p *probe) close() {
	if p.pg != nil {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = p.pg.Close(ctx)
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

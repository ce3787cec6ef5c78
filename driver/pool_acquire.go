package driver

import (
	"context"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/internal/session"
)

// Acquire returns a connection on which all work is protected. pgx does not tell a
// wrapper of the calls on it, so [Bypass] and [Named] do nothing there, and it stays
// protected after its release. A pool from [ProtectPool] sees every context.
func (p *Pool) Acquire(ctx context.Context) (*pgxpool.Conn, error) {
	l, err := p.acquire(ctx)
	if err != nil {
		return nil, err
	}
	l.session.Bind(context.Background())
	return l.conn, nil
}

// AcquireFunc calls f with a connection from [Pool.Acquire], and releases it.
func (p *Pool) AcquireFunc(ctx context.Context, f func(*pgxpool.Conn) error) error {
	conn, err := p.Acquire(ctx)
	if err != nil {
		return err
	}
	defer conn.Release()
	return f(conn)
}

// AcquireAllIdle is [Pool.Acquire] for each idle connection. It leaves out any that
// it cannot protect.
func (p *Pool) AcquireAllIdle(ctx context.Context) []*pgxpool.Conn {
	idle := p.pool.AcquireAllIdle(ctx)
	protected := idle[:0]
	for _, conn := range idle {
		attached, err := session.Attach(ctx, p.engine, conn.Conn().PgConn())
		if err != nil {
			conn.Release()
			continue
		}
		attached.Bind(context.Background())
		protected = append(protected, conn)
	}
	return protected
}

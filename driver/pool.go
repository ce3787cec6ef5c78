package driver

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/internal/engine"
	"github.com/unskew/unskew/internal/session"
)

// Pool is a *pgxpool.Pool whose transactions and statements are protected. Its
// methods behave as those of the same name on *pgxpool.Pool.
//
// Work sent through the wrapped pool itself is not protected. [ProtectPool] has no
// such gap, and needs no other type.
type Pool struct {
	pool   *pgxpool.Pool
	engine *engine.Engine
	queue  *connQueue
}

// WrapPool protects the work sent through the returned Pool. The connections stay
// pool's own, with its hooks, tracers and registered types, and closing pool
// releases everything. A pool from [ProtectPool] keeps its settings, and takes no options.
func WrapPool(pool *pgxpool.Pool, options ...Option) (*Pool, error) {
	if pool == nil {
		return nil, errors.New("unskew: the pool is nil")
	}
	config := pool.Config()
	queue := newConnQueue(func() int { return int(pool.Stat().TotalConns()) })
	if p := protectionOf(config.ConnConfig); p != nil {
		if len(options) > 0 {
			return nil, errProtected
		}
		return &Pool{pool: pool, engine: p.engine, queue: queue}, nil
	}
	if found := takeSettings(maps.Clone(config.ConnConfig.RuntimeParams)); len(found) > 0 {
		return nil, fmt.Errorf("unskew: the pool would send %s to the server; take it out of the DSN or PGOPTIONS and give WrapPool an option",
			strings.Join(slices.Sorted(maps.Keys(found)), ", "))
	}
	settings, err := configureWithoutHooks(nil, options)
	if err != nil {
		return nil, err
	}
	settings.SharedConnections = true
	return &Pool{pool: pool, engine: engine.NewUnowned(settings, &poolDialer{pool, config}), queue: queue}, nil
}

// poolDialer has the control connection opened as the pool would open one of its own.
type poolDialer struct {
	pool   *pgxpool.Pool
	config *pgxpool.Config
}

func (d *poolDialer) Config(ctx context.Context) (*pgconn.Config, error) {
	config := d.config.ConnConfig.Copy()
	if d.config.BeforeConnect != nil {
		if err := d.config.BeforeConnect(ctx, config); err != nil {
			return nil, err
		}
	}
	return session.ControlConfig(&config.Config), nil
}

func (d *poolDialer) MakeRoom(ctx context.Context) bool {
	idle := d.pool.AcquireAllIdle(ctx)
	if len(idle) == 0 {
		return false
	}
	for _, conn := range idle[1:] {
		conn.Release()
	}
	// Closing the last session waits for the control connection, which is the caller.
	go func() {
		_ = idle[0].Conn().Close(ctx)
		idle[0].Release()
	}()
	return true
}

// lease is a connection taken from the pool. All that is sent on it goes through
// the session until it is released.
type lease struct {
	conn    *pgxpool.Conn
	session *session.Session
	queue   *connQueue
}

func (p *Pool) acquire(ctx context.Context) (l *lease, err error) {
	err = p.queue.admit(ctx, func() error {
		l, err = p.lease(ctx)
		return err
	}, func() bool { return p.pool.Stat().IdleConns() > 0 })
	return l, err
}

func (p *Pool) lease(ctx context.Context) (*lease, error) {
	conn, err := p.pool.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	attached, err := session.Attach(ctx, p.engine, conn.Conn().PgConn())
	if err != nil {
		conn.Release()
		return nil, err
	}
	attached.Bind(ctx)
	return &lease{conn, attached, p.queue}, nil
}

// release may be called more than once, and on nil.
func (l *lease) release() {
	if l != nil && l.conn != nil {
		l.session.Unbind()
		l.conn.Release()
		l.conn = nil
		l.queue.noteReturn()
	}
}

// Exec runs a statement.
func (p *Pool) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	l, err := p.acquire(ctx)
	if err != nil {
		return pgconn.CommandTag{}, err
	}
	defer l.release()
	return l.conn.Exec(ctx, sql, args...)
}

// Query runs a query. The connection returns to the pool when the rows are closed.
func (p *Pool) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	l, err := p.acquire(ctx)
	if err != nil {
		return failedRows{err}, err
	}
	rows, err := l.conn.Query(ctx, sql, args...)
	if err != nil {
		l.release()
		return failedRows{err}, err
	}
	return &leasedRows{rows, l}, nil
}

// QueryRow runs a query for one row. The connection returns to the pool on Scan.
func (p *Pool) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	l, err := p.acquire(ctx)
	if err != nil {
		return failedRows{err}
	}
	return leasedRow{l.conn.QueryRow(ctx, sql, args...), l}
}

// SendBatch runs a batch, as one transaction unless it says otherwise.
func (p *Pool) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	l, err := p.acquire(ctx)
	if err != nil {
		return pgx.FailedBatchResults(batch, err)
	}
	results := l.conn.SendBatch(ctx, batch)
	if tx := results.Tx(); tx != nil {
		return &leasedResults{BatchResults: results, tx: newPoolTx(tx, l)}
	}
	return &leasedResults{BatchResults: results, lease: l}
}

// CopyFrom copies rows into a table.
func (p *Pool) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	l, err := p.acquire(ctx)
	if err != nil {
		return 0, err
	}
	defer l.release()
	return l.conn.CopyFrom(ctx, table, columns, rows)
}

// Begin starts a transaction.
func (p *Pool) Begin(ctx context.Context) (pgx.Tx, error) { return p.BeginTx(ctx, pgx.TxOptions{}) }

// BeginTx starts a transaction, which is protected whatever level it asks for.
func (p *Pool) BeginTx(ctx context.Context, options pgx.TxOptions) (pgx.Tx, error) {
	l, err := p.acquire(ctx)
	if err != nil {
		return nil, err
	}
	tx, err := l.conn.BeginTx(ctx, options)
	if err != nil {
		l.release()
		return nil, err
	}
	return newPoolTx(tx, l), nil
}

// Ping checks a connection.
func (p *Pool) Ping(ctx context.Context) error {
	return p.queue.admit(ctx, func() error { return p.pool.Ping(ctx) }, func() bool { return p.pool.Stat().IdleConns() > 0 })
}

// Stat returns the wrapped pool's statistics.
func (p *Pool) Stat() *pgxpool.Stat { return p.pool.Stat() }

// Config returns a copy of the wrapped pool's configuration. Wrapping has not changed it,
// so it does not protect another pool.
func (p *Pool) Config() *pgxpool.Config { return p.pool.Config() }

// Reset closes all connections, and leaves the pool open.
func (p *Pool) Reset() { p.pool.Reset() }

// Close closes the wrapped pool.
func (p *Pool) Close() { p.pool.Close() }

package faults

import (
	"context"
	"database/sql"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/retry"
)

// querier is what a handle and a transaction have in common, on either adapter.
type querier interface {
	exec(ctx context.Context, query string, args ...any) error
	number(ctx context.Context, query string, args ...any) (int, error)
	// firstRow reads one row and leaves the rest open.
	firstRow(ctx context.Context, query string) (closeRows func(), err error)
}

type transaction interface {
	querier
	commit(context.Context) error
	rollback()
}

type handle interface {
	querier
	begin(context.Context) (transaction, error)
	retry(context.Context, func(querier) error) error
	close()
}

// adapter opens a handle of at most size connections.
type adapter func(dsn string, size int, options ...driver.Option) (handle, error)

var adapters = map[string]adapter{"sql": openSQL, "pool": openPool}

func openSQL(dsn string, size int, options ...driver.Option) (handle, error) {
	connector, err := driver.NewConnector(dsn, options...)
	if err != nil {
		return nil, err
	}
	return newSQLHandle(sql.OpenDB(connector), size), nil
}

// openUnprotected is plain pgx at REPEATABLE READ, which shows each anomaly.
func openUnprotected(dsn string, size int, _ ...driver.Option) (handle, error) {
	db, err := sql.Open("pgx", dsn)
	if err != nil {
		return nil, err
	}
	return newSQLHandle(db, size), nil
}

type sqlQuerier struct {
	q interface {
		ExecContext(context.Context, string, ...any) (sql.Result, error)
		QueryContext(context.Context, string, ...any) (*sql.Rows, error)
		QueryRowContext(context.Context, string, ...any) *sql.Row
	}
}

func (s sqlQuerier) exec(ctx context.Context, query string, args ...any) error {
	_, err := s.q.ExecContext(ctx, query, args...)
	return err
}

func (s sqlQuerier) number(ctx context.Context, query string, args ...any) (n int, err error) {
	err = s.q.QueryRowContext(ctx, query, args...).Scan(&n)
	return n, err
}

func (s sqlQuerier) firstRow(ctx context.Context, query string) (func(), error) {
	rows, err := s.q.QueryContext(ctx, query)
	if err != nil {
		return nil, err
	}
	rows.Next()
	return func() { _ = rows.Close() }, rows.Err()
}

type sqlHandle struct {
	sqlQuerier
	db *sql.DB
}

func newSQLHandle(db *sql.DB, size int) sqlHandle {
	db.SetMaxOpenConns(size)
	db.SetMaxIdleConns(size)
	return sqlHandle{sqlQuerier{db}, db}
}

var repeatableRead = &sql.TxOptions{Isolation: sql.LevelRepeatableRead}

func (h sqlHandle) begin(ctx context.Context) (transaction, error) {
	tx, err := h.db.BeginTx(ctx, repeatableRead)
	return sqlTx{sqlQuerier{tx}, tx}, err
}

func (h sqlHandle) retry(ctx context.Context, fn func(querier) error) error {
	return retry.Tx(ctx, h.db, repeatableRead, func(tx *sql.Tx) error { return fn(sqlQuerier{tx}) })
}

func (h sqlHandle) close() { _ = h.db.Close() }

type sqlTx struct {
	sqlQuerier
	tx *sql.Tx
}

func (t sqlTx) commit(context.Context) error { return t.tx.Commit() }
func (t sqlTx) rollback()                    { _ = t.tx.Rollback() }

func openPool(dsn string, size int, options ...driver.Option) (handle, error) {
	config, err := pgxpool.ParseConfig(dsn)
	if err != nil {
		return nil, err
	}
	config.MaxConns = int32(size)
	raw, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return nil, err
	}
	pool, err := driver.WrapPool(raw, options...)
	if err != nil {
		raw.Close()
		return nil, err
	}
	return poolHandle{pgxQuerier{pool}, pool}, nil
}

type pgxQuerier struct {
	q interface {
		Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
		Query(context.Context, string, ...any) (pgx.Rows, error)
		QueryRow(context.Context, string, ...any) pgx.Row
	}
}

func (p pgxQuerier) exec(ctx context.Context, query string, args ...any) error {
	_, err := p.q.Exec(ctx, query, args...)
	return err
}

func (p pgxQuerier) number(ctx context.Context, query string, args ...any) (n int, err error) {
	err = p.q.QueryRow(ctx, query, args...).Scan(&n)
	return n, err
}

func (p pgxQuerier) firstRow(ctx context.Context, query string) (func(), error) {
	rows, err := p.q.Query(ctx, query)
	if err != nil {
		return nil, err
	}
	rows.Next()
	return rows.Close, rows.Err()
}

type poolHandle struct {
	pgxQuerier
	pool *driver.Pool
}

func (h poolHandle) begin(ctx context.Context) (transaction, error) {
	tx, err := h.pool.Begin(ctx)
	return poolTx{pgxQuerier{tx}, tx}, err
}

func (h poolHandle) retry(ctx context.Context, fn func(querier) error) error {
	return retry.PgxTx(ctx, h.pool, pgx.TxOptions{}, func(tx pgx.Tx) error { return fn(pgxQuerier{tx}) })
}

func (h poolHandle) close() { h.pool.Close() }

type poolTx struct {
	pgxQuerier
	tx pgx.Tx
}

func (t poolTx) commit(ctx context.Context) error { return t.tx.Commit(ctx) }
func (t poolTx) rollback()                        { _ = t.tx.Rollback(context.Background()) }

// style is one way to run work as a transaction.
type style func(ctx context.Context, h handle, work func(querier) error) error

var styles = map[string]style{
	"retry":      func(ctx context.Context, h handle, work func(querier) error) error { return h.retry(ctx, work) },
	"plain":      inTransaction,
	"autocommit": func(_ context.Context, h handle, work func(querier) error) error { return work(h) },
}

func inTransaction(ctx context.Context, h handle, work func(querier) error) error {
	tx, err := h.begin(ctx)
	if err != nil {
		return err
	}
	defer tx.rollback()
	if err := work(tx); err != nil {
		return err
	}
	return tx.commit(ctx)
}

package workload

import (
	"context"
	"database/sql"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// Querier is all that a workload needs of a transaction or a connection.
type Querier interface {
	Exec(ctx context.Context, sql string, args ...any) error
	// Int runs a query that returns one integer.
	Int(ctx context.Context, sql string, args ...any) (int64, error)
	// Row runs a query and scans its first row.
	Row(ctx context.Context, into []any, sql string, args ...any) error
}

// SQL adapts a *sql.Tx, *sql.Conn or *sql.DB.
type SQL struct {
	Target interface {
		ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
		QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
	}
}

func (q SQL) Exec(ctx context.Context, sql string, args ...any) error {
	_, err := q.Target.ExecContext(ctx, sql, args...)
	return err
}

func (q SQL) Int(ctx context.Context, sql string, args ...any) (n int64, err error) {
	err = q.Target.QueryRowContext(ctx, sql, args...).Scan(&n)
	return n, err
}

func (q SQL) Row(ctx context.Context, into []any, sql string, args ...any) error {
	return q.Target.QueryRowContext(ctx, sql, args...).Scan(into...)
}

// Pgx adapts a pgx transaction, connection or pool.
type Pgx struct {
	Target interface {
		Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
		QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
	}
}

func (q Pgx) Exec(ctx context.Context, sql string, args ...any) error {
	_, err := q.Target.Exec(ctx, sql, args...)
	return err
}

func (q Pgx) Int(ctx context.Context, sql string, args ...any) (n int64, err error) {
	err = q.Target.QueryRow(ctx, sql, args...).Scan(&n)
	return n, err
}

func (q Pgx) Row(ctx context.Context, into []any, sql string, args ...any) error {
	return q.Target.QueryRow(ctx, sql, args...).Scan(into...)
}

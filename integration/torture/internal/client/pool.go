package client

import (
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

type pgxRunner interface {
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	Query(context.Context, string, ...any) (pgx.Rows, error)
}

// pgxPool is a pool, wrapped or not.
type pgxPool interface {
	pgxRunner
	BeginTx(context.Context, pgx.TxOptions) (pgx.Tx, error)
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
	Close()
}

type poolHandle struct{ pgxPool }

func (h poolHandle) NewSession() Session { return &poolSession{pool: h.pgxPool} }

type poolSession struct {
	pool pgxPool
	tx   pgx.Tx
}

func (s *poolSession) Do(ctx context.Context, r Request) Reply {
	var err error
	switch tx := s.tx; {
	case r.Action == Begin:
		s.tx, err = s.pool.BeginTx(ctx, pgx.TxOptions{})
	case r.Action == BeginReadOnly:
		s.tx, err = s.pool.BeginTx(ctx, pgx.TxOptions{AccessMode: pgx.ReadOnly})
	case r.Action == Commit:
		s.tx, err = nil, tx.Commit(ctx)
	case r.Action == Rollback && tx != nil:
		s.tx, err = nil, tx.Rollback(ctx)
	case r.Action == Run && tx != nil:
		return runPgx(ctx, tx, r.Statement)
	case r.Action == Run:
		return runPgx(ctx, s.pool, r.Statement)
	}
	return ReplyTo(err)
}

func (s *poolSession) Batch(ctx context.Context, statements []Statement) ([]Reply, Reply) {
	var batch pgx.Batch
	replies := make([]Reply, len(statements))
	for i, statement := range statements {
		batch.Queue(statement.SQL, statement.values()...).Query(func(rows pgx.Rows) error {
			replies[i] = readPgx(rows)
			return rows.Err()
		})
	}
	return replies, ReplyTo(s.pool.SendBatch(ctx, &batch).Close())
}

func runPgx(ctx context.Context, runner pgxRunner, s Statement) Reply {
	if !s.Query {
		tag, err := runner.Exec(ctx, s.SQL, s.values()...)
		if err != nil {
			return ReplyTo(err)
		}
		return Reply{Count: tag.RowsAffected()}
	}
	rows, err := runner.Query(ctx, s.SQL, s.values()...)
	if err != nil {
		return ReplyTo(err)
	}
	return readPgx(rows)
}

func readPgx(rows pgx.Rows) Reply {
	lines, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (string, error) {
		values, err := row.Values()
		return formatRow(values), err
	})
	if err != nil {
		return ReplyTo(err)
	}
	return Reply{Rows: lines}
}

func formatRow(values []any) string {
	columns := make([]string, len(values))
	for i, value := range values {
		if columns[i] = Null; value != nil {
			columns[i] = fmt.Sprint(value)
		}
	}
	return strings.Join(columns, Separator)
}

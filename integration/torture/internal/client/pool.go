package client

import (
	"context"
	"database/sql"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/integration/internal/schedule"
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

type poolHandle struct {
	pgxPool
	// keepsLevel ignores the level that a transaction asks for.
	keepsLevel bool
}

func (h poolHandle) NewSession() schedule.Session { return &poolSession{pool: h} }

type poolSession struct {
	pool poolHandle
	tx   pgx.Tx
}

func (s *poolSession) Do(ctx context.Context, r schedule.Request) schedule.Reply {
	var err error
	switch tx := s.tx; {
	case r.Op == schedule.OpBegin:
		var options pgx.TxOptions
		if r.Options.ReadOnly {
			options.AccessMode = pgx.ReadOnly
		}
		if r.Options.Isolation == sql.LevelRepeatableRead && !s.pool.keepsLevel {
			options.IsoLevel = pgx.RepeatableRead
		}
		s.tx, err = s.pool.BeginTx(ctx, options)
	case r.Op == schedule.OpCommit:
		s.tx, err = nil, tx.Commit(ctx)
	case r.Op == schedule.OpRollback:
		s.tx, err = nil, tx.Rollback(ctx)
	case tx != nil:
		return run(ctx, tx, r)
	default:
		return run(ctx, s.pool, r)
	}
	return schedule.ErrorReply(err)
}

func (s *poolSession) Batch(ctx context.Context, statements []schedule.Request) ([]schedule.Reply, schedule.Reply) {
	var batch pgx.Batch
	replies := make([]schedule.Reply, len(statements))
	for i, statement := range statements {
		batch.Queue(statement.SQL, statement.Values()...).Query(func(rows pgx.Rows) error {
			if replies[i] = read(rows); statement.Op == schedule.OpExec {
				replies[i].Count = rows.CommandTag().RowsAffected()
			}
			return rows.Err()
		})
	}
	return replies, schedule.ErrorReply(s.pool.SendBatch(ctx, &batch).Close())
}

func run(ctx context.Context, runner pgxRunner, r schedule.Request) schedule.Reply {
	if r.Op == schedule.OpExec {
		tag, err := runner.Exec(ctx, r.SQL, r.Values()...)
		if err != nil {
			return schedule.ErrorReply(err)
		}
		return schedule.Reply{Count: tag.RowsAffected()}
	}
	rows, err := runner.Query(ctx, r.SQL, r.Values()...)
	if err != nil {
		return schedule.ErrorReply(err)
	}
	return read(rows)
}

func read(rows pgx.Rows) schedule.Reply {
	all, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) ([]string, error) {
		values, err := row.Values()
		return schedule.FormatRow(values), err
	})
	if err != nil {
		return schedule.ErrorReply(err)
	}
	return schedule.Reply{Rows: all}
}

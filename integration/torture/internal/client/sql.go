package client

import (
	"context"
	"database/sql"
)

type sqlRunner interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
}

type sqlHandle struct{ db *sql.DB }

func (h sqlHandle) NewSession() Session { return &sqlSession{db: h.db} }

func (h sqlHandle) Close() { _ = h.db.Close() }

type sqlSession struct {
	db *sql.DB
	tx *sql.Tx
}

func (s *sqlSession) Do(ctx context.Context, r Request) Reply {
	var err error
	switch tx := s.tx; {
	case r.Action == Begin, r.Action == BeginReadOnly:
		s.tx, err = s.db.BeginTx(ctx, &sql.TxOptions{ReadOnly: r.Action == BeginReadOnly})
	case r.Action == Commit:
		s.tx, err = nil, tx.Commit()
	case r.Action == Rollback && tx != nil:
		s.tx, err = nil, tx.Rollback()
	case r.Action == Run && tx != nil:
		return runSQL(ctx, tx, r.Statement)
	case r.Action == Run:
		return runSQL(ctx, s.db, r.Statement)
	}
	return ReplyTo(err)
}

func runSQL(ctx context.Context, runner sqlRunner, s Statement) (reply Reply) {
	var err error
	if s.Query {
		reply.Rows, err = querySQL(ctx, runner, s)
	} else {
		var result sql.Result
		if result, err = runner.ExecContext(ctx, s.SQL, s.values()...); err == nil {
			reply.Count, err = result.RowsAffected()
		}
	}
	if err != nil {
		return ReplyTo(err)
	}
	return reply
}

func querySQL(ctx context.Context, runner sqlRunner, s Statement) (lines []string, err error) {
	rows, err := runner.QueryContext(ctx, s.SQL, s.values()...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	names, err := rows.Columns()
	if err != nil {
		return nil, err
	}
	values, targets := make([]any, len(names)), make([]any, len(names))
	for i := range values {
		targets[i] = &values[i]
	}
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return nil, err
		}
		lines = append(lines, formatRow(values))
	}
	return lines, rows.Err()
}

package schedule

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
)

// DialSQL returns a dialer whose clients each open a database/sql handle of their
// own and keep one connection of it.
func DialSQL(driverName, dsn string) Dialer {
	return func(ctx context.Context) (Client, error) {
		db, err := sql.Open(driverName, dsn)
		if err != nil {
			return nil, err
		}
		conn, err := db.Conn(ctx)
		if err != nil {
			return nil, errors.Join(err, db.Close())
		}
		return &sqlClient{sqlSession{source: conn}, db, conn}, nil
	}
}

// SQLSession returns a session that takes a connection from db for each transaction.
func SQLSession(db *sql.DB) Session { return &sqlSession{source: db} }

type sqlSession struct {
	source interface {
		sqlTarget
		BeginTx(ctx context.Context, options *sql.TxOptions) (*sql.Tx, error)
	}
	tx *sql.Tx // nil outside OpBegin and its end
}

type sqlClient struct {
	sqlSession
	db   *sql.DB
	conn *sql.Conn
}

type sqlTarget interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

func (c *sqlSession) Do(ctx context.Context, request Request) Reply {
	var target sqlTarget = c.source
	if c.tx != nil {
		target = c.tx
	}
	switch request.Op {
	case OpBegin:
		var err error
		c.tx, err = c.source.BeginTx(ctx, &sql.TxOptions{Isolation: request.Options.Isolation, ReadOnly: request.Options.ReadOnly})
		return ErrorReply(err)
	case OpCommit:
		return ErrorReply(c.end((*sql.Tx).Commit))
	case OpRollback:
		return ErrorReply(c.end((*sql.Tx).Rollback))
	case OpExec:
		result, err := target.ExecContext(ctx, request.SQL, request.Values()...)
		if err != nil {
			return ErrorReply(err)
		}
		count, err := result.RowsAffected()
		if err != nil {
			return ErrorReply(err)
		}
		return Reply{Count: count}
	case OpQuery:
		rows, err := queryText(ctx, target, request)
		if err != nil {
			return ErrorReply(err)
		}
		return Reply{Rows: rows}
	}
	return ErrorReply(fmt.Errorf("unknown operation %q", request.Op))
}

func (c *sqlSession) end(how func(*sql.Tx) error) error {
	tx := c.tx
	if tx == nil {
		return sql.ErrTxDone
	}
	c.tx = nil
	return how(tx)
}

func queryText(ctx context.Context, target sqlTarget, request Request) ([][]string, error) {
	rows, err := target.QueryContext(ctx, request.SQL, request.Values()...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return nil, err
	}
	values := make([]any, len(columns))
	pointers := make([]any, len(columns))
	for i := range values {
		pointers[i] = &values[i]
	}
	all := [][]string{}
	for rows.Next() {
		if err := rows.Scan(pointers...); err != nil {
			return nil, err
		}
		all = append(all, FormatRow(values))
	}
	return all, rows.Err()
}

func (c *sqlClient) Close() error {
	if c.tx != nil {
		_ = c.tx.Rollback() // the connection closes next, which has the same effect
	}
	return errors.Join(c.conn.Close(), c.db.Close())
}

package retry

import (
	"context"
	"errors"
	"reflect"

	"github.com/jackc/pgx/v5"
)

// PgxDB begins pgx transactions. *driver.Pool and *pgxpool.Pool satisfy it.
type PgxDB interface {
	BeginTx(ctx context.Context, opts pgx.TxOptions) (pgx.Tx, error)
}

// PgxTx is [Tx] for a pgx pool.
func PgxTx(ctx context.Context, db PgxDB, opts pgx.TxOptions, fn func(pgx.Tx) error, options ...Option) error {
	if v := reflect.ValueOf(db); db == nil || v.Kind() == reflect.Pointer && v.IsNil() || db == (pgxJoined{}) {
		return errNilDB
	}
	if fn == nil {
		return errNilFunc
	}
	p, err := newPolicy(options)
	if err != nil {
		return err
	}
	if db, ok := db.(pgxJoined); ok {
		return fn(db.tx)
	}
	begin := func(ctx context.Context) (pgxTransaction, error) {
		tx, err := db.BeginTx(ctx, opts)
		return pgxTransaction{ctx, tx}, err
	}
	return loop(ctx, p, begin, func(t pgxTransaction) error { return fn(t.tx) })
}

// PgxValue is [Value] for a pgx pool.
func PgxValue[T any](ctx context.Context, db PgxDB, opts pgx.TxOptions, fn func(pgx.Tx) (T, error), options ...Option) (T, error) {
	return value(fn, func(fn func(pgx.Tx) error) error { return PgxTx(ctx, db, opts, fn, options...) })
}

// PgxJoin is [Join] for a pgx transaction.
func PgxJoin(tx pgx.Tx) PgxDB { return pgxJoined{tx} }

type pgxJoined struct{ tx pgx.Tx }

func (pgxJoined) BeginTx(context.Context, pgx.TxOptions) (pgx.Tx, error) {
	return nil, errors.New("retry: a joined transaction has already begun; use retry.PgxTx on it")
}

type pgxTransaction struct {
	ctx context.Context
	tx  pgx.Tx
}

func (t pgxTransaction) Commit() error   { return t.tx.Commit(t.ctx) }
func (t pgxTransaction) Rollback() error { return t.tx.Rollback(t.ctx) }

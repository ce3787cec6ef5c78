// Package retry runs a transaction again when it loses a conflict.
//
//	err := retry.Tx(ctx, db, nil, func(tx *sql.Tx) error { ... })
//
// The function may run many times, so it should change nothing outside the
// transaction. Use [Value] to get a result out of it, and [Join] to let a helper
// that calls [Tx] take part in its caller's transaction. [PgxTx], [PgxValue] and
// [PgxJoin] do the same for a pgx pool, and [Run] for a library with transactions
// of its own, such as GORM, sqlx, ent or bun.
//
// A transaction is retried after a serialization failure (40001) or a deadlock
// (40P01), from a statement or from COMMIT. With the unskew driver, the error
// that aborted the transaction decides, even if the function dropped or replaced
// it. With another driver, the function must return that error or wrap it with %w.
package retry

import (
	"context"
	"database/sql"
	"errors"
	"sync"
)

// DB begins transactions. *sql.DB and *sql.Conn satisfy it.
type DB interface {
	BeginTx(ctx context.Context, opts *sql.TxOptions) (*sql.Tx, error)
}

// Tx runs fn in a transaction and commits it, starting again after each conflict.
// If fn returns an error or panics, the transaction is rolled back. fn must not
// commit or roll back itself. opts may be nil.
//
// An error that is no conflict is returned as it is. When Tx gives up, or ctx
// ends between runs, the error wraps the last conflict. Unless the error is
// [ErrCommitUnknown], the transaction did not commit.
//
// By default the wait between runs doubles from 2 ms to 128 ms, and Tx gives up
// one minute after the first conflict.
func Tx(ctx context.Context, db DB, opts *sql.TxOptions, fn func(*sql.Tx) error, options ...Option) error {
	if db == nil || db == (*sql.DB)(nil) || db == (*sql.Conn)(nil) || db == (joined{}) {
		return errNilDB
	}
	if fn == nil {
		return errNilFunc
	}
	p, err := newPolicy(options)
	if err != nil {
		return err
	}
	switch db := db.(type) {
	case joined:
		return fn(db.tx)
	case *sql.Conn:
		if _, busy := busyConns.LoadOrStore(db, nil); busy {
			return errors.New("retry: this *sql.Conn is already in a transaction; nest with retry.Join")
		}
		defer busyConns.Delete(db)
	}
	begin := func(ctx context.Context) (*sql.Tx, error) { return db.BeginTx(ctx, opts) }
	return loop(ctx, p, begin, fn)
}

// Value is [Tx] for a function with a result. It returns the result of the run
// that committed, or the zero value and an error. Collect rows in a slice that
// fn declares and returns: one declared outside would keep those of failed runs.
func Value[T any](ctx context.Context, db DB, opts *sql.TxOptions, fn func(*sql.Tx) (T, error), options ...Option) (T, error) {
	return value(fn, func(fn func(*sql.Tx) error) error { return Tx(ctx, db, opts, fn, options...) })
}

func value[Tx, T any](fn func(Tx) (T, error), run func(func(Tx) error) error) (T, error) {
	var result, zero T
	if fn == nil {
		return zero, errNilFunc
	}
	err := run(func(tx Tx) (err error) {
		result, err = fn(tx)
		return err
	})
	if err != nil {
		return zero, err
	}
	return result, nil
}

// Join returns a DB on which [Tx] and [Value] run their function once, inside
// tx, and leave the commit, rollback and retry to the owner of tx. Their
// transaction options have no effect.
//
// Pass it to a helper that is called from a retried function. Given the *sql.DB,
// the helper would commit a transaction of its own on each of the caller's runs.
func Join(tx *sql.Tx) DB { return joined{tx} }

type joined struct{ tx *sql.Tx }

func (joined) BeginTx(context.Context, *sql.TxOptions) (*sql.Tx, error) {
	return nil, errors.New("retry: a joined transaction has already begun; use retry.Tx on it")
}

// busyConns holds each *sql.Conn that Tx is using. database/sql would allow a
// second transaction on one, whose COMMIT would commit half of the first.
var busyConns sync.Map

var (
	errNilDB   = errors.New("retry: the database handle is nil")
	errNilFunc = errors.New("retry: the function is nil")
)

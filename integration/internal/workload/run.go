package workload

import (
	"context"
	"database/sql"
	"errors"
	"sync"

	"github.com/unskew/unskew/retry"
)

// Runner commits one transaction, retrying it as needed.
type Runner func(ctx context.Context, txn Txn) error

// Retried returns a runner that goes through retry.Tx.
func Retried(db *sql.DB, opts *sql.TxOptions, options ...retry.Option) Runner {
	return func(ctx context.Context, txn Txn) error {
		return retry.Tx(ctx, db, opts, func(tx *sql.Tx) error { return txn(ctx, SQL{tx}) }, options...)
	}
}

// Run has each of clients goroutines commit each transactions, and stops at the
// first error. The clients are numbered from options.Client up.
func (w Workload) Run(ctx context.Context, run Runner, options Options, clients, each int) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var running sync.WaitGroup
	for range clients {
		generator := w.Generator(options)
		options.Client++
		running.Go(func() {
			for range each {
				if err := run(ctx, generator.Next()); err != nil && !errors.Is(err, ErrRolledBack) {
					stop(err)
					return
				}
			}
		})
	}
	running.Wait()
	return context.Cause(ctx)
}

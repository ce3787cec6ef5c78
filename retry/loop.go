package retry

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/attempt"
)

// transaction is all that the loop needs of any API's transaction.
type transaction interface {
	Commit() error
	Rollback() error
}

// loop runs fn in transactions from begin until one ends without a conflict.
func loop[T transaction](ctx context.Context, p policy, begin func(context.Context) (T, error), fn func(T) error) error {
	return repeat(ctx, p, func(ctx context.Context) run { return runOnce(ctx, begin, fn) })
}

// repeat calls once, which must begin its transaction with the context that it is given.
func repeat(ctx context.Context, p policy, once func(context.Context) run) error {
	record := new(attempt.Record)
	ctx = attempt.NewContext(ctx, record)
	var (
		delays   backoff.BackOff
		conflict error // what ended the previous run
	)
	for runs := 1; ; runs++ {
		record.Reset()
		result := once(ctx)
		if result.err == nil {
			return nil
		}
		again, err := result.judge(ctx, record)
		if !again {
			if conflict != nil && ctx.Err() != nil && errors.Is(err, ctx.Err()) && !errors.Is(err, ErrCommitUnknown) {
				return interrupted(err, conflict)
			}
			return err
		}
		conflict = err
		if delays == nil {
			delays = p.delays()
		}
		delay := delays.NextBackOff()
		if delay == backoff.Stop {
			return fmt.Errorf("%w after attempt %d: %w", errGaveUp, runs, conflict)
		}
		select {
		case <-time.After(delay):
		case <-ctx.Done():
			return interrupted(ctx.Err(), conflict)
		}
	}
}

func interrupted(cause, conflict error) error {
	return fmt.Errorf("retry: %w, while retrying after: %w", cause, conflict)
}

// run is how one run of the function ended.
type run struct {
	err        error
	fromCommit bool // err came from the Commit that followed the function
	endedEarly bool // the function, or a cancelled context, had ended the transaction
}

func runOnce[T transaction](ctx context.Context, begin func(context.Context) (T, error), fn func(T) error) run {
	tx, err := begin(ctx)
	if err != nil {
		return run{err: err}
	}
	// For a panic or runtime.Goexit. Otherwise the transaction has ended by then.
	defer func() { _ = tx.Rollback() }()

	if err = fn(tx); err == nil {
		// Asked here because the same error from Commit would leave the outcome in doubt.
		err = ctx.Err()
	}
	if err != nil {
		// A rollback fails only with its connection, which rolls back as well.
		return run{err: err, endedEarly: isTxDone(tx.Rollback())}
	}
	err = tx.Commit()
	return run{err: err, fromCommit: !isTxDone(err), endedEarly: isTxDone(err)}
}

// judge decides whether a failed run is to be repeated, and which error stands
// for it. The record of another driver's transaction is empty.
func (r run) judge(ctx context.Context, record *attempt.Record) (again bool, err error) {
	failure := record.Failure()
	switch {
	case errors.Is(r.err, ErrCommitUnknown), errors.Is(r.err, errGaveUp):
		return false, r.err // the last word of a nested loop
	case r.inDoubt(record):
		return false, fmt.Errorf("%w: %w", ErrCommitUnknown, r.err)
	case IsRetryable(failure):
		if IsRetryable(r.err) {
			return true, r.err
		}
		return true, failure
	case failure != nil && isAftermath(r.err):
		return false, failure
	case isTxDone(r.err) && ctx.Err() != nil:
		return false, ctx.Err() // database/sql rolled back by itself
	case r.endedEarly && ctx.Err() == nil:
		// It may have committed, so another run could do the work twice.
		return false, fmt.Errorf("retry: the function must not commit or roll back its transaction: %w", r.err)
	default:
		return failure == nil && IsRetryable(r.err), r.err
	}
}

func (r run) inDoubt(record *attempt.Record) bool {
	if record.InDoubt() {
		return true
	}
	if !r.fromCommit || provesRollback(r.err) {
		return false
	}
	// The session may have seen an answer that the caller stopped waiting for, so
	// its lack of doubt is not enough: something must show that nothing committed.
	return !record.Tracked() || record.Failure() == nil && !pgconn.SafeToRetry(r.err)
}

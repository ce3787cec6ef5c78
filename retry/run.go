package retry

import "context"

// Run is [Tx] for a library that has its own transactions, of type T.
//
// transact is the library's way to run one. It must begin a transaction with the
// context that it is given, and call its function once. Then it commits if that
// returned nil, and otherwise rolls back, and returns the error of either step.
// For GORM:
//
//	transact := func(ctx context.Context, fn func(*gorm.DB) error) error {
//		return db.WithContext(ctx).Transaction(fn)
//	}
//	err := retry.Run(ctx, transact, func(tx *gorm.DB) error { ... })
//
// An error that transact returns after fn has succeeded counts as the commit's.
// Only the outermost transaction can be retried: inside fn, nest by the library's means.
func Run[T any](ctx context.Context, transact func(context.Context, func(T) error) error, fn func(T) error, options ...Option) error {
	if transact == nil || fn == nil {
		return errNilFunc
	}
	p, err := newPolicy(options)
	if err != nil {
		return err
	}
	return repeat(ctx, p, func(ctx context.Context) run {
		committing := false
		err := transact(ctx, func(tx T) error {
			err := fn(tx)
			if err == nil {
				// Asked here because the same error from the commit would leave the outcome in doubt.
				err = ctx.Err()
			}
			committing = err == nil
			return err
		})
		return run{err: err, fromCommit: committing && !isTxDone(err), endedEarly: isTxDone(err)}
	})
}

package check

import (
	"context"
	"errors"
	"slices"
	"time"
)

// Shrink drops the statements of f's script and setup that it does not need. Each smaller
// setup takes a new database, so none is tried once the budget is spent.
func (s *Session) Shrink(ctx context.Context, f *Finding, budget time.Duration) (*Finding, error) {
	stillFails := func(in *Session, script []string) (bool, error) {
		smaller, err := in.judge(ctx, script, f.Changes, new(Tally))
		if smaller == nil || smaller.Question != f.Question {
			return false, unlessRejected(err)
		}
		f = smaller
		return true, nil
	}
	if _, err := minimize(f.Script, func(script []string) (bool, error) { return stillFails(s, script) }); err != nil {
		return f, err
	}
	deadline := time.Now().Add(budget)
	_, err := minimize(f.Setup, func(setup []string) (bool, error) {
		if !time.Now().Before(deadline) {
			return false, nil
		}
		rebuilt, err := s.checker.Open(ctx, 0, setup)
		if err != nil {
			return false, err
		}
		fails, err := stillFails(rebuilt, f.Script)
		return fails, errors.Join(err, rebuilt.Close(ctx))
	})
	return f, err
}

// minimize removes ever smaller runs of items, last first, while what is left fails.
func minimize[T any](items []T, fails func([]T) (bool, error)) ([]T, error) {
	for size := len(items) / 2; size > 0; size /= 2 {
		for end := len(items); end > 0; end -= size {
			rest := slices.Concat(items[:max(end-size, 0)], items[end:])
			if len(rest) == 0 {
				continue
			}
			if failed, err := fails(rest); err != nil {
				return nil, err
			} else if failed {
				items = rest
			}
		}
	}
	return items, nil
}

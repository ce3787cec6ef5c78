package retry

import (
	"errors"
	"fmt"
	"time"

	"github.com/cenkalti/backoff/v4"
)

const (
	defaultFirstDelay = 2 * time.Millisecond
	defaultMaxDelay   = 128 * time.Millisecond
	defaultMaxElapsed = time.Minute

	delayGrowth = 2
	delayJitter = 0.5
)

// Option changes how often and for how long a transaction is retried.
type Option func(*policy) error

type policy struct {
	maxAttempts int // 0: only maxElapsed bounds them
	firstDelay  time.Duration
	maxDelay    time.Duration
	maxElapsed  time.Duration
}

// WithMaxAttempts gives up after n runs, the first included. By default only
// time limits them.
func WithMaxAttempts(n int) Option {
	return func(p *policy) error {
		if n < 1 {
			return fmt.Errorf("retry: WithMaxAttempts(%d): need at least 1", n)
		}
		p.maxAttempts = n
		return nil
	}
}

// WithDelays sets the wait before the second run, and the longest that doubling
// makes it. Each wait is moved at random by up to half, in either direction, so
// that the losers of one conflict do not meet again.
func WithDelays(first, longest time.Duration) Option {
	return func(p *policy) error {
		if first <= 0 || longest < first {
			return fmt.Errorf("retry: WithDelays(%v, %v): need 0 < first <= longest", first, longest)
		}
		p.firstDelay, p.maxDelay = first, longest
		return nil
	}
}

// WithMaxElapsed starts no run later than d after the first conflict. It does
// not interrupt a run: a context deadline does that.
func WithMaxElapsed(d time.Duration) Option {
	return func(p *policy) error {
		if d <= 0 {
			return fmt.Errorf("retry: WithMaxElapsed(%v): need a positive duration", d)
		}
		p.maxElapsed = d
		return nil
	}
}

func newPolicy(options []Option) (policy, error) {
	p := policy{firstDelay: defaultFirstDelay, maxDelay: defaultMaxDelay, maxElapsed: defaultMaxElapsed}
	for _, option := range options {
		if option == nil {
			return p, errors.New("retry: an option is nil")
		}
		if err := option(&p); err != nil {
			return p, err
		}
	}
	return p, nil
}

// delays returns the waits for one transaction, and starts the clock on them.
func (p policy) delays() backoff.BackOff {
	delays := backoff.NewExponentialBackOff(
		backoff.WithInitialInterval(p.firstDelay),
		backoff.WithMaxInterval(p.maxDelay),
		backoff.WithMaxElapsedTime(p.maxElapsed),
		backoff.WithMultiplier(delayGrowth),
		backoff.WithRandomizationFactor(delayJitter),
	)
	if p.maxAttempts == 0 {
		return delays
	}
	return backoff.WithMaxRetries(delays, uint64(p.maxAttempts-1))
}

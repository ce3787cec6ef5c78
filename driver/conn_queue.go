package driver

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/unskew/unskew/internal/control"
)

const (
	// fullTimeout is how long requests wait while no connection comes back.
	fullTimeout = 5 * time.Second
	// emptyTimeout applies to a handle that has no connection to wait for.
	emptyTimeout = time.Second
	// redialPause spaces the attempts that the server is likely to refuse, and log.
	redialPause = 200 * time.Millisecond
)

// connQueue lines up a handle's requests while the server allows no more connections.
// The control connection has a place that the pool may have counted on.
type connQueue struct {
	turn     chan struct{} // held by the first in line
	returned chan struct{}
	waiting  atomic.Int32
	progress atomic.Pointer[time.Time]
	refusal  atomic.Pointer[error]
	sessions func() int
}

func newConnQueue(sessions func() int) *connQueue {
	return &connQueue{turn: make(chan struct{}, 1), returned: make(chan struct{}, 1), sessions: sessions}
}

// noteReturn says that a connection has come back to the pool, or closed.
func (q *connQueue) noteReturn() {
	if q.waiting.Load() > 0 {
		now := time.Now()
		q.progress.Store(&now)
		select {
		case q.returned <- struct{}{}:
		default:
		}
	}
}

// admit calls connect until the server no longer refuses it for a limit. ready
// reports whether an attempt is now likely to succeed.
func (q *connQueue) admit(ctx context.Context, connect func() error, ready func() bool) error {
	attempt := func() (full bool, _ error) {
		err := connect()
		if full = control.IsFull(err); full {
			refusal := err // a copy, so that only a refusal allocates
			q.refusal.Store(&refusal)
		}
		return full, err
	}
	if q.waiting.Load() == 0 {
		if full, err := attempt(); !full {
			return err
		}
	}
	start := time.Now()
	q.waiting.Add(1)
	defer q.waiting.Add(-1)
	select {
	case q.turn <- struct{}{}:
		defer func() { <-q.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	// The first pauses are short, as connections that start together count each other.
	for pause, last := 10*time.Millisecond, time.Now(); ; {
		if ready() || time.Since(last) >= pause {
			if full, err := attempt(); !full {
				return err
			}
			pause, last = min(pause+rand.N(2*pause), redialPause), time.Now()
			if q.timedOut(start) {
				return fmt.Errorf("unskew: no connection is free, and the limit must allow one more for the control connection: %w", *q.refusal.Load())
			}
		}
		select {
		case <-q.returned:
		case <-time.After(5 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (q *connQueue) timedOut(since time.Time) bool {
	if progress := q.progress.Load(); progress != nil && progress.After(since) {
		since = *progress
	}
	waited := time.Since(since)
	return waited > fullTimeout || waited > emptyTimeout && q.sessions() == 0
}

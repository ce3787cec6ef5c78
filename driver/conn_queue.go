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
	// crowdPatience is how long requests wait while no connection comes back.
	crowdPatience = 5 * time.Second
	// emptyPatience applies to a handle that has no connection to wait for.
	emptyPatience = time.Second
	// redialPause spaces the attempts that the server is likely to refuse, and log.
	redialPause = 200 * time.Millisecond
)

// crowd lines up a handle's requests while the server allows no more connections.
// The control connection has a place that the pool may have counted on.
type crowd struct {
	turn     chan struct{} // held by the first in line
	returned chan struct{}
	waiting  atomic.Int32
	progress atomic.Pointer[time.Time]
	refusal  atomic.Pointer[error]
	sessions func() int
}

func newCrowd(sessions func() int) *crowd {
	return &crowd{turn: make(chan struct{}, 1), returned: make(chan struct{}, 1), sessions: sessions}
}

// noteReturn says that a connection has come back to the pool, or closed.
func (c *crowd) noteReturn() {
	if c.waiting.Load() > 0 {
		now := time.Now()
		c.progress.Store(&now)
		select {
		case c.returned <- struct{}{}:
		default:
		}
	}
}

// admit calls connect until the server no longer refuses it for a limit. ready
// reports whether an attempt is now likely to succeed.
func (c *crowd) admit(ctx context.Context, connect func() error, ready func() bool) error {
	attempt := func() (full bool, _ error) {
		err := connect()
		if full = control.IsFull(err); full {
			refusal := err
			c.refusal.Store(&refusal)
		}
		return full, err
	}
	if c.waiting.Load() == 0 {
		if full, err := attempt(); !full {
			return err
		}
	}
	start := time.Now()
	c.waiting.Add(1)
	defer c.waiting.Add(-1)
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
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
			if c.hopeless(start) {
				return fmt.Errorf("unskew: no connection is free, and the limit must allow one more for the control connection: %w", *c.refusal.Load())
			}
		}
		select {
		case <-c.returned:
		case <-time.After(5 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (c *crowd) hopeless(since time.Time) bool {
	if progress := c.progress.Load(); progress != nil && progress.After(since) {
		since = *progress
	}
	waited := time.Since(since)
	return waited > crowdPatience || waited > emptyPatience && c.sessions() == 0
}

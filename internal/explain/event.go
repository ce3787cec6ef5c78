package explain

import (
	"context"
	"slices"
	"time"

	"github.com/unskew/unskew/conflict"
)

// The kinds of Event.
const (
	QueueWait = "queue_wait"
	LockWait  = "lock_wait"
	Replay    = "replay"
	Conflict  = "conflict"
)

// Event has the fields of driver.Event, which describes them.
type Event struct {
	Kind              string
	Transaction, Mode string
	Waited            time.Duration
	Cause             string
	Conflict          *conflict.Explanation
}

// conflictEvent leaves the values out, as traces travel further than errors do.
func conflictEvent(e conflict.Explanation) Event {
	e.Dependencies = slices.Clone(e.Dependencies)
	for i := range e.Dependencies {
		d := &e.Dependencies[i]
		d.From.Values, d.To.Values = "", ""
	}
	return Event{Kind: Conflict, Transaction: e.Transaction, Mode: e.Mode, Cause: e.Cause, Conflict: &e}
}

// Tell calls OnEvent, which must not be nil.
func (x *Explainer) Tell(ctx context.Context, e Event) {
	defer func() {
		if cause := recover(); cause != nil {
			x.Logger.Error("unskew's event hook panicked", "panic", cause)
		}
	}()
	x.OnEvent(ctx, e)
}

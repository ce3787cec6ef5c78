package driver

import (
	"context"
	"time"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/engine"
	"github.com/unskew/unskew/internal/explain"
)

// Event is something that has delayed or failed a transaction. It holds no
// arguments or literals, even with [WithExplainValues].
type Event struct {
	// Kind is one of the following, and more may be added:
	//
	//	"queue_wait"  it has waited for its turn in this process's queue
	//	"lock_wait"   it has waited for another's key locks, in locking mode
	//	"conflict"    it has lost a conflict, which a replay may yet hide
	//	"replay"      the driver is about to run its statements again
	Kind string
	// Transaction is its name (see [Named]), and Mode the unskew_mode in force.
	Transaction, Mode string
	// Waited is the length of a wait, which has just ended. For key locks it is that
	// of the round trip, which may also run the statement that needed them.
	Waited time.Duration
	// Cause is set for a conflict or a replay, as in [conflict.Explanation].
	Cause string
	// Conflict is set for a conflict.
	Conflict *conflict.Explanation
}

// WithEventHook has hook called for each [Event], after any hooks given before it. It
// runs inside the statement or commit concerned, with that call's context, so it must
// be quick and must not use that transaction. The module
// github.com/unskew/unskew/metrics/otel has one for OpenTelemetry.
func WithEventHook(hook func(context.Context, Event)) Option {
	return setting(func(c *engine.Config) {
		if hook == nil {
			return
		}
		earlier := c.OnEvent
		c.OnEvent = func(ctx context.Context, e explain.Event) {
			if earlier != nil {
				earlier(ctx, e)
			}
			hook(ctx, Event(e))
		}
	})
}

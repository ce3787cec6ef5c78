// Package attempt carries what one run of a retried closure learnt to the
// retry loop and to the next run. It travels in the context, which is all that
// database/sql lets through.
package attempt

import (
	"context"
	"sync"
	"sync/atomic"
)

// Record is shared by the runs of one closure. It is safe for concurrent use.
type Record struct {
	begun, inDoubt atomic.Bool

	mu      sync.Mutex
	failure error
	hints   any
}

type contextKey struct{}

// NewContext returns a context that reports to r the transaction begun with it.
func NewContext(ctx context.Context, r *Record) context.Context {
	return context.WithValue(ctx, contextKey{}, r)
}

// FromContext returns the Record in ctx, or nil.
func FromContext(ctx context.Context) *Record {
	r, _ := ctx.Value(contextKey{}).(*Record)
	return r
}

// Reset forgets the last run, but not its hints.
func (r *Record) Reset() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failure = nil
	r.begun.Store(false)
	r.inDoubt.Store(false)
}

// Begin notes that a session runs this transaction, and returns the hints
// that it left after the previous run.
func (r *Record) Begin() any {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.begun.Store(true)
	return r.hints
}

// Tracked reports whether a session ran the transaction. If not, the handle
// belongs to another driver, and Failure and InDoubt say nothing.
func (r *Record) Tracked() bool { return r.begun.Load() }

// LeaveHints leaves the session's hints for the next run.
func (r *Record) LeaveHints(hints any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.hints = hints
}

// Fail notes the error that left the transaction aborted. Later errors, which
// only follow from it, are ignored.
func (r *Record) Fail(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.failure == nil {
		r.failure = err
	}
}

// Recover forgets the failure, after a rollback to a savepoint.
func (r *Record) Recover() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failure = nil
}

// Failure returns the error that aborted the transaction, or nil.
func (r *Record) Failure() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.failure
}

// SetInDoubt is called with true before COMMIT is sent, and with false once the
// server has said how it ended.
func (r *Record) SetInDoubt(inDoubt bool) { r.inDoubt.Store(inDoubt) }

// InDoubt reports whether COMMIT was sent and never answered.
func (r *Record) InDoubt() bool { return r.inDoubt.Load() }

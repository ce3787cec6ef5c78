package presence

import (
	"sync"
	"sync/atomic"
	"time"
)

// Term is one unbroken stay of this process in one mode.
type Term struct {
	Mode Mode
	// Fence is the query that a transaction runs first, and takes further columns. If it
	// fails with SQLSTATE 22P02, the term has ended and the transaction must start again.
	Fence string

	fence, token lock
	edition      atomic.Pointer[Edition]

	mu         sync.Mutex
	open       int
	committing int
	ended      time.Time
	doomed     bool
	used       bool // since wasUsed was last called
}

func (t *Term) admit() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ended.IsZero() {
		t.open, t.used = t.open+1, true
	}
	return t.ended.IsZero()
}

func (t *Term) wasUsed() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	used := t.used || t.open > 0
	t.used = false
	return used
}

// Leave is called when a transaction has ended, with what BeginCommit returned.
func (t *Term) Leave(wasCommitting bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open--; wasCommitting {
		t.committing--
	}
}

// Busy reports whether more than a few transactions are open.
func (t *Term) Busy() bool {
	_, open := t.state()
	return open > 3
}

// Doomed reports whether the term's transactions must fail.
func (t *Term) Doomed() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.doomed
}

// BeginCommit reports whether COMMIT may be sent.
func (t *Term) BeginCommit() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.doomed {
		t.committing++
	}
	return !t.doomed
}

// end stops admitting transactions.
func (t *Term) end() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ended.IsZero() {
		t.ended = time.Now()
	}
}

func (t *Term) state() (ended bool, open int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return !t.ended.IsZero(), t.open
}

// doomAfter fails the transactions of a term that ended at least grace ago, and
// reports whether none of them can commit any more.
func (t *Term) doomAfter(grace time.Duration) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.doomed = t.doomed || t.open == 0 || time.Since(t.ended) >= grace
	return t.doomed && t.committing == 0
}

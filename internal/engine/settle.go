package engine

import (
	"sync"
	"time"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/presence"
)

// strandedPatience is how long a COMMIT may take to reach the server.
const strandedPatience = 3 * time.Second

// Settle takes over a run whose COMMIT got no answer, and calls ended once the server has
// ended it. For a while it keeps the database's state, since a new one would take the run
// for another process's.
func (e *Engine) Settle(server backend.Info, term *presence.Term, ended func()) {
	db, since := acquireDatabase(e, server), time.Now()
	release := sync.OnceFunc(func() { db.Release(e) })
	limit := time.AfterFunc(2*strandedPatience, release)
	go func() {
		defer release()
		defer limit.Stop()
		for pause := 5 * time.Millisecond; ; pause = min(2*pause, time.Second) {
			if open, err := db.Presence.InTransaction(term, server.PID); err == nil && !open {
				ended()
				return
			}
			if time.Since(since) > strandedPatience {
				db.Presence.EndStranded(term, server.PID)
			}
			select {
			case <-time.After(pause):
			case <-db.Closed:
				return
			}
		}
	}()
}

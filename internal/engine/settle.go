package engine

import (
	"sync"
	"time"
)

// strandedPatience is how long a COMMIT may take to reach the server.
const strandedPatience = 3 * time.Second

// settleLater takes over a run whose COMMIT got no answer. For a while it keeps the
// database's state, since a new one would take the run for another process's.
func (s *Session) settleLater() {
	e, pid, r := s.engine, s.pid, s.tx.run
	db := acquireDatabase(e, s.server)
	release := sync.OnceFunc(func() { db.release(e) })
	limit := time.AfterFunc(2*strandedPatience, release)
	go func() {
		defer release()
		defer limit.Stop()
		db.settle(pid, r)
	}()
}

// settle waits until the server has ended the run. Taking it to have committed is
// safe whichever way it went.
func (db *database) settle(pid uint32, r run) {
	since := time.Now()
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		if open, err := db.presence.InTransaction(r.term, pid); err == nil && !open {
			db.finish(&r, true)
			return
		}
		if time.Since(since) > strandedPatience {
			db.presence.EndStranded(r.term, pid)
		}
		select {
		case <-time.After(pause):
		case <-db.closed:
			return
		}
	}
}

package locking

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/keylock"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/rowlock"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// A wait is either too brief for the server's deadlock detector, or watched from outside.

const (
	// These are for a run that is not watched: the least and the most if it holds something, and if it does not.
	briefWait, shortWait, firstWait = time.Millisecond, 500 * time.Millisecond, 900 * time.Millisecond
	// maxWait is when a waiter gives up.
	maxWait = 10 * time.Second
	// abandoned is how long a holder may idle in the way of others before they end its connection.
	abandoned = 5 * time.Second
	// longRun is a number of statements.
	longRun = 5
	// lookPause is the time between looks at a wait.
	lookPause = 150 * time.Millisecond
	// haste divides it for a while after a deadlock, as those seldom come alone.
	haste, hasteLasts = 8, time.Second
)

var (
	// breakDeadlockSQL gives a row if $1 waits for a key, or with $2 for someone who does. That is
	// true if it has been cancelled, since they wait for it in turn.
	breakDeadlockSQL = `WITH RECURSIVE blocker(pid) AS (SELECT $1::pg_catalog.int4 UNION
			SELECT pg_catalog.unnest(pg_catalog.pg_blocking_pids(pid)) FROM blocker)
		SELECT CASE WHEN EXISTS (SELECT FROM blocker WHERE $1 = ANY (pg_catalog.pg_blocking_pids(pid))) THEN pg_catalog.pg_cancel_backend($1) END
		FROM pg_catalog.pg_locks WHERE (pid = $1 OR $2 AND pid IN (TABLE blocker)) AND NOT granted AND ` + isOursSQL + " LIMIT 1"

	// endAbandonedSQL ends those who hold the locks $1, or hold up $2, and have long waited for their clients.
	endAbandonedSQL = fmt.Sprintf(`SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_activity
		WHERE datname = pg_catalog.current_database() AND wait_event_type = 'Client' AND state_change < pg_catalog.now() - interval '%d s'
		AND pid IN (SELECT pid FROM pg_catalog.pg_locks, pg_catalog.unnest($1::pg_catalog.int4[]) l
			WHERE granted AND %s AND objid::pg_catalog.int8 = pg_catalog.abs(l) AND (l > 0 OR mode = 'ExclusiveLock'))
		AND ($2::pg_catalog.int4 IS NULL OR pid = ANY (pg_catalog.pg_blocking_pids($2)))`, abandoned/time.Second, isOursSQL)
)

// limitWait returns how long the run may wait for locks.
func (r *run) limitWait(locks keylock.Set, holdsNothing bool) time.Duration {
	tx, wait := r.Tx, shortWait
	switch {
	case !tx.Looped && r.PID != 0:
		r.watchWait(locks, holdsNothing)
		return maxWait
	case holdsNothing:
		wait = firstWait
	case tx.Looped:
		// The less it has to lose, the sooner it starts again.
		if wait = briefWait * time.Duration(2+min(r.statements/2, 50)); r.committing {
			wait *= 4
		}
		wait = min(wait<<min(tx.Hints.Losses, 8), shortWait)
	}
	return wait - rand.N(wait/4) // so that only one side of a deadlock gives way
}

// addRowLock comes before the locks on the reads of a routine that changes one row by its key. Others take
// that row's lock first and its key's at their commit, and the opposite order would deadlock with them.
func (r *run) addRowLock(traits stmt.Traits, f conflict.Footprint) {
	if !traits.Has(stmt.RunsRoutine) || traits.Has(stmt.ExplicitLocks|stmt.SessionLocks|stmt.SchemaChanges|stmt.Defers) {
		return
	}
	var row *conflict.Access
	for i, write := range f.Writes {
		if write.Manner == conflict.Inserts {
			continue
		} else if row != nil {
			return // the order of several is the routine's to choose
		}
		row = &f.Writes[i]
	}
	// A row that may not exist yet would be locked by some first, and by others last.
	if row == nil || slices.ContainsFunc(f.Writes, func(w conflict.Access) bool { return w.Manner == conflict.Inserts && w.Table == row.Table }) {
		return
	}
	if cat := r.Schema.Peek(); r.MayLockRows(row.Table) && guard.IsOneRow(cat, *row) {
		if sql, args, ok := rowlock.Companion(cat, r.Schema.Scope(), *row, rowlock.NoKeyUpdate, false); ok {
			r.Server.Add(backend.Statement{SQL: sql, Args: args})
		}
	}
}

func (s *Shared) hasDeadlocks() bool {
	return time.Now().UnixNano()-s.deadlocked.Load() < int64(hasteLasts)
}

// watch looks at the waits of one batch.
type watch struct {
	timer *time.Timer
	// givesWay is set if the run is to lose a deadlock even while it waits for a row.
	givesWay bool

	mu                 sync.Mutex
	locks              keylock.Set
	stopped, cancelled bool
}

func (r *run) watchWait(locks keylock.Set, holdsNothing bool) {
	if w := r.watch; w != nil && !w.stopped {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.locks = slices.Concat(w.locks, locks)
		return
	}
	// In a deadlock, the first to look gives way. That should be one whose caller will not notice.
	// Most waits are of those that hold nothing, and are no deadlock.
	first, w, setup := lookPause/2, &watch{locks: locks, givesWay: r.Replay.CanReplay()}, r.Setup
	switch {
	case !w.givesWay, r.Replay.SawData() && !r.Tx.Traits.Has(writing): // the other is about to change what it has read
		first = 3 * lookPause
	case holdsNothing:
		first = 2 * lookPause
	case r.Replay.SawData():
		first = lookPause
	}
	if first += rand.N(lookPause / 2); r.Shared.hasDeadlocks() {
		first /= haste
	}
	r.watch, w.timer = w, time.AfterFunc(first, func() { w.run(setup) })
}

func (w *watch) run(s *Setup) {
	pid := stmt.Datum{Bytes: strconv.AppendUint(nil, uint64(s.PID), 10)}
	for start := time.Now(); !w.look(s, pid, time.Since(start) > abandoned/2); {
		pause := lookPause
		if s.Shared.hasDeadlocks() {
			pause /= haste
		}
		pause = min(max(pause, time.Since(start)/2), 2*lookPause)
		time.Sleep(pause + rand.N(pause))
	}
}

// look holds the session back meanwhile, so that a cancellation cannot hit its next batch.
func (w *watch) look(s *Setup, pid stmt.Datum, long bool) (done bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stopped {
		return true
	}
	rows, err := s.AskOutside(breakDeadlockSQL, pid, stmt.Datum{Bytes: strconv.AppendBool(nil, w.givesWay)})
	waits := len(rows) > 0
	if waits && long {
		_, _ = s.AskOutside(endAbandonedSQL, arrayOf(w.locks), pid)
	}
	done = waits && string(rows[0][0]) == "t"
	w.cancelled = w.cancelled || done || err != nil // it may have been, though the answer was lost
	return done
}

// stop comes once the server has answered. w may be nil.
func (w *watch) stop() {
	if w != nil && !w.stopped {
		w.timer.Stop()
		w.mu.Lock()
		defer w.mu.Unlock()
		w.stopped = true
	}
}

func (w *watch) wasCancelled() bool {
	w.stop()
	return w != nil && w.cancelled
}

// Cancelled is for a cancellation that has hit another statement than the wait it was meant for.
func (r *run) Cancelled() bool { return r.watch.wasCancelled() }

// waitFailed has the next run begin with all the locks that this one is known to need.
func (r *run) waitFailed(e *pgconn.PgError, locks keylock.Set, heldNothing bool, accesses []conflict.Access) error {
	watched := r.watch != nil && !r.watch.stopped
	cancelled := r.watch.wasCancelled() && e.Code == pgerr.Canceled
	if !cancelled && e.Code != pgerr.LockNotAvailable && e.Code != pgerr.Deadlock {
		return nil
	}
	if r.noteWait(); cancelled {
		r.Shared.deadlocked.Store(time.Now().UnixNano())
	}
	h := r.hints()
	// A long transaction has an order of its own, which its like keep to. And to hold the locks of
	// writes while it waits for their rows would only stop whoever has those from committing.
	wanted := locks
	if r.committing {
		wanted = nil
	}
	if h.first = nil; r.statements < longRun || r.Tx.Hints.Losses >= 3 || !r.Tx.Looped {
		h.first = r.bounded(slices.Concat(r.held, wanted))
	}
	if h.stuckSince.IsZero() {
		h.stuckSince = time.Now()
	}
	stuck := time.Since(h.stuckSince)
	if !watched && (stuck > abandoned/2 || !r.Tx.Looped && !heldNothing) {
		// A holder that is alive would have let go long since.
		_ = r.Server.Await(func() { _, _ = r.AskOutside(endAbandonedSQL, arrayOf(locks), stmt.Datum{}) })
	}
	setback := txn.NewSetback(txn.Conflict, telemetry.LockWait, "a wait for the locks of another transaction")
	switch setback.Reads = accesses; {
	case watched && e.Code == pgerr.LockNotAvailable, heldNothing && stuck > maxWait:
		setback.Kind, h.stuckSince = txn.Fatal, time.Time{}
	case heldNothing:
		setback.Kind = txn.Collision
	}
	return setback
}

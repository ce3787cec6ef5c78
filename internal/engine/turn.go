package engine

import (
	"encoding/binary"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/queue"
	"github.com/unskew/unskew/internal/stmt"
)

const (
	// lossesBeforeAlone is how often a transaction loses before it runs alone.
	lossesBeforeAlone = 3
	minAlone          = 200 * time.Millisecond
	maxAlone          = 5 * time.Second
)

// place is a transaction's standing in the queue.
type place struct {
	taken bool
	// kept is set while the transaction starts again without leaving.
	kept bool
	// global is set while the session may hold keys that the transaction does not yet.
	global bool
}

// errLateKey restarts a transaction that has met a key which it should have waited for.
var errLateKey = newConflict("concurrent update")

// queues reports whether waiting could do the transaction or anyone else any good.
// c is its first statement, if that is known.
func (s *Session) queues(c *command) bool {
	tx := s.tx
	if !s.engine.config.Queue || s.server.standby || tx.carry.held != nil { // those let in might wait for its locks
		return false
	}
	onlyReads := tx.modes.ReadOnly == stmt.On || !tx.explicit && c != nil && s.alone() && !c.traits.Has(stmt.Writes)
	return !onlyReads || tx.lessons.losses >= lossesBeforeAlone
}

func (s *Session) waitTurn(c *command) error {
	tx, q := s.tx, &s.db.queue
	if !tx.place.kept {
		if tx.place.taken || !s.queues(c) {
			return nil
		}
		mode := s.db.presence.Current()
		r := queue.Request{
			Retry: tx.lessons.losses > 0 || tx.lessons.keys != nil, Keys: tx.lessons.keys,
			Remote: mode == presence.Cluster || mode == presence.Native, Fragile: mode == presence.Cluster,
		}
		// Stopping this process does little while others go on, so that comes later.
		if losses := tx.lessons.losses; losses >= lossesBeforeAlone && !r.Remote || losses >= 4*lossesBeforeAlone {
			r.Alone = min(max(minAlone, 2*tx.lessons.duration), maxAlone)
		}
		if r.Name.Given = tx.name; c != nil && c.plan != nil {
			if r.Name.Statement = c.statement.Shape; q.Active() {
				r.First = s.intent(c)
			}
		}
		q.Enter(&s.ticket, r)
	}
	if tx.place.taken, tx.place.kept = true, false; !s.ticket.Ready() {
		defer func(start time.Time) { tx.tally.waited = time.Since(start) }(time.Now())
	}
	if !s.ticket.Wait(s.ctx) {
		return s.interruption()
	}
	return nil
}

// intent returns what c may touch, in memory that the next call reuses.
func (s *Session) intent(c *command) *conflict.Footprint {
	f := &s.intended
	f.Reads, f.Writes, f.Probes = f.Reads[:0], f.Writes[:0], f.Probes[:0]
	s.addIntent(f, c)
	return f
}

// addIntent counts a row lock as a write, since it conflicts like one.
func (s *Session) addIntent(f *conflict.Footprint, c *command) {
	reads := len(f.Reads)
	if s.footprintOf(f, c, stmt.Outcome{}); c.traits.Has(stmt.ExplicitLocks) {
		f.Writes = append(f.Writes, f.Reads[reads:]...)
	}
}

// isLate tells the queue of a statement that follows the snapshot, and reports
// whether the transaction must start again instead of sending it.
func (s *Session) isLate(c *command, mayRestart bool) bool {
	tx := s.tx
	if !tx.place.taken || !s.ticket.Watches() || c.plan == nil {
		return false
	}
	// A replay may come out differently, and one that only reads would not have failed.
	writes := c.basis != nil && c.traits.Has(stmt.Writes|stmt.ExplicitLocks)
	tx.place.kept = s.db.queue.Touch(&s.ticket, s.intent(c), func() bool {
		return mayRestart && (writes || tx.record != nil || !s.sawData()) && s.mayRerun(falseStart)
	})
	return tx.place.kept
}

func (s *Session) leaveQueue(committed bool) {
	tx := s.tx
	if !tx.place.taken || tx.place.kept {
		return
	}
	outcome := queue.Failed
	if committed {
		outcome = queue.Committed
	} else if tx.lost == errLateKey {
		outcome, tx.lessons.keys = queue.Diverged, s.ticket.Keys()
	}
	tx.place.taken = false
	s.db.queue.Leave(&s.ticket, outcome)
}

// Across processes, a key is an advisory lock. Waiting for it takes a snapshot, so
// the session waits in a transaction of its own, and hands the lock to the next.
const (
	queueClass      = "1970172752"
	maxGlobalKeys   = 4
	queueTimeoutSQL = "pg_catalog.set_config('lock_timeout', '500ms', true)"
	dropKeysSQL     = "SELECT CASE WHEN mode = 'ShareLock' THEN pg_catalog.pg_advisory_unlock_shared(" + queueClass + ", objid::pg_catalog.int4)" +
		" ELSE pg_catalog.pg_advisory_unlock(" + queueClass + ", objid::pg_catalog.int4) END FROM pg_catalog.pg_locks" +
		" WHERE locktype = 'advisory' AND pid = pg_catalog.pg_backend_pid() AND objsubid = 2 AND classid = " + queueClass
)

// globalSQL has the two statements for each number of keys and each set of shared ones.
var globalSQL = func() (all [maxGlobalKeys + 1][1 << maxGlobalKeys]struct{ wait, handOver string }) {
	for n := range all {
		for shared := range 1 << n {
			waits, handOvers := []string{queueTimeoutSQL}, []string(nil)
			for i := range n {
				call := "(" + queueClass + ", $" + strconv.Itoa(i+1) + ")"
				if shared>>i&1 == 1 {
					call = "_shared" + call
				}
				waits = append(waits, "pg_catalog.pg_advisory_lock"+call)
				handOvers = append(handOvers, "pg_catalog.pg_advisory_xact_lock"+call, "pg_catalog.pg_advisory_unlock"+call)
			}
			all[n][shared].wait, all[n][shared].handOver = "SELECT "+strings.Join(waits, ", "), "SELECT "+strings.Join(handOvers, ", ")
		}
	}
	return all
}()

// addGlobalWait follows a BEGIN that nothing else has followed yet.
func (s *Session) addGlobalWait() {
	tx := s.tx
	if !tx.place.taken || s.server.pooled || tx.lessons.impatient {
		return
	}
	var room [maxGlobalKeys]queue.Key
	keys := s.db.queue.Global(&s.ticket, room[:0])
	if keys = keys[:min(len(keys), maxGlobalKeys)]; len(keys) == 0 {
		return
	}
	args, shared := make([]stmt.Datum, len(keys)), 0
	for i, key := range keys {
		args[i] = stmt.Datum{Bytes: binary.BigEndian.AppendUint32(nil, uint32(key.Hash)), Type: pgtype.Int4OID, Binary: true}
		if !key.Exclusive {
			shared |= 1 << i
		}
	}
	f, sql := &s.flight, globalSQL[len(keys)][shared]
	f.addOwn(queueing, sql.wait, args...)
	f.addOwn(housekeeping, "COMMIT AND CHAIN")
	f.addOwn(dequeueing, sql.handOver, args...)
	tx.place.global = true
}

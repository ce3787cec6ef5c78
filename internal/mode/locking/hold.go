package locking

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/keylock"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// holder is the advisory locks of a run.
type holder struct {
	// held are those that the server has granted, and pending those in the batch in hand.
	held, pending keylock.Set
	// bySession are those that the session holds too. usesSession is set if it may hold
	// any, and sessionInDoubt if it is not known which.
	bySession                   keylock.Set
	usesSession, sessionInDoubt bool
	// rolledBack is set once unskew may have gone back to a savepoint of the caller's.
	rolledBack bool
	// awaitsHandOver are those that were taken before BEGIN.
	awaitsHandOver keylock.Set
	scratch        keylock.Set
}

// hints is what a run leaves to the next.
type hints struct {
	// first are the locks to begin with.
	first keylock.Set
	// eager is set once a statement has lacked a lock, and lacks counts how often.
	eager bool
	lacks int
	// turned is set if it began as a reader, with no retry loop.
	turned bool
	// stuckSince is when it began to wait in vain with nothing held.
	stuckSince time.Time
}

func (r *run) hints() *hints {
	h, _ := r.Tx.Hints.OfMode.(*hints)
	if h == nil {
		h = new(hints)
		r.Tx.Hints.OfMode = h
	}
	return h
}

const (
	// The server's lock table has room for 64 locks a connection, by default, and is shared.
	// Past valueLocks a run takes tables instead, and past maxLocks the database.
	valueLocks, maxLocks = 48, 128

	// The waits, in milliseconds, are for a run that holds nothing, for one whose caller would
	// see its failure, and for one under a retry loop.
	firstWait, patientWait, briefWait = 900, 500, 20
	// abandoned is how long a holder may idle in the way of others before they end its connection.
	abandoned = 5 * time.Second
)

func (r *run) room(more keylock.Set) int {
	return max(valueLocks-len(r.held)-len(r.pending)-len(more), 0)
}

func (r *run) bounded(locks keylock.Set) keylock.Set {
	if locks = locks.Normal(); len(locks) > maxLocks {
		return keylock.Set{keylock.ReadAll}
	}
	return locks
}

// call is an advisory lock function on the keylock.Lock l.
func call(function string) string {
	keys := fmt.Sprintf("(%d OPERATOR(pg_catalog.+) (l OPERATOR(pg_catalog.>>) 33)::pg_catalog.int4, (l OPERATOR(pg_catalog.>>) 1)::pg_catalog.bit(32)::pg_catalog.int4)", keylock.LevelClass)
	return "CASE WHEN (l OPERATOR(pg_catalog.&) 1) OPERATOR(pg_catalog.=) 1 THEN pg_catalog." + function + keys + " ELSE pg_catalog." + function + "_shared" + keys + " END"
}

// The subquery hides the array's length, or the server would plan each call anew.
const (
	eachNumber = " FROM pg_catalog.unnest((SELECT $1::pg_catalog.int8[]))"
	eachLock   = eachNumber + " l"
)

var (
	// waitSQL waits for at most $2, and leaves lock_timeout as it was.
	waitSQL = "pg_catalog.set_config('lock_timeout', pg_catalog.concat(pg_catalog.current_setting('lock_timeout'), pg_catalog.left(pg_catalog.concat(" +
		"pg_catalog.set_config('lock_timeout', $2::pg_catalog.text, true), " + call("pg_advisory_xact_lock") + "), 0)), true) IS NOT NULL"
	// takeSQL gives a row for each lock that it has had to wait for.
	takeSQL        = "SELECT" + eachLock + " WHERE CASE WHEN " + call("pg_try_advisory_xact_lock") + " THEN false ELSE " + waitSQL + " END"
	takeSessionSQL = "SELECT " + call("pg_try_advisory_lock") + eachLock
	// handOverSQL gives a row for each lock that the session has lost.
	handOverSQL = "SELECT" + eachLock + " WHERE CASE WHEN " + call("pg_try_advisory_xact_lock") + " THEN NOT " + call("pg_advisory_unlock") + " ELSE true END"
	releaseSQL  = fmt.Sprintf(`SELECT CASE WHEN mode OPERATOR(pg_catalog.=) 'ShareLock'
		THEN pg_catalog.pg_advisory_unlock_shared(classid::pg_catalog.int4, objid::pg_catalog.int4)
		ELSE pg_catalog.pg_advisory_unlock(classid::pg_catalog.int4, objid::pg_catalog.int4) END
		FROM pg_catalog.pg_locks WHERE pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() AND %s`, isOursSQL)
	isOursSQL = fmt.Sprintf("locktype OPERATOR(pg_catalog.=) 'advisory' AND objsubid OPERATOR(pg_catalog.=) 2 AND classid OPERATOR(pg_catalog.=) ANY ('{%d,%d}')",
		keylock.LevelClass, keylock.ValueClass)

	// BlocksOthersSQL gives a row if someone waits for one of this connection's locks.
	BlocksOthersSQL = "SELECT FROM pg_catalog.pg_locks WHERE NOT granted AND " + isOursSQL +
		" AND pg_catalog.pg_backend_pid() OPERATOR(pg_catalog.=) ANY (pg_catalog.pg_blocking_pids(pid)) LIMIT 1"
	endAbandonedSQL = fmt.Sprintf(`SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_activity
		WHERE datname = pg_catalog.current_database() AND pg_catalog.starts_with(state, 'idle') AND state_change < pg_catalog.now() - interval '%d s'
		AND pid IN (SELECT pid FROM pg_catalog.pg_locks, pg_catalog.unnest($1::pg_catalog.int8[]) l
			WHERE granted AND %s AND objid::pg_catalog.int8 = (l >> 1) & 4294967295 AND (l & 1 = 1 OR mode = 'ExclusiveLock'))`, abandoned/time.Second, isOursSQL)
)

func arrayOf[T ~int64](numbers []T) stmt.Datum {
	const dimensions, hasNulls, lowerBound, size = 1, 0, 1, 8
	b := make([]byte, 0, 20+(4+size)*len(numbers))
	for _, field := range [...]int{dimensions, hasNulls, pgtype.Int8OID, len(numbers), lowerBound} {
		b = binary.BigEndian.AppendUint32(b, uint32(field))
	}
	for _, n := range numbers {
		b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(b, size), uint64(n))
	}
	return stmt.Datum{Bytes: b, Type: pgtype.Int8ArrayOID, Binary: true}
}

// take adds to the batch those of the locks that the run lacks. footprint tells what they are for.
func (r *run) take(locks keylock.Set, footprint func() conflict.Footprint) {
	if !r.Server.HasCalls() {
		r.pending = r.pending[:0]
	}
	locks = slices.DeleteFunc(locks.Normal(), func(l keylock.Lock) bool { return r.held.Has(l) || r.pending.Has(l) })
	if len(r.held)+len(r.pending)+len(locks) > maxLocks && r.Tx.State() != txn.Certifying {
		if locks = (keylock.Set{keylock.ReadAll}); r.held.Has(keylock.ReadAll) {
			return
		}
	}
	if len(locks) == 0 {
		return
	}
	locks = slices.Clone(locks)
	holdsNothing := len(r.held)+len(r.pending) == 0 && !r.Tx.Traits.Has(writing) && !r.Server.HasCalls()
	wait := patientWait
	if holdsNothing {
		wait = firstWait
	} else if r.Tx.Looped {
		wait = min(briefWait<<min(r.Tx.Hints.Losses, 5), patientWait)
	}
	wait -= rand.N(wait / 4) // so that only one side of a deadlock gives way
	if r.pending = append(r.pending, locks...); len(r.pending) == len(locks) && len(r.held) == 0 && r.Tx.State() != txn.Certifying {
		r.LimitHold()
	}
	r.Tx.Tally.Locks += len(locks)
	array, inSavepoint := arrayOf(locks), r.Tx.Footprint.InSavepoint() || r.Tx.State() != txn.Certifying && r.isFixedWriter()
	var accesses []conflict.Access
	if r.Tx.Hints.Losses > 0 || r.Tx.State() == txn.Certifying {
		accesses = waitedFor(footprint())
	}
	take := backend.Statement{
		SQL: takeSQL, Args: []stmt.Datum{array, {Bytes: strconv.AppendInt(nil, int64(wait), 10), Type: pgtype.TextOID}},
		Row:    func([][]byte) { r.Tx.Tally.LockWaits++ },
		Done:   func([]byte) { r.held = append(r.held, locks...) },
		Failed: func(e *pgconn.PgError) error { return r.waitFailed(e, locks, holdsNothing, accesses) },
	}
	if !inSavepoint {
		r.Server.Add(take)
		return
	}
	// The locks count only once the session has them too.
	done := take.Done
	take.Done, r.usesSession = nil, true
	r.Server.Add(take)
	r.Server.Add(backend.Statement{
		SQL: takeSessionSQL, Args: []stmt.Datum{array},
		Done: func(tag []byte) {
			done(tag)
			r.bySession = append(r.bySession, locks...)
		},
		Failed: func(*pgconn.PgError) error {
			r.sessionInDoubt = true
			return nil
		},
	})
}

func waitedFor(f conflict.Footprint) []conflict.Access {
	const enough = 4
	all := slices.Concat(f.Reads, f.Writes)
	return all[:min(len(all), enough)]
}

// waitFailed has the next run begin with all the locks that this one is known to need.
func (r *run) waitFailed(e *pgconn.PgError, locks keylock.Set, heldNothing bool, accesses []conflict.Access) error {
	if e.Code != pgerr.LockNotAvailable && e.Code != pgerr.Deadlock {
		return nil
	}
	h := r.hints()
	h.first = r.bounded(r.appendWrites(slices.Concat(r.held, locks), r.Schema.Peek(), r.Tx.Footprint.Current().Writes))
	if heldNothing && h.stuckSince.IsZero() {
		h.stuckSince = time.Now()
	}
	stuck := time.Duration(0)
	if heldNothing {
		stuck = time.Since(h.stuckSince)
	}
	if stuck > abandoned-2*time.Second || !heldNothing && (!r.Tx.Looped || r.Tx.Hints.Losses > 3) {
		// A holder that is alive would have let go long since.
		_ = r.Server.Await(func() { _, _ = r.AskOutside(endAbandonedSQL, arrayOf(locks)) })
	}
	setback := txn.NewSetback(txn.Conflict, telemetry.LockWait, "a long wait for the locks of another transaction")
	if setback.Reads = accesses; stuck > 2*abandoned {
		setback.Kind, h.stuckSince = txn.Final, time.Time{}
	} else if heldNothing {
		setback.Kind = txn.Collision
	}
	return setback
}

// takeBeforeSnapshot takes locks in a transaction of their own, since waiting takes a snapshot.
func (r *run) takeBeforeSnapshot(locks keylock.Set) {
	if len(locks) == 0 {
		return
	}
	r.Server.Run(mode.ReadCommitted)
	r.take(locks, func() conflict.Footprint { return conflict.Footprint{} })
	r.Server.Run("COMMIT")
	r.bySession, r.awaitsHandOver = r.bySession[:0], slices.Clone(r.pending)
}

// handOver moves to the transaction the locks that were taken before it.
func (r *run) handOver() {
	if locks := r.awaitsHandOver; locks != nil {
		r.awaitsHandOver = nil
		r.Server.Add(backend.Statement{
			SQL: handOverSQL, Args: []stmt.Datum{arrayOf(locks)},
			Row:  func([][]byte) { r.sessionInDoubt = true },
			Done: func([]byte) { r.bySession, r.usesSession = nil, r.sessionInDoubt },
		})
	}
}

var errLocksLost = txn.NewRestart("the loss of its advisory locks")

// settleSession leaves the locks to the transaction alone, which will free them as it ends.
func (r *run) settleSession() error {
	if len(r.bySession) > 0 && !r.sessionInDoubt {
		lost := false
		r.Server.Add(backend.Statement{SQL: handOverSQL, Args: []stmt.Datum{arrayOf(r.bySession)}, Row: func([][]byte) { lost = true }})
		if err := r.Server.Exchange(); err != nil {
			return err
		}
		// The application may have freed them. The transaction's own remain unless it has rolled back.
		r.bySession, r.sessionInDoubt = nil, lost && (r.Tx.ChecksMayBeUndone || r.rolledBack)
	}
	if r.sessionInDoubt {
		r.hints().first = r.bounded(slices.Clone(r.held))
		return errLocksLost
	}
	r.usesSession = false
	return nil
}

func (r *run) AddRelease() bool {
	if r.usesSession {
		r.Server.Add(backend.Statement{SQL: releaseSQL, Prepare: backend.Never})
	}
	return r.usesSession
}

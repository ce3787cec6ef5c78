package locking

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/keylock"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/stmt"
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
	committing bool
	// spent is its part of the process's locks.
	spent int
	// awaitsHandOver are those that were taken before BEGIN.
	awaitsHandOver keylock.Set
	// lent are those that the session has left to the transaction for one statement.
	lent  keylock.Set
	watch *watch
	// asked is when locks last joined a batch, until OnWait has heard of that.
	asked time.Time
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
	// blind is set once it has needed the lock on the definitions.
	blind bool
	// stuckSince is when it first waited in vain.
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

func (r *run) bounded(locks keylock.Set) keylock.Set {
	if locks = locks.Normal(); len(locks) > max(r.allowance(), tableLocks) {
		return keylock.Set{keylock.ReadAll}
	}
	return locks
}

// call is an advisory lock function on l, which is as keylock.Lock.Signed gives it.
func call(function string) string {
	return fmt.Sprintf("CASE WHEN l OPERATOR(pg_catalog.>) 0 THEN pg_catalog.%[1]s(%[2]d, l) ELSE pg_catalog.%[1]s_shared(%[2]d, OPERATOR(pg_catalog.-) l) END",
		function, keylock.Class)
}

const eachLock = " FROM (SELECT pg_catalog.unnest($1::pg_catalog.int4[])) locks(l)"

var (
	// waitSQL waits for at most $2, and leaves lock_timeout as it was.
	waitSQL = "pg_catalog.set_config('lock_timeout', pg_catalog.concat(pg_catalog.current_setting('lock_timeout'), pg_catalog.left(pg_catalog.concat(" +
		"pg_catalog.set_config('lock_timeout', $2::pg_catalog.text, true), " + call("pg_advisory_xact_lock") + "), 0)), true) IS NOT NULL"
	// takeSQL gives a row for each lock that it has had to wait for.
	takeSQL        = "SELECT" + eachLock + " WHERE CASE WHEN " + call("pg_try_advisory_xact_lock") + " THEN false ELSE " + waitSQL + " END"
	takeSessionSQL = "SELECT " + call("pg_try_advisory_lock") + eachLock
	// handOverSQL gives a row for each lock that the session has lost.
	handOverSQL = "SELECT" + eachLock + " WHERE CASE WHEN " + call("pg_try_advisory_xact_lock") + " THEN NOT " + call("pg_advisory_unlock") + " ELSE true END"
	releaseSQL  = `SELECT CASE WHEN mode OPERATOR(pg_catalog.=) 'ShareLock'
		THEN pg_catalog.pg_advisory_unlock_shared(classid::pg_catalog.int4, objid::pg_catalog.int4)
		ELSE pg_catalog.pg_advisory_unlock(classid::pg_catalog.int4, objid::pg_catalog.int4) END
		FROM pg_catalog.pg_locks WHERE pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() AND ` + isOursSQL
	isOursSQL = fmt.Sprintf("locktype%[1]s'advisory' AND objsubid%[1]s2 AND classid%[1]s'%[2]d'", is, keylock.Class)
)

// BlocksOthersSQL gives a row if someone waits for a key that the given server process holds.
func BlocksOthersSQL(pid string) string {
	return "SELECT pid FROM pg_catalog.pg_locks WHERE NOT granted AND " + isOursSQL + " AND " + pid + is + "ANY (pg_catalog.pg_blocking_pids(pid)) LIMIT 1"
}

func arrayOf(locks keylock.Set) stmt.Datum {
	const dimensions, hasNulls, lowerBound, size = 1, 0, 1, 4
	b := make([]byte, 0, 20+(4+size)*len(locks))
	for _, field := range [...]int{dimensions, hasNulls, pgtype.Int4OID, len(locks), lowerBound} {
		b = binary.BigEndian.AppendUint32(b, uint32(field))
	}
	for _, l := range locks {
		b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, size), uint32(l.Signed()))
	}
	return stmt.Datum{Bytes: b, Type: pgtype.Int4ArrayOID, Binary: true}
}

// take adds to the batch those of the locks that the run lacks. waitedFor tells what they are for.
func (r *run) take(locks keylock.Set, waitedFor func() []conflict.Access) {
	if !r.Server.HasCalls() {
		r.pending = r.pending[:0]
	}
	locks = slices.DeleteFunc(locks.Normal(), func(l keylock.Lock) bool { return r.held.Has(l) || r.pending.Has(l) })
	if len(r.held)+len(r.pending)+len(locks) > max(r.allowance(), tableLocks) && !r.committing {
		if locks = (keylock.Set{keylock.ReadAll}); r.held.Has(keylock.ReadAll) {
			return
		}
	}
	if len(locks) == 0 {
		return
	}
	locks = slices.Clone(locks)
	holdsNothing := len(r.held)+len(r.pending) == 0 && !r.Tx.Traits.Has(writing) && !r.Server.HasCalls()
	wait := r.limitWait(locks, holdsNothing)
	if r.pending = append(r.pending, locks...); len(r.pending) == len(locks) && len(r.held) == 0 && !r.committing {
		r.LimitHold()
	}
	r.Tx.Tally.Locks += len(locks)
	if r.spend(len(locks)); r.OnWait != nil {
		r.asked = time.Now()
	}
	array, inSavepoint := arrayOf(locks), r.Tx.Footprint.InSavepoint() || !r.committing && r.isFixedWriter()
	take := backend.Statement{
		SQL: takeSQL, Args: []stmt.Datum{array, {Bytes: strconv.AppendInt(nil, max(wait.Milliseconds(), 1), 10), Type: pgtype.TextOID}},
		Row: func([][]byte) {
			r.Tx.Tally.LockWaits++
			r.noteWait()
		},
		Done: func([]byte) { r.held = append(r.held, locks...) },
		Failed: func(e *pgconn.PgError) error {
			const enough = 4
			accesses := waitedFor()
			return r.waitFailed(e, locks, holdsNothing, slices.Clone(accesses[:min(len(accesses), enough)]))
		},
	}
	if !inSavepoint {
		r.Server.Add(take)
		return
	}
	// The locks count only once the session has them too.
	take.Done = nil
	r.Server.Add(take)
	r.takeBySession(locks)
}

func (r *run) noteWait() {
	if asked := r.asked; !asked.IsZero() {
		r.asked = time.Time{}
		r.OnWait(time.Since(asked))
	}
}

// takeBySession is for locks that the transaction holds.
func (r *run) takeBySession(locks keylock.Set) {
	r.usesSession = true
	r.Server.Add(backend.Statement{
		SQL: takeSessionSQL, Args: []stmt.Datum{arrayOf(locks)},
		Done: func([]byte) {
			r.held = append(r.held, slices.DeleteFunc(slices.Clone(locks), r.held.Has)...)
			r.bySession = append(r.bySession, locks...)
		},
		Failed: func(*pgconn.PgError) error {
			r.sessionInDoubt = true
			return nil
		},
	})
}

// guardSession leaves the session's locks to the transaction for as long as a statement may free them.
func (r *run) guardSession(traits stmt.Traits) {
	if lent := r.lent; lent != nil {
		if r.lent = nil; r.Tx.HasFailed() {
			r.sessionInDoubt = true
		} else if r.Tx.Footprint.InSavepoint() {
			r.takeBySession(lent)
			return
		}
	}
	if locks := r.bySession; traits.Has(stmt.SessionLocks) && len(locks) > 0 && !r.Server.HasCalls() {
		r.Server.Add(backend.Statement{
			SQL: handOverSQL, Args: []stmt.Datum{arrayOf(locks)},
			Row:  func([][]byte) { r.sessionInDoubt = r.sessionInDoubt || r.Tx.ChecksMayBeUndone || r.rolledBack },
			Done: func([]byte) { r.bySession, r.lent = r.bySession[len(locks):], locks },
			Failed: func(*pgconn.PgError) error {
				r.sessionInDoubt = true
				return nil
			},
		})
	}
}

// takeBeforeSnapshot takes locks in a transaction of their own, since waiting takes a snapshot.
func (r *run) takeBeforeSnapshot(locks keylock.Set) {
	if len(locks) == 0 {
		return
	}
	r.Server.Run(mode.ReadCommitted)
	r.take(locks, func() []conflict.Access { return nil })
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

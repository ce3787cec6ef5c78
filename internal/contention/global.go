package contention

import (
	"encoding/binary"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/queue"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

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
func (s *Scheduler) addGlobalWait() {
	if s.place == outside || s.server.Pooled || s.tx.Hints.Impatient {
		return
	}
	var room [maxGlobalKeys]queue.Key
	keys := s.queue.Global(&s.ticket, room[:0])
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
	sql := globalSQL[len(keys)][shared]
	s.server.Add(backend.Statement{SQL: sql.wait, Args: args, Failed: func(e *pgconn.PgError) error {
		if !s.waitedTooLong(e) {
			return nil
		}
		s.tx.Hints.Impatient = true
		return errWaitForgone
	}})
	s.server.Run("COMMIT AND CHAIN")
	s.server.Add(backend.Statement{SQL: sql.handOver, Args: args, Done: func([]byte) { s.holdsKeys = false }})
	s.holdsKeys = true
}

// AddRelease follows a ROLLBACK, and lets go of keys that the run never took over.
func (s *Scheduler) AddRelease() {
	if s.holdsKeys {
		s.holdsKeys = false
		s.server.Add(backend.Statement{SQL: dropKeysSQL, Prepare: backend.Never})
	}
}

// errWaitForgone has the next run do without a wait that the caller did not ask for.
var errWaitForgone = txn.NewRestart("a wait for another process")

func (s *Scheduler) waitedTooLong(e *pgconn.PgError) bool {
	return e.Code == pgerr.LockNotAvailable || pgerr.IsConflict(e) || s.timedOut(e)
}

// timedOut tells statement_timeout from a request to cancel. Their errors differ
// only in their words, which depend on lc_messages. The run is lost either way.
func (s *Scheduler) timedOut(e *pgconn.PgError) bool {
	if e.Code != pgerr.Canceled {
		return false
	}
	waited := time.Since(s.started)
	s.server.Add(backend.Statement{SQL: "ROLLBACK AND CHAIN", Prepare: backend.Never})
	row, err := s.server.Query("SELECT setting FROM pg_catalog.pg_settings WHERE name OPERATOR(pg_catalog.=) 'statement_timeout'")
	if err != nil || len(row) == 0 {
		return txn.FailsStatement(err) // a timeout so short that even this met it
	}
	limit, _ := strconv.Atoi(string(row[0]))
	return limit > 0 && waited >= time.Duration(limit)*time.Millisecond
}

package session

import (
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// relock moves a transaction's snapshot past its leading advisory locks. The
// statement that waits for a lock has taken the snapshot already, and so would
// miss what the previous holder committed. The session holds the locks while the
// transaction starts again, and then hands them back to it.
type relock struct {
	// due is set when the statement just run may have taken such a lock.
	due bool
	// held lists the locks that the session holds, as JSON.
	held []byte
}

// maxRelockedCommands bounds the work, as each lock repeats all the commands before it.
const maxRelockedCommands = 48

func (s *Session) leadsWithLock(c *replay.Command) bool {
	if !c.Traits.Has(stmt.ExplicitLocks) || s.tx.Snapshot == txn.Moving || len(s.log.Earlier()) > maxRelockedCommands {
		return false
	}
	for _, before := range s.log.Earlier() {
		// It would run again unchecked, and nextval, for one, would give another value.
		if before.Ran && before.Plan != nil && !before.Traits.Has(stmt.ExplicitLocks|stmt.ChangesScope) {
			return false
		}
	}
	return c.Plan != nil && !c.Relocked && !s.log.Unrepeatable && !s.log.PartlySeen &&
		!s.tx.Traits.Has(needsProtection) && !s.tx.Footprint.InSavepoint()
}

// eachLock calls one of four advisory lock functions on the lock l.
func eachLock(function string) string {
	one, two := "((l.a::pg_catalog.int8 OPERATOR(pg_catalog.<<) 32) OPERATOR(pg_catalog.|) l.b::pg_catalog.int8)", "(l.a::pg_catalog.int4, l.b::pg_catalog.int4)"
	function = "pg_catalog." + function
	return "CASE WHEN l.pair AND l.shared THEN " + function + "_shared" + two + "::pg_catalog.text" +
		" WHEN l.pair THEN " + function + two + "::pg_catalog.text" +
		" WHEN l.shared THEN " + function + "_shared" + one + "::pg_catalog.text" +
		" ELSE " + function + one + "::pg_catalog.text END"
}

const heldLocksSQL = " FROM pg_catalog.json_to_recordset($1::pg_catalog.json) l(a pg_catalog.oid, b pg_catalog.oid, pair pg_catalog.bool, shared pg_catalog.bool)"

var (
	holdLocksSQL = "SELECT pg_catalog.json_agg(l), pg_catalog.count(" + eachLock("pg_advisory_lock") + `) FROM (
		SELECT classid a, objid b, objsubid = 2 pair, mode = 'ShareLock' shared FROM pg_catalog.pg_locks
		WHERE locktype = 'advisory' AND pid = pg_catalog.pg_backend_pid() AND granted
		AND NOT (objsubid = 2 AND classid::pg_catalog.int8 >> 8 = 7695987)) l`
	handBackLocksSQL = "SELECT " + eachLock("pg_advisory_xact_lock") + ", " + eachLock("pg_advisory_unlock") + heldLocksSQL
	dropLocksSQL     = "SELECT " + eachLock("pg_advisory_unlock") + heldLocksSQL
)

func (s *Session) relock() error {
	s.current.relock.due = false
	row, err := s.server.Ask(holdLocksSQL)
	if err != nil || len(row) == 0 || row[0] == nil {
		return err
	}
	for i := s.log.First; i < s.log.Next; i++ {
		s.log.Commands[i].Relocked = true
	}
	s.current.relock.held, s.tx.Tally.Cause = row[0], telemetry.Housekeeping
	return s.on(txn.NewSnapshot)
}

func (s *Session) addRelock() {
	if held := s.current.relock.held; held != nil {
		s.server.Add(backend.Statement{SQL: handBackLocksSQL, Args: []stmt.Datum{{Bytes: held}}, Done: func([]byte) { s.current.relock.held = nil }})
	}
}

func (s *Session) dropRelock() {
	if held := s.current.relock.held; held != nil {
		s.server.Add(backend.Statement{SQL: dropLocksSQL, Args: []stmt.Datum{{Bytes: held}}, Prepare: backend.Never})
	}
	s.current.relock = relock{}
}

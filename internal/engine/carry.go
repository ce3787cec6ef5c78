package engine

import (
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
)

// carry moves a transaction's snapshot past its leading advisory locks. The
// statement that waits for a lock has taken the snapshot already, and so would
// miss what the previous holder committed. The session holds the locks while the
// transaction starts again, and then hands them back to it.
type carry struct {
	// due is set when the statement just run may have taken such a lock.
	due bool
	// chained is set while the server is still in the run before, so that a
	// pooler cannot give the connection to someone else.
	chained bool
	// held lists the locks that the session holds, as JSON.
	held []byte
}

// maxCarriedCommands bounds the work, as each lock repeats all the commands before it.
const maxCarriedCommands = 48

func (s *Session) leadsWithLock(c *command) bool {
	tx := s.tx
	if !c.traits.Has(stmt.ExplicitLocks) || s.next-tx.first > maxCarriedCommands {
		return false
	}
	for _, before := range s.work[tx.first:s.next] {
		// It would run again unchecked, and nextval, for one, would give another value.
		if before.ran && before.plan != nil && !before.traits.Has(stmt.ExplicitLocks|stmt.ChangesScope) {
			return false
		}
	}
	return c.plan != nil && !c.carried && !tx.unrepeatable && !s.out.partlySeen &&
		!tx.traits.Has(needsProtection) && !tx.footprint.InSavepoint()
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

func (s *Session) carryLocks() error {
	tx := s.tx
	tx.carry.due = false
	row, err := s.ask(holdLocksSQL)
	if err != nil || len(row) == 0 || row[0] == nil {
		return err
	}
	for i := tx.first; i < s.next; i++ {
		s.work[i].carried = true
	}
	tx.carry.held, tx.carry.chained = row[0], true
	tx.tally.cause = telemetry.Housekeeping
	s.endRun(false)
	s.rewind()
	return nil
}

func (s *Session) addCarriedLocks() {
	if held := s.tx.carry.held; held != nil {
		s.flight.addOwn(handingBack, handBackLocksSQL, stmt.Datum{Bytes: held})
	}
}

func (s *Session) dropCarriedLocks() {
	if held := s.tx.carry.held; held != nil {
		s.flight.addOwn(asking, dropLocksSQL, stmt.Datum{Bytes: held})
	}
	s.tx.carry = carry{}
}

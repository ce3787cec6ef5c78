package engine

import "github.com/unskew/unskew/internal/stmt"

// Some servers let set_config drop a transaction's isolation level or its READ
// ONLY, and let a READ ONLY transaction write large objects. Every mode relies on
// both, so the server is asked after any statement that could have done it.

var errModesChanged = newRefusal("the transaction has changed its isolation level, or has written although it is READ ONLY")

const (
	levelHeldSQL    = "pg_catalog.current_setting('transaction_isolation') OPERATOR(pg_catalog.<>) 'read committed'"
	readOnlyHeldSQL = ` AND pg_catalog.current_setting('transaction_read_only')::pg_catalog.bool
	AND CASE WHEN pg_catalog.txid_current_if_assigned() IS NULL THEN true ELSE NOT EXISTS (
		SELECT FROM pg_catalog.pg_locks WHERE pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid()
		AND relation OPERATOR(pg_catalog.=) ANY ('{2613,2995}') AND mode OPERATOR(pg_catalog.=) 'RowExclusiveLock') END`
)

// doubtModes follows a statement.
func (r *run) doubtModes(c *command) {
	r.modesInDoubt = r.modesInDoubt || c.plan != nil && r.term != nil &&
		(c.traits.Has(stmt.ChangesScope|stmt.UnknownEffects) || r.readOnly && c.traits.Has(stmt.Writes))
}

// addModeCheck comes before anything else can run, as a ROLLBACK TO would put the
// settings back.
func (s *Session) addModeCheck() {
	tx := s.tx
	if !tx.modesInDoubt || tx.failed {
		return
	}
	tx.modesInDoubt = false
	held := levelHeldSQL
	if tx.readOnly {
		held += readOnlyHeldSQL
	}
	s.flight.addOwn(checkingModes, "SELECT (CASE WHEN "+held+" THEN NULL ELSE 'unskew: the modes have changed' END)::pg_catalog.int4")
}

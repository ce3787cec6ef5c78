package presence

import "fmt"

// A busy session may keep its term's fence across transactions. A newcomer then sees
// that fence for as long as any of them could commit, just as if each had taken it. So
// that a process which is paused holds nobody up for good, the server ends such a
// session after the same idle time as a control connection.

// keptTimeout is idleTimeout, in a spelling that no one else would set.
const keptTimeout = "'3001ms'"

// swapTimeoutSQL is NULL unless the setting was from.
func swapTimeoutSQL(from, to string) string {
	return "CASE WHEN pg_catalog.current_setting('idle_session_timeout', true) OPERATOR(pg_catalog.=) " + from +
		" THEN pg_catalog.set_config('idle_session_timeout', " + to + ", false) END"
}

// KeepSQL has the session take the fence. Its first column is true if that worked and the
// token is still held, and the given one comes next. ReleaseSQL must follow in any case.
func (t *Term) KeepSQL(column string) string {
	timeout := swapTimeoutSQL("'0'", keptTimeout)
	return fmt.Sprintf("SELECT CASE WHEN %s IS NULL THEN false WHEN pg_catalog.pg_try_advisory_lock_shared%s"+
		" THEN NOT pg_catalog.pg_try_advisory_xact_lock_shared%s END, %s", timeout, t.fence.keys(), t.token.keys(), column)
}

// ReleaseSQL undoes KeepSQL. held tells whether the session is sure to have the lock still.
func (t *Term) ReleaseSQL(held bool) string {
	unlock := "pg_catalog.pg_advisory_unlock_shared" + t.fence.keys()
	if !held { // the server warns of a lock that is not held
		unlock = fmt.Sprintf("(SELECT %s FROM pg_catalog.pg_locks WHERE locktype OPERATOR(pg_catalog.=) 'advisory'"+
			" AND pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() AND objsubid OPERATOR(pg_catalog.=) 2"+
			" AND (classid::pg_catalog.int8, objid::pg_catalog.int8) OPERATOR(pg_catalog.=) %s)", unlock, t.fence.keys())
	}
	return "SELECT " + unlock + ", " + swapTimeoutSQL(keptTimeout, "'0'")
}

// CheckSQL has the columns of KeepSQL, for a session that has the fence.
func (t *Term) CheckSQL(column string) string {
	return "SELECT NOT pg_catalog.pg_try_advisory_xact_lock_shared" + t.token.keys() + ", " + column
}

package presence

import "fmt"

// A busy session may keep its term's fence across transactions. A newcomer then sees
// that fence for as long as any of them could commit, just as if each had taken it. So
// that a process which is paused holds nobody up for good, the server ends such a
// session after the same idle time as a control connection.

// keptTimeout is idleTimeout, in a spelling that no one else would set.
const keptTimeout = "3001"

func idleSettingSQL(value, where string) string {
	return "(SELECT pg_catalog.set_config(name, " + value + ", false) FROM pg_catalog.pg_settings" +
		" WHERE name OPERATOR(pg_catalog.=) 'idle_session_timeout' AND " + where + ")"
}

// KeepSQL has the session take the fence. Its first column is true if that worked and the
// token is still held, and the given one comes next. ReleaseSQL must follow in any case.
func (t *Term) KeepSQL(column string) string {
	timeout := idleSettingSQL("'"+keptTimeout+"'", "setting OPERATOR(pg_catalog.=) '0' AND reset_val OPERATOR(pg_catalog.=) '0'")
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
	return "SELECT " + unlock + ", " + idleSettingSQL("NULL", "setting OPERATOR(pg_catalog.=) '"+keptTimeout+"'")
}

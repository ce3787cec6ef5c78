package driver_test

import "testing"

// holdPriority takes the lock of this period and of those to come, and keeps them.
const holdPriority = `SELECT pg_advisory_lock(1970172751, (date_part('epoch', now()) / 4)::int + later)
	FROM generate_series(0, 100) later`

func TestWritersPassAHolderOfPriorityThatHangs(t *testing.T) {
	t.Parallel()
	for _, timeout := range []string{"0", "750ms"} {
		t.Run("statement_timeout="+timeout, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, doctorsSchema, "unskew_mode", "native", "unskew_replay", "off")
			conn := f.conn(f.db)
			f.exec(conn, increment, 1)
			f.exec(conn, "SET statement_timeout = '"+timeout+"'")
			f.exec(f.conn(f.plain), holdPriority)

			f.exec(conn, increment, 1)
			tx, err := conn.BeginTx(t.Context(), nil)
			f.must(err)
			f.exec(tx, increment, 1)
			f.must(tx.Commit())
			f.wantValue(f.plain, readCounter, "3")
		})
	}
}

func TestNativeModeWorksForARoleThatMayNotSleep(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema+"GRANT ALL ON counters TO PUBLIC; REVOKE EXECUTE ON FUNCTION pg_sleep FROM PUBLIC")
	role := f.newLogin()
	db := f.open("unskew", "unskew_mode", "native", "unskew_replay", "off", "user", role, "password", role)
	tx := f.begin(db)
	f.exec(tx, increment, 1)
	f.exec(db, increment, 2)
	f.must(tx.Commit())
	f.wantValue(f.plain, "SELECT sum(n) FROM counters", "2")
}

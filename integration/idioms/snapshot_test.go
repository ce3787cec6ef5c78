package idioms

import (
	"database/sql"
	"errors"
	"strings"
	"testing"

	"github.com/unskew/unskew/integration/pgtest"
)

const firstWrite = "INSERT INTO tag DEFAULT VALUES RETURNING id"

func inProcessMode(t *testing.T, more string) *fixture {
	t.Parallel()
	f := newFixture(t, schema+more)
	f.db = f.openProcess()
	return f
}

func (f *fixture) openProcess(params ...string) *sql.DB {
	return f.open("unskew", pgtest.WithParams(f.dsn, append(params, "unskew_mode", "process")...))
}

func (f *fixture) text(q querier, query string) (s string) {
	f.Helper()
	if err := q.QueryRowContext(f.ctx, query).Scan(&s); err != nil {
		f.Fatalf("%s: %v", query, err)
	}
	return s
}

func TestTheTransactionsClockStandsStill(t *testing.T) {
	f := inProcessMode(t, `CREATE TABLE stamp (at timestamptz DEFAULT now());
		CREATE VIEW clock AS SELECT now() AS at;
		CREATE FUNCTION clock() RETURNS timestamptz LANGUAGE plpgsql AS 'BEGIN RETURN now(); END';
		CREATE FUNCTION ask(query text, OUT at timestamptz) LANGUAGE plpgsql AS 'BEGIN EXECUTE query INTO at; END'`)
	for _, clock := range []string{
		"now()", "current_timestamp", "transaction_timestamp()", "localtimestamp::timestamptz", "current_date + current_time",
		"at FROM clock", "clock()", "ask('SELECT now()')", "('n' || 'ow')::timestamptz", "'now'::text::timestamptz",
	} {
		// What unskew learns from a first run must not move it either.
		for range 2 {
			tx := f.begin(f.db)
			before := f.text(tx, "SELECT "+clock)
			if !strings.HasPrefix(clock, "ask") { // dynamic SQL may have read anything
				f.exec(f.db, add, 1, 1)
			}
			stamped := f.text(tx, "INSERT INTO stamp DEFAULT VALUES RETURNING at")
			if after := f.text(tx, "SELECT "+clock); before != stamped || before != after {
				t.Errorf("%s went from %s to %s, and the default was %s", clock, before, after, stamped)
			}
			f.must(tx.Commit())
		}
	}
}

func TestATransactionKeepsItsStateAcrossItsFirstWrite(t *testing.T) {
	f := inProcessMode(t, `CREATE TABLE once (n int UNIQUE DEFERRABLE); SELECT lo_from_bytea(7, 'ab');
		CREATE SCHEMA other; CREATE TABLE other.step (n int); INSERT INTO other.step VALUES (1);
		CREATE FUNCTION enter() RETURNS void LANGUAGE plpgsql AS 'BEGIN SET LOCAL app.tenant = c; END';
		CREATE FUNCTION open_items(c refcursor) RETURNS void LANGUAGE plpgsql AS 'BEGIN OPEN c FOR SELECT id FROM item ORDER BY id; END'`)
	const (
		tenant  = "SELECT current_setting('app.tenant')"
		tags    = "SELECT count(*)::int FROM tag"
		declare = "DECLARE c CURSOR FOR SELECT id FROM item ORDER BY id"
	)
	type list = []string
	for _, c := range []struct {
		name          string
		before, after list
		query, want   string
	}{
		{"SET LOCAL", list{"SET LOCAL app.tenant = a"}, nil, tenant, "a"},
		{"SET", list{"SET app.tenant = b"}, nil, tenant, "b"},
		{"SET, then SET LOCAL", list{"SET app.tenant = b", "SET LOCAL app.tenant = a"}, nil, tenant, "a"},
		{"SET LOCAL in a function", list{"SELECT enter()"}, nil, tenant, "c"},
		{"set_config", list{"SELECT set_config('app.tenant', 'd', true)"}, nil, tenant, "d"},
		{"set_config of a row", list{"SELECT set_config('app.tenant', id::text, true) FROM item WHERE id = 3"}, nil, tenant, "3"},
		{"search_path", list{"SET LOCAL search_path = other, public"}, nil, "SELECT count(*) FROM step", "1"},
		{"a setting that was undone", list{"SET LOCAL app.tenant = a", "SAVEPOINT s", "SET LOCAL app.tenant = b", "ROLLBACK TO s"}, nil, tenant, "a"},
		{"a setting that is undone later", list{"SET LOCAL app.tenant = a", "SAVEPOINT s", "SET LOCAL app.tenant = b"}, list{"ROLLBACK TO s"}, tenant, "a"},
		{"a savepoint", list{"SAVEPOINT s"}, list{"ROLLBACK TO s"}, tags, "0"},
		{"savepoints of one name", list{"SAVEPOINT s", "SAVEPOINT s"}, list{"RELEASE s", "ROLLBACK TO s"}, tags, "0"},
		{"a released savepoint", list{"SAVEPOINT s", "SAVEPOINT t", "RELEASE t"}, list{"RELEASE s"}, tags, "1"},
		{"a cursor", list{declare, "MOVE c"}, nil, "FETCH c", "2"},
		{"a cursor from a function", list{"SELECT open_items('c')", "MOVE c"}, nil, "FETCH c", "2"},
		{"a cursor that must not see the write", list{"DECLARE c CURSOR FOR " + tags}, nil, "FETCH c", "0"},
		{"SET CONSTRAINTS", list{"SET CONSTRAINTS ALL DEFERRED"}, list{"INSERT INTO once VALUES (1), (1)"}, "SELECT count(*) FROM once", "2"},
		{"a large object", list{"SELECT lo_open(7, x'40000'::int)", "SELECT loread(0, 1)"}, nil, "SELECT loread(0, 1)", "b"},
		{"a table lock", list{"LOCK step IN ROW SHARE MODE"}, nil, "SELECT mode FROM pg_locks WHERE pid = pg_backend_pid() AND relation = 'step'::regclass", "RowShareLock"},
		{"a transaction id", list{"SELECT set_config('app.id', txid_current()::text, true)"}, nil, "SELECT current_setting('app.id') = txid_current()::text", "true"},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := f.in(t)
			for range 2 {
				tx := f.begin(f.db)
				f.must(f.script(tx, c.before...))
				f.exec(tx, firstRead)
				f.exec(f.db, add, 1, 1)
				f.exec(tx, firstWrite)
				f.must(f.script(tx, c.after...))
				if got := f.text(tx, c.query); got != c.want {
					t.Errorf("%s gave %q, want %q", c.query, got, c.want)
				}
				f.must(tx.Rollback())
				f.want(0, f.db, "SELECT length(coalesce(current_setting('app.tenant', true), ''))")
			}
		})
	}
}

// A transaction that has read now() cannot change over at its first write. The next of its shape need not.
func TestAShapeThatCannotChangeOverStartsMovingNextTime(t *testing.T) {
	f := inProcessMode(t, "")
	for _, want := range []string{"40001", "", ""} {
		tx := f.begin(f.db)
		f.must(f.script(tx, "SELECT now()", firstWrite))
		f.exec(f.db, add, 1, 1)
		f.wantCode(f.try(tx, add, 1, 1), want)
		f.must(tx.Rollback())
	}
}

func TestNothingIsCommittedAtTheFirstWrite(t *testing.T) {
	f := inProcessMode(t, "")
	conn, err := f.db.Conn(f.ctx)
	f.must(err)
	defer conn.Close()
	for end, listens := range map[string]int{"ROLLBACK": 0, "COMMIT": 1} {
		f.must(f.script(conn, "UNLISTEN *", "BEGIN", "LISTEN news", firstRead, firstWrite, end))
		f.want(listens, conn, "SELECT count(*) FROM pg_listening_channels()")
	}
}

// Only the server's own snapshot hides a writer that bypasses unskew, and stops a lost update against it.
func TestAskingForASnapshotKeepsTheServers(t *testing.T) {
	f := inProcessMode(t, "")
	type list = []string
	for _, c := range []struct {
		name            string
		params, session list
		level           sql.IsolationLevel
		begin           list // in place of BeginTx
		moves           bool
	}{
		{name: "not asking", moves: true},
		{name: "asking for READ COMMITTED", level: sql.LevelReadCommitted, moves: true},
		{name: "unskew_snapshot=moving", params: list{"unskew_snapshot", "moving"}, moves: true},
		{name: "unskew_snapshot=fixed", params: list{"unskew_snapshot", "fixed"}},
		{name: "an option for REPEATABLE READ", level: sql.LevelRepeatableRead},
		{name: "an option for SERIALIZABLE", level: sql.LevelSerializable},
		{name: "BEGIN", begin: list{"BEGIN ISOLATION LEVEL REPEATABLE READ"}},
		{name: "START TRANSACTION", begin: list{"START TRANSACTION READ WRITE, ISOLATION LEVEL SERIALIZABLE"}},
		{name: "SET TRANSACTION", begin: list{"BEGIN", "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"}},
		{name: "SET TRANSACTION after SET LOCAL", begin: list{"BEGIN", "SET LOCAL lock_timeout = 0", "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"}},
		{name: "SET transaction_isolation", begin: list{"BEGIN", "SET transaction_isolation = 'repeatable read'"}},
		{name: "AND CHAIN", begin: list{"BEGIN ISOLATION LEVEL REPEATABLE READ", firstRead, "COMMIT AND CHAIN"}},
		{name: "a default in the DSN", params: list{"default_transaction_isolation", "repeatable read"}},
		{name: "a default in the DSN's options", params: list{"options", "-c default_transaction_isolation=serializable"}},
		{name: "a default by SET", session: list{"SET default_transaction_isolation = 'serializable'"}},
		{name: "a default by set_config", session: list{"SELECT set_config('default_transaction_isolation', 'repeatable read', false)"}},
		{name: "SET SESSION CHARACTERISTICS", session: list{"SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL REPEATABLE READ"}},
		{name: "a default that is reset", session: list{"SET default_transaction_isolation = 'serializable'", "RESET default_transaction_isolation"}, moves: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := f.in(t)
			conn, err := f.openProcess(c.params...).Conn(f.ctx)
			f.must(err)
			defer conn.Close()
			f.must(f.script(conn, c.session...))
			for _, opening := range []list{{firstWrite}, {firstRead, firstWrite}} {
				var tx querier = conn
				end := func() error { return f.try(conn, "ROLLBACK") }
				if f.must(f.script(conn, c.begin...)); c.begin == nil {
					begun, err := conn.BeginTx(f.ctx, &sql.TxOptions{Isolation: c.level})
					f.must(err)
					defer begun.Rollback() // or a failure would leave Close waiting
					tx, end = begun, begun.Rollback
				}
				f.must(f.script(tx, opening...))
				f.wantSnapshot(tx, !c.moves)
				f.must(end())
			}
		})
	}
}

func TestADatabasesDefaultLevelKeepsTheServersSnapshot(t *testing.T) {
	f := inProcessMode(t, `DO $$ BEGIN
		EXECUTE format('ALTER DATABASE %I SET default_transaction_isolation = serializable', current_database()); END $$`)
	tx := f.begin(f.db)
	f.exec(tx, firstWrite)
	f.wantSnapshot(tx, true)
	f.must(tx.Rollback())
}

func (f *fixture) wantSnapshot(tx querier, fixed bool) {
	f.Helper()
	written := f.number(f.plain, "UPDATE item SET n = n + 1 WHERE id = 1 RETURNING n")
	seen := f.number(tx, "SELECT n FROM item WHERE id = 1")
	err := f.try(tx, add, 1, 1)
	if fixed && (seen != written-1 || code(err) != "40001") || !fixed && (seen != written || err != nil) {
		f.Errorf("it read %d after a write of %d, and its update gave %v; want a fixed snapshot: %t", seen, written, err, fixed)
	}
}

// The answer is far larger than unskew holds back. A caller may be refused, but is never handed a row
// that disagrees with what it has read before.
func TestAStreamedAnswerIsNeverTorn(t *testing.T) {
	f := inProcessMode(t, `CREATE TABLE wide AS SELECT id, 0 AS n FROM generate_series(1, 800) id; ALTER TABLE wide ADD PRIMARY KEY (id);
		CREATE FUNCTION latest() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT n FROM item WHERE id = 1); END'`)
	const (
		pad = ", repeat('x', 4000) FROM wide "
		// The rival's locks hold a statement up near its end.
		change = "UPDATE item SET n = n + 1 WHERE id = 1; UPDATE wide SET n = n + 1 WHERE id > 790"
		read   = "SELECT n FROM item WHERE id = 1"
	)
	for _, c := range []struct {
		name, before, query string
		waits               bool
	}{
		{"newer than an earlier read", read, "SELECT (" + read + ")" + pad, false},
		{"newer at its end", read, "SELECT CASE WHEN id > 790 THEN n END" + pad + "ORDER BY id", false},
		{"locks with a subquery", "", "SELECT CASE WHEN id > 790 THEN n ELSE (" + read + ") END" + pad + "ORDER BY id FOR UPDATE", true},
		{"returned by an update", "", "UPDATE wide SET n = n RETURNING CASE WHEN id > 790 THEN n ELSE (" + read + ") END, repeat('x', 4000)", true},
		{"a volatile function", "", "SELECT latest()" + pad + "ORDER BY id FOR SHARE", true},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := f.in(t)
			versions := func(db *sql.DB) (int, error) {
				tx, rival, seen := f.begin(db), f.begin(db), map[int]bool{}
				defer tx.Rollback()
				if f.exec(tx, firstWrite); c.before != "" {
					seen[f.number(tx, c.before)] = true
				}
				f.exec(rival, change)
				stream := func() error { return f.collect(tx, c.query, seen) }
				var err error
				if c.waits {
					err = f.behind(rival, stream)
				} else {
					err = errors.Join(rival.Commit(), stream())
				}
				return len(seen), err
			}
			if n, err := versions(f.plain); n != 2 || err != nil {
				t.Fatalf("without unskew it saw %d versions, with error %v", n, err)
			}
			if n, err := versions(f.db); n > 1 || err != nil && code(err) != "40001" {
				t.Errorf("it saw %d versions, with error %v", n, err)
			}
		})
	}
}

// collect notes each value of the first of two columns.
func (f *fixture) collect(tx *sql.Tx, query string, seen map[int]bool) error {
	rows, err := tx.QueryContext(f.ctx, query)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		var n *int
		if err := rows.Scan(&n, new(sql.RawBytes)); err != nil {
			return err
		}
		if n != nil {
			seen[*n] = true
		}
	}
	return rows.Err()
}

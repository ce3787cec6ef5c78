package driver_test

import (
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/retry"
)

func TestWriteSkewIsStoppedAtEveryLevel(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	a, b := f.begin(f.plain), f.begin(f.plain)
	f.skew(a, b)
	f.must(errors.Join(a.Commit(), b.Commit()))
	f.wantValue(f.plain, countOnCall, "0")

	for _, level := range []sql.IsolationLevel{sql.LevelDefault, sql.LevelReadCommitted, sql.LevelRepeatableRead, sql.LevelSerializable} {
		f.exec(f.plain, "UPDATE doctors SET on_call = true")
		a, err := f.db.BeginTx(t.Context(), &sql.TxOptions{Isolation: level})
		f.must(err)
		b, err := f.db.BeginTx(t.Context(), &sql.TxOptions{Isolation: level})
		f.must(err)
		f.skew(a, b)
		f.must(a.Commit())
		f.wantCode(b.Commit(), "40001")
		f.wantValue(f.plain, countOnCall, "1")
	}
}

func TestHandlesOnOneDatabaseShareACertifier(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	a, b := f.begin(f.db), f.begin(f.open("unskew", "application_name", "other"))
	f.skew(a, b)
	f.must(a.Commit())
	f.wantCode(b.Commit(), "40001")
}

func TestTransactionControlWrittenAsSQLIsIntercepted(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	a, b := f.conn(f.db), f.conn(f.db)
	for _, control := range [][2]string{
		{"BEGIN", "COMMIT"},
		{"start transaction isolation level read committed", "/* done */ end work"},
		{"BEGIN; SET TRANSACTION ISOLATION LEVEL READ COMMITTED", "SELECT 1; COMMIT; SELECT 2"},
		{"SELECT 1; BEGIN; SET LOCAL transaction_isolation = 'read committed'", "COMMIT"},
		{"BEGIN; ROLLBACK AND CHAIN; SAVEPOINT s", "RELEASE s; COMMIT"},
	} {
		f.exec(f.plain, "UPDATE doctors SET on_call = true")
		f.exec(a, control[0])
		f.exec(b, control[0])
		f.skew(a, b)
		f.exec(a, control[1])
		f.wantCode(f.try(b, control[1]), "40001")
		f.exec(b, "ROLLBACK")
		f.wantValue(b, countOnCall, "1")
	}
}

func TestPreparedStatementsAreProtected(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	update, err := f.db.Prepare(takeOff)
	f.must(err)
	a, b := f.begin(f.db), f.begin(f.db)
	for tx, name := range map[*sql.Tx]string{a: "ann", b: "bob"} {
		f.exec(tx, "PREPARE on_call AS "+countOnCall)
		f.wantValue(tx, "EXECUTE on_call", "2")
		_, err := tx.Stmt(update).Exec(name)
		f.must(err)
	}
	f.must(a.Commit())
	f.wantCode(b.Commit(), "40001")
}

// Each script is run on pgx and on unskew, and must leave the same trace.
func TestScriptsBehaveAsOnTheServer(t *testing.T) {
	f := newFixture(t, "CREATE TABLE t (k int PRIMARY KEY, d int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
	insert := func(k int) string { return fmt.Sprintf("INSERT INTO t VALUES (%d)", k) }
	scripts := [][]string{
		{insert(1) + ";" + insert(2), insert(3) + ";" + insert(1)},
		{insert(1) + "; COMMIT;" + insert(2) + "; SELECT 1/0"},
		{insert(1) + "; ROLLBACK;" + insert(2)},
		{insert(1) + "; BEGIN;" + insert(2), "ROLLBACK"},
		{"BEGIN", "BEGIN", insert(1), insert(1), insert(2), "SET work_mem = '1MB'", "COMMIT"},
		{"BEGIN", insert(1), "SAVEPOINT a", insert(2), insert(1), "RELEASE a", "ROLLBACK TO a", insert(3), "COMMIT"},
		{"BEGIN", "ROLLBACK TO nowhere", "SELECT 1", "ROLLBACK"},
		{"SAVEPOINT a", "RELEASE a", "ROLLBACK TO a", "COMMIT", "ROLLBACK", "COMMIT AND CHAIN", "LOCK t"},
		{"BEGIN READ ONLY", "SELECT 1", "ROLLBACK AND CHAIN", insert(2), "ROLLBACK"},
		{"BEGIN", insert(1), "SET TRANSACTION READ ONLY", insert(2), "ROLLBACK"},
		{"BEGIN", "INSERT INTO t VALUES (1, 1), (2, 1)", "COMMIT", "INSERT INTO t VALUES (1, 1), (2, 1)"},
		{"SELECT 'é'; SELECT nothing FROM t", "SELEC 1", "", ";;", "-- only a comment"},
		{"VACUUM t", "BEGIN", "VACUUM t", "ROLLBACK", "DISCARD ALL", insert(1), "DEALLOCATE ALL", insert(2)},
		{"EXECUTE missing", "PREPARE p(int) AS INSERT INTO t VALUES ($1)", "EXECUTE p(4)", "DEALLOCATE p", "EXECUTE p(5)"},
		{"BEGIN", "SET LOCAL search_path = nowhere", insert(1), "ROLLBACK", insert(2)},
		{"CREATE TEMP TABLE t (k int)", insert(1), "DROP TABLE t", insert(2)},
		{"BEGIN", "ALTER TABLE t ADD e int", "INSERT INTO t VALUES (1, 1, 1)", "ROLLBACK", "TRUNCATE t", insert(2)},
		{"BEGIN", insert(1), "DECLARE c CURSOR FOR SELECT k FROM t", "FETCH c", "CLOSE c", "COMMIT"},
		{"DO $$ BEGIN RAISE serialization_failure; END $$"},
	}
	trace := func(db *sql.DB, script []string) string {
		f.exec(f.plain, "DELETE FROM t")
		conn := f.conn(db)
		defer conn.Close()
		var lines []string
		for _, query := range script {
			f.must(withPgx(conn, func(c *pgx.Conn) error {
				results, err := c.PgConn().Exec(t.Context(), query).ReadAll()
				line := fmt.Sprintf("%q: status %c, %s", query, c.PgConn().TxStatus(), describeError(err))
				for _, result := range results {
					if err == nil {
						line += fmt.Sprintf(", %s %q", result.CommandTag, result.Rows)
					}
				}
				lines = append(lines, line)
				return nil
			}))
		}
		return strings.Join(append(lines, f.value(f.plain, "SELECT ARRAY(SELECT k FROM t ORDER BY k)::text", pgx.QueryExecModeExec)), "\n")
	}
	for _, script := range scripts {
		if want, got := trace(f.plain, script), trace(f.db, script); got != want {
			t.Errorf("unskew:\n%s\npgx:\n%s", got, want)
		}
	}
}

func TestWhatWouldVoidThePromiseIsRefused(t *testing.T) {
	f := newFixture(t, doctorsSchema+`CREATE PROCEDURE bump() LANGUAGE plpgsql AS $$
		BEGIN UPDATE counters SET n = n + 1; COMMIT; END $$`)
	for _, query := range []string{"PREPARE TRANSACTION 'x'", "SET TRANSACTION SNAPSHOT '00000003-0000001B-1'"} {
		tx := f.begin(f.db)
		f.wantCode(f.try(tx, query), "0A000")
		f.must(tx.Rollback())
	}
	f.wantCode(f.try(f.db, "CALL bump()"), "2D000")
	f.wantValue(f.plain, "SELECT sum(n) FROM counters", "0")
}

func TestBeginIsHeldBackUntilTheFirstStatement(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	const open = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND state = 'idle in transaction'"
	tx := f.begin(f.db)
	f.wantValue(f.plain, open, "0")
	f.exec(f.db, increment, 1)
	f.wantValue(tx, "SELECT n FROM counters WHERE id = 1", "1")
	f.must(tx.Commit())
}

func TestRowsStream(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	holder := f.conn(f.plain)
	// The last row cannot be made until the first has been read.
	const query = `SELECT g, CASE WHEN g = 20000 THEN pg_advisory_lock_shared(7)::text END
		FROM generate_series(1, 20000) g WHERE EXISTS (SELECT FROM counters)`
	tx := f.begin(f.db)
	defer tx.Rollback()
	f.exec(holder, "SELECT pg_advisory_lock(7)")
	rows, err := tx.Query(query)
	f.must(err)
	n := 0
	for ; rows.Next(); n++ {
		if n == 0 {
			f.exec(holder, "SELECT pg_advisory_unlock(7)")
		}
	}
	if f.must(rows.Err()); n != 20000 {
		t.Fatalf("got %d rows", n)
	}
}

func TestDeferrableReaderWaitsForASafeSnapshot(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	pivot := f.begin(f.db)
	f.wantValue(pivot, "SELECT n FROM counters WHERE id = 1", "0")
	f.exec(f.db, increment, 1)
	f.exec(pivot, increment, 2)

	reader, seen := f.conn(f.db), make(chan string, 1)
	f.exec(reader, "BEGIN READ ONLY DEFERRABLE")
	go func() {
		var sum string
		err := reader.QueryRowContext(t.Context(), "SELECT sum(n) FROM counters").Scan(&sum)
		seen <- fmt.Sprint(sum, " ", err)
	}()
	for f.value(f.plain, `SELECT count(*) FROM pg_stat_activity
		WHERE datname = current_database() AND state = 'idle in transaction' AND backend_xmin IS NOT NULL`) != "2" {
	}
	f.must(pivot.Commit())
	// Its first snapshot showed 1, which no serial order gives.
	if got := <-seen; got != "2 <nil>" {
		t.Fatalf("the reader saw %s", got)
	}
	f.exec(reader, "COMMIT")
}

func TestDuplicateOfAKeyReadAsAbsentIsAConflict(t *testing.T) {
	f := newFixture(t, doctorsSchema, "unskew_replay", "off")
	const insert = "INSERT INTO counters VALUES ($1, 0)"
	tx := f.begin(f.db)
	f.wantValue(tx, "SELECT count(*) FROM counters WHERE id = 3", "0")
	f.exec(f.db, insert, 3)
	f.wantCode(f.try(tx, insert, 3), "40001")
	f.must(tx.Rollback())

	tx = f.begin(f.db)
	f.wantValue(tx, countOnCall, "2")
	f.exec(f.db, insert, 4)
	f.wantCode(f.try(tx, insert, 4), "23505")
	f.must(tx.Rollback())
}

func TestRetriedLoserLocksTheRowItWritesFirst(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	var locked []bool
	f.must(retry.Tx(t.Context(), f.db, nil, func(tx *sql.Tx) error {
		f.value(tx, readCounter)
		locked = append(locked, code(f.try(f.plain, readCounter+" FOR UPDATE NOWAIT")) == "55P03")
		if len(locked) == 1 {
			f.exec(f.db, increment, 1)
		}
		return f.try(tx, increment, 1)
	}))
	if fmt.Sprint(locked) != "[false true]" {
		t.Fatalf("the row was locked in these runs: %v", locked)
	}
}

// Holding only the row that it lost over, a run would wait for the earlier ones,
// whose holders are on their way to that row.
func TestRetriedLoserKeepsItsOrderOfLocks(t *testing.T) {
	f := newFixture(t, doctorsSchema, "unskew_replay", "off")
	var locked []bool
	f.must(retry.Tx(t.Context(), f.db, nil, func(tx *sql.Tx) error {
		f.value(tx, "SELECT n FROM counters WHERE id = 1")
		locked = append(locked, code(f.try(f.plain, readCounter+" FOR UPDATE NOWAIT")) == "55P03")
		if len(locked) == 1 {
			f.exec(f.db, increment, 1)
		}
		f.exec(tx, takeOff, "ann")
		return f.try(tx, increment, 1)
	}))
	if fmt.Sprint(locked) != "[false false]" {
		t.Fatalf("the row written last was locked in these runs: %v", locked)
	}
}

package cases

import (
	"database/sql"

	"github.com/unskew/unskew/integration/internal/schedule"
)

// control covers savepoints, cursors, prepared statements, DO, and transaction
// control written as SQL.
func control() []schedule.Case {
	save, undo := exec("SAVEPOINT s").Glued(), exec("ROLLBACK TO s")
	declare := exec("DECLARE c CURSOR FOR SELECT v FROM item WHERE id = 1")
	prepared := []string{"PREPARE get (int) AS SELECT v FROM item WHERE id = $1"}
	doctors := func(name string, txn func(offCall string) schedule.Txn) schedule.Case {
		offCall := func(doctor string) string {
			return "UPDATE doctors SET on_call = false WHERE name = '" + doctor + "' AND (SELECT count(*) FROM doctors WHERE on_call) = 2"
		}
		return schedule.Case{Name: name, Schema: doctorsSchema, Seed: doctorsSeed, Txns: txns(txn(offCall("alice")), txn(offCall("bob")))}
	}
	weakLevel := func(c schedule.Case) schedule.Case { c.BeyondNative = true; return c }
	// B is one statement, so it can only run while A is open.
	autocommit := func(name string, write step) schedule.Case {
		return schedule.Case{Name: name, Schema: baseSchema, Seed: baseSeed, Txns: txns(tx(readItem, raiseFlag), bare(write))}
	}
	const copyFlag = "UPDATE item SET v = (SELECT up FROM flag WHERE id = 1) WHERE id = 1"

	return []schedule.Case{
		edge{name: "rollback keeps reads", read: steps(save, readItem.Glued(), undo)}.overlaps(),
		edge{name: "rollback keeps what a write read", read: steps(save, query("UPDATE item SET v = v WHERE id = 1 RETURNING v").Glued(), undo)}.overlaps(),
		edge{name: "rollback drops writes", write: steps(save, writeItem.Glued(), undo.Glued(), exec("UPDATE item SET v = 0 WHERE id = 2"))}.misses(),
		edge{name: "release keeps writes", write: steps(save, writeItem.Glued(), exec("RELEASE s"))}.overlaps(),
		edge{name: "reused savepoint name", write: steps(save, writeItem.Glued(), save, undo)}.overlaps(),
		edge{name: "quoted savepoint name", write: steps(save, writeItem.Glued(), exec(`SAVEPOINT "S"`).Glued(), exec(`ROLLBACK TO "S"`))}.overlaps(),
		edge{name: "failed statement reads", read: steps(query("SELECT 1 / (v - 10) FROM item WHERE id = 1").Caught())}.overlaps(),

		edge{name: "cursor", read: steps(declare, query("FETCH ALL c"))}.overlaps(),
		edge{name: "WHERE CURRENT OF", write: steps(declare.Glued(), exec("MOVE c").Glued(), exec("UPDATE item SET v = 0 WHERE CURRENT OF c"))}.overlaps(),
		edge{
			name:   "cursor opened by a function",
			schema: "CREATE FUNCTION open_it(c refcursor) RETURNS text LANGUAGE plpgsql AS 'BEGIN OPEN c FOR SELECT v FROM item WHERE id = 1; RETURN c; END'",
			read:   steps(query("SELECT open_it('c')").Glued(), query("FETCH ALL c")),
		}.overlaps(),
		edge{
			name:   "cursor writes when fetched after a rollback",
			schema: "CREATE FUNCTION work() RETURNS int LANGUAGE sql AS '" + bumpItem + " RETURNING 1'",
			write:  steps(exec("DECLARE c CURSOR FOR SELECT work()").Glued(), save, undo.Glued(), query("FETCH ALL c")),
		}.overlaps(),

		edge{name: "EXECUTE reads", readerSession: prepared, read: steps(query("EXECUTE get(1)"))}.overlaps(),
		edge{name: "EXECUTE writes", writerSession: []string{"PREPARE put (int) AS UPDATE item SET v = 0 WHERE id = $1"}, write: steps(exec("EXECUTE put(2 - 1)"))}.overlaps(),
		edge{
			name: "PREPARE reuses a name", read: steps(query("EXECUTE get(2)")),
			readerSession: []string{prepared[0], "EXECUTE get(2)", "DEALLOCATE get", "PREPARE get (int) AS SELECT v FROM item WHERE id <> $1"},
		}.overlaps(),
		edge{
			name: "PREPARE inside DO", read: steps(query("EXECUTE get(1)")),
			readerSession: []string{"DO $$ BEGIN EXECUTE 'PREPARE get (int) AS SELECT v FROM item WHERE id = $1'; END $$"},
		}.overlaps(),
		edge{name: "DO reads", schema: notes, read: steps(exec("DO $$ BEGIN IF (SELECT v FROM item WHERE id = 1) = 10 THEN INSERT INTO notes VALUES (1); END IF; END $$"))}.overlaps(),
		edge{name: "DO writes", write: steps(exec("DO $$ BEGIN " + bumpItem + "; END $$"))}.overlaps(),

		edge{name: "write in the middle of a string", write: steps(exec("SELECT ';'; " + bumpItem + "; SELECT 1"))}.overlaps(),
		doctors("BEGIN and COMMIT as SQL", func(offCall string) schedule.Txn { return bare(exec("BEGIN"), exec(offCall), exec("COMMIT")) }),
		doctors("START TRANSACTION and END", func(offCall string) schedule.Txn {
			return bare(exec("/* go */ start transaction").Glued(), exec(offCall), exec("end work;"))
		}),
		doctors("BEGIN and COMMIT inside strings", func(offCall string) schedule.Txn {
			return bare(exec("BEGIN; SELECT count(*) FROM doctors"), exec(offCall+"; COMMIT; SELECT 1"))
		}),
		doctors("COMMIT AND CHAIN", func(offCall string) schedule.Txn {
			return bare(exec("BEGIN").Glued(), exec("COMMIT AND CHAIN").Glued(), exec(offCall), exec("COMMIT AND CHAIN").Glued(), exec("ROLLBACK"))
		}),
		weakLevel(doctors("BeginTx asks for READ COMMITTED", func(offCall string) schedule.Txn {
			return schedule.Txn{Steps: steps(exec(offCall)), Options: schedule.TxOptions{Isolation: sql.LevelReadCommitted}}
		})),
		weakLevel(schedule.Case{
			Name: "SET TRANSACTION asks for READ COMMITTED", Schema: baseSchema, Seed: baseSeed,
			Txns: txns(tx(exec("SET TRANSACTION ISOLATION LEVEL READ COMMITTED").Glued(), readItem, readItem), tx(writeItem)),
		}),
		weakLevel(schedule.Case{
			Name: "session asks for READ COMMITTED", Schema: baseSchema, Seed: baseSeed,
			Txns: txns(schedule.Txn{Session: []string{"SET default_transaction_isolation = 'read committed'"}, Steps: steps(readItem, readItem)}, tx(writeItem)),
		}),
		autocommit("autocommit write", exec(copyFlag)),
		autocommit("autocommit write with rows", query(copyFlag+" RETURNING v")),
		autocommit("autocommit string", exec("SELECT 1; "+copyFlag)),
		autocommit("whole transaction in one string", exec("BEGIN; "+copyFlag+"; COMMIT")),
		{
			Name: "autocommit increments commit", Schema: baseSchema, Seed: baseSeed, MustCommit: true,
			Txns: txns(tx(writeItem), bare(writeItem)),
		},
	}
}

package cases

import (
	"slices"

	"github.com/unskew/unskew/integration/internal/schedule"
)

// race is a transaction that goes wrong at READ COMMITTED when a rival commits during it.
// Its steps count from 1, since an opening statement comes before them.
type race struct {
	name, schema, seed string
	subject            []step
	rival              schedule.Txn // by default it changes item 1 and the flag together
	since              int
	beyondNative       bool
}

// races plays each after a write, which starts it on a snapshot that moves, and after a
// read, which has it change over at its first write or lock.
func races(all ...race) []schedule.Case {
	var cases []schedule.Case
	for _, r := range all {
		if r.rival.Steps == nil {
			r.rival = tx(writeItem.Glued(), raiseFlag)
		}
		cases = append(cases,
			r.after("a write", exec("INSERT INTO marks VALUES (1)")),
			r.after("a read", query("SELECT count(*) FROM marks")))
	}
	return cases
}

func (r race) after(what string, opening step) schedule.Case {
	subject := tx(slices.Concat(steps(opening), r.subject)...)
	a := func(turns int) []int { return slices.Repeat([]int{0}, turns) }
	b := func(turns int) []int { return slices.Repeat([]int{1}, turns) }
	n, m := subject.Turns(), r.rival.Turns()
	return schedule.Case{
		Name: r.name + " after " + what, Schema: baseSchema + "CREATE TABLE marks (n int);" + r.schema, Seed: baseSeed + r.seed,
		Txns: txns(subject, r.rival), Baseline: schedule.ReadCommitted, Since: r.since, BeyondNative: r.beyondNative,
		// The rival commits while the subject waits, before its last statement, and before its COMMIT.
		Telling: [][]int{
			slices.Concat(a(1), b(m-1), a(n-1), b(1)),
			slices.Concat(a(n-2), b(m), a(2)),
			slices.Concat(a(n-1), b(m), a(1)),
		},
	}
}

// movingSnapshots aims at what the server no longer stops when writers run at READ COMMITTED.
func movingSnapshots() []schedule.Case {
	return races(slices.Concat(rechecks(), replacedRows(), secondLooks(), weakLocks(), looksAhead())...)
}

const (
	flagValue  = "(SELECT up FROM flag WHERE id = 1)"
	doubleItem = "UPDATE item SET v = v * 2 WHERE id = 1"
	lockItem   = "SELECT v FROM item WHERE id = 1 FOR UPDATE"
)

// writeBack stores twice what an earlier step answered.
func writeBack(from answer) step { return exec("UPDATE item SET v = $1::int * 2 WHERE id = 1", from) }

// rechecks wait for a row, and then see its new version beside the old ones of all others.
func rechecks() []race {
	swapValues := tx(exec("UPDATE item SET v = 30 - v"))
	overtake := tx(exec("UPDATE item SET v = 30 WHERE id = 1"))
	return []race{
		{name: "update through a join", subject: turn("UPDATE item SET v = v * 2 + up FROM flag WHERE item.id = 1 AND flag.id = 1")},
		{name: "update from a subquery", subject: turn("UPDATE item SET v = v * 2 + " + flagValue + " WHERE id = 1")},
		{name: "update unless a row exists", subject: turn(doubleItem + " AND NOT EXISTS (SELECT FROM flag WHERE up = 1)")},
		{name: "update returns a subquery", subject: turn(doubleItem + " RETURNING v, " + flagValue)},
		{
			name: "update from its own row", subject: turn("UPDATE item SET v = (SELECT v * 2 FROM item WHERE id = 1) WHERE id = 1"),
			rival: tx(writeItem),
		},
		{
			name: "update through a self-join", subject: turn("UPDATE item SET v = was.v * 2 FROM item was WHERE item.id = 1 AND was.id = 1"),
			rival: tx(writeItem),
		},
		{
			name: "update through a view", subject: turn("UPDATE unflagged SET v = v * 2 WHERE id = 1"),
			schema: "CREATE VIEW unflagged AS SELECT * FROM item WHERE " + flagValue + " = 0",
		},
		{
			name: "update calls a stable function", subject: turn("UPDATE item SET v = v * 2 + flag_up() WHERE id = 1"),
			schema: "CREATE FUNCTION flag_up() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN " + flagValue + "; END'",
		},
		{name: "MERGE", since: 15, subject: turn("MERGE INTO item USING flag ON item.id = flag.id WHEN MATCHED THEN UPDATE SET v = v * 2 + up")},
		{name: "lock through a join", subject: turn("SELECT v, up FROM item, flag WHERE item.id = 1 FOR UPDATE OF item")},
		{name: "lock beside a plain read of the row", subject: turn("SELECT v, (SELECT v FROM item WHERE id = 1) FROM item WHERE id = 1 FOR SHARE"), rival: tx(writeItem)},
		{
			name: "lock beside a lateral copy", rival: tx(writeItem),
			subject: turn("SELECT w FROM item, LATERAL (SELECT item.v AS w OFFSET 0) copy WHERE owner = 'ann' FOR UPDATE OF item", "SELECT v FROM item WHERE id = 1"),
		},
		{
			name: "lock in an inlined function", subject: turn("SELECT id FROM owned() WHERE v = 20"), rival: swapValues,
			schema: "CREATE FUNCTION owned() RETURNS SETOF item STABLE LANGUAGE sql AS 'SELECT * FROM item WHERE owner IS NOT NULL FOR UPDATE'",
		},
		{
			name: "CHECK with an effect runs twice", subject: turn(doubleItem), rival: tx(writeItem),
			schema: "CREATE FUNCTION marked(int) RETURNS bool LANGUAGE sql AS 'INSERT INTO marks VALUES ($1) RETURNING true'; ALTER TABLE item ADD CHECK (marked(v))",
		},
		{name: "update by a predicate", subject: turn("UPDATE item SET owner = 'cy' WHERE v = 20"), rival: swapValues},
		{name: "lock by a predicate", subject: turn("SELECT id FROM item WHERE v = 20 FOR UPDATE"), rival: swapValues},
		{name: "update of all misses a new row", subject: turn("UPDATE item SET v = v * 2"), rival: tx(writeItem.Glued(), exec("INSERT INTO item VALUES (3, 'cy', 30)"))},
		{
			name: "update of two keys misses one", subject: turn("UPDATE item SET v = v * 2 WHERE id IN (1, 3)"),
			rival: tx(writeItem.Glued(), exec("INSERT INTO item VALUES (3, 'cy', 30)")),
		},
		{
			name: "update of two keys tests one too early", subject: turn("UPDATE item SET owner = 'cy' WHERE id IN (1, 2) AND v = 20"),
			rival: swapValues,
		},
		{name: "lateral item keeps the old row", subject: steps(query("SELECT w FROM item, LATERAL (SELECT v AS w OFFSET 0) x WHERE owner = 'ann' FOR UPDATE OF item"), readFlag)},
		{name: "WITH keeps the old row", subject: turn("UPDATE item SET v = (WITH x AS MATERIALIZED (SELECT v * 2 AS n) SELECT n FROM x) WHERE id = 1")},
		{name: "correlated IN keeps the old row", subject: turn("UPDATE item SET v = v * 2 WHERE id = 1 AND id IN (SELECT max(flag.id + item.v - 10) FROM flag)"), since: 17},
		{
			name: "CHECK runs twice", subject: turn(doubleItem),
			schema: `CREATE FUNCTION noted(n int) RETURNS bool LANGUAGE sql AS 'INSERT INTO marks VALUES (n) RETURNING true';
				ALTER TABLE item ADD CHECK (noted(v));`,
		},
		{name: "ORDER BY with FOR UPDATE", subject: turn("SELECT id, v FROM item WHERE id IN (1, 2) ORDER BY v FOR UPDATE"), rival: overtake},
		{name: "LIMIT with FOR UPDATE", subject: turn("SELECT id, v FROM item ORDER BY v LIMIT 1 FOR UPDATE"), rival: overtake},
		{name: "update of the least", subject: turn("UPDATE item SET v = v * 2 WHERE id = (SELECT id FROM item ORDER BY v LIMIT 1 FOR UPDATE)"), rival: overtake},
	}
}

// replacedRows wait for the row that had a key, and miss the one that has it now.
func replacedRows() []race {
	reinsert := tx(turn("DELETE FROM item WHERE id = 1", "INSERT INTO item VALUES (1, 'cy', 30)")...)
	swapKeys := tx(turn("UPDATE item SET id = 3 WHERE id = 1", "UPDATE item SET id = 1 WHERE id = 2", "UPDATE item SET id = 2 WHERE id = 3")...)
	return []race{
		{name: "update of a row inserted again", subject: turn(doubleItem), rival: reinsert},
		{name: "lock on a row inserted again", subject: turn(lockItem), rival: reinsert},
		{name: "delete of a row inserted again", subject: turn("DELETE FROM item WHERE id = 1"), rival: reinsert},
		{name: "lock on two rows, one inserted again", subject: turn("SELECT v FROM item WHERE id IN (1, 2) ORDER BY id FOR UPDATE"), rival: reinsert},
		{
			name: "trigger updates a row inserted again", subject: turn("INSERT INTO notes VALUES (1)"),
			rival:  tx(turn("DELETE FROM item WHERE id = 1 RETURNING v", "INSERT INTO item VALUES (1, 'cy', 30)")...),
			schema: notes + trigger("AFTER INSERT ON notes", doubleItem),
		},
		{name: "update of a swapped key", subject: turn(doubleItem), rival: swapKeys},
		{name: "lock on both swapped keys", subject: turn("SELECT id, v FROM item WHERE id IN (1, 2) ORDER BY id FOR UPDATE"), rival: swapKeys},
		{
			name: "update of a swapped second key", subject: turn("UPDATE item SET v = v * 2 WHERE owner = 'ann'"),
			schema: "ALTER TABLE item ADD UNIQUE (owner) DEFERRABLE",
			rival:  tx(exec("UPDATE item SET owner = CASE owner WHEN 'ann' THEN 'bob' ELSE 'ann' END")),
		},
	}
}

// secondLooks take more than one snapshot for what the caller takes to be one statement.
func secondLooks() []race {
	const (
		lostUpdate = "DECLARE was int := (SELECT v FROM item WHERE id = 1); BEGIN UPDATE item SET v = was * 2 WHERE id = 1; END"
		flagNow    = "CREATE FUNCTION flag_now() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN " + flagValue + "; END';"
		// The rival's lock holds a statement up half way.
		flagLater = "CREATE FUNCTION flag_later() RETURNS int LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN " + flagValue + "; END';"
		deferred  = "CREATE CONSTRAINT TRIGGER fire AFTER INSERT ON notes INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION fire();"
		copyItem  = "INSERT INTO notes SELECT v FROM item WHERE id = 1"
		markFlag  = "INSERT INTO marks SELECT 5 + " + flagValue
	)
	locking := tx(exec("SELECT pg_advisory_xact_lock(1)").Glued(), writeItem.Glued(), raiseFlag)
	declare := exec("DECLARE c CURSOR FOR SELECT v FROM item WHERE id = 1")
	return []race{
		{
			name: "function reads on both sides of a lock", subject: turn("SELECT twice()"),
			schema: "CREATE FUNCTION twice() RETURNS int LANGUAGE plpgsql AS 'DECLARE was int := " + flagValue + "; BEGIN " +
				"PERFORM FROM item WHERE id = 1 FOR UPDATE; RETURN " + flagValue + " - was; END'",
		},
		{name: "function loses an update", subject: turn("SELECT twice()"), schema: "CREATE FUNCTION twice() RETURNS void LANGUAGE plpgsql AS '" + lostUpdate + "'"},
		{
			name: "SQL function reads, then updates", subject: turn("SELECT twice()"),
			schema: "CREATE FUNCTION twice() RETURNS int LANGUAGE sql AS '" + markFlag + "; " + doubleItem + " RETURNING v'",
		},
		{name: "DO loses an update", subject: turn("DO '" + lostUpdate + "'")},
		{name: "trigger loses an update", subject: turn("INSERT INTO notes VALUES (1)"), schema: notes + trigger("AFTER INSERT ON notes", lostUpdate)},
		{name: "query calls a volatile function", subject: turn("SELECT v, flag_later() FROM item WHERE id = 1"), schema: flagLater, rival: locking},
		{name: "query takes a lock as it reads", subject: steps(query("SELECT v, pg_advisory_xact_lock(1)::text FROM item WHERE id = 1"), readFlag), rival: locking},

		{name: "cursor is older than a read", subject: steps(declare, readFlag.Glued(), query("FETCH ALL c"))},
		{name: "cursor is newer than a read", subject: steps(readFlag, declare.Glued(), query("FETCH ALL c"))},
		{
			name: "cursor calls a volatile function", schema: flagNow,
			subject: steps(exec("DECLARE c CURSOR FOR SELECT v, flag_now() FROM item WHERE id = 1"), query("FETCH ALL c")),
		},
		{
			name:    "cursor locks as it is fetched",
			subject: steps(exec("DECLARE c CURSOR FOR SELECT v, up FROM item, flag WHERE item.id = 1 FOR UPDATE OF item"), query("FETCH ALL c")),
		},
		{name: "cursor loses an update", subject: steps(declare.Glued(), query("FETCH c"), writeBack(2))},

		{name: "deferred trigger reads", subject: turn(copyItem), schema: notes + triggerFunction(markFlag) + deferred},
		{name: "deferred trigger loses an update", subject: turn("INSERT INTO notes VALUES (1)"), schema: notes + triggerFunction(lostUpdate) + deferred},
		{
			name: "deferred trigger overwrites", subject: turn(copyItem),
			schema: notes + triggerFunction("UPDATE item SET v = 0 WHERE id = 1") + deferred,
		},
		{
			name: "deferred trigger defers another", subject: turn(copyItem), rival: locking,
			schema: notes + flagLater + triggerFunction("IF new.id > 0 THEN SET CONSTRAINTS ALL DEFERRED; INSERT INTO notes VALUES (0); "+
				"ELSE INSERT INTO marks SELECT 5 + flag_later(); END IF") + deferred,
		},
		{
			name: "deferred trigger is run early", subject: steps(exec(copyItem), exec("SET CONSTRAINTS ALL IMMEDIATE")),
			schema: notes + triggerFunction(markFlag) + deferred,
		},
	}
}

// weakLocks read a row that nothing keeps from changing, and then write.
func weakLocks() []race {
	save, undo := exec("SAVEPOINT s").Glued(), exec("ROLLBACK TO s")
	return []race{
		{name: "savepoint frees a lock", subject: steps(save, query(lockItem).Glued(), undo, writeBack(2))},
		{name: "savepoint frees an updated row", subject: steps(save, query(doubleItem+" RETURNING v").Glued(), undo, writeBack(2))},
		{name: "savepoint frees a lock that is taken again", subject: steps(save, query(lockItem).Glued(), undo, query(lockItem))},
		{
			name: "exception handler frees a lock", subject: steps(query("SELECT peek()"), writeBack(1)),
			schema: "CREATE FUNCTION peek(OUT was int) LANGUAGE plpgsql AS 'BEGIN was := (" + lockItem + "); " +
				"RAISE division_by_zero; EXCEPTION WHEN division_by_zero THEN END'",
		},
		{name: "FOR KEY SHARE", subject: steps(query("SELECT v FROM item WHERE id = 1 FOR KEY SHARE"), writeBack(1))},
		{name: "lock comes after the read", subject: steps(readItem, query(lockItem).Glued(), writeBack(1))},
		{
			name: "lock on no row", subject: steps(query("SELECT v FROM item WHERE id = 3 FOR UPDATE"), exec("DELETE FROM item WHERE id = 3")),
			rival: tx(exec("INSERT INTO item VALUES (3, 'cy', 30)")),
		},
		{name: "update that its condition stops", subject: steps(exec(doubleItem+" AND v > 10"), readFlag)},
		{name: "blind update", subject: steps(readFlag, exec("UPDATE item SET v = 0 WHERE id = 1"))},
		{name: "blind delete", subject: steps(readFlag, exec("DELETE FROM item WHERE id = 1")), rival: tx(raiseFlag.Glued(), exec("UPDATE item SET v = 0 WHERE id = 1"))},
		{
			name: "SKIP LOCKED returns a newer row",
			// A row that is skipped vouches for nothing, so it counts as the old one.
			subject: steps(readFlag, query("SELECT coalesce(("+lockItem+" SKIP LOCKED), 10)")),
			rival:   bare(exec("WITH bumped AS (UPDATE item SET v = v + 1 WHERE id = 1) UPDATE flag SET up = 1 WHERE id = 1")),
		},
	}
}

// looksAhead meet, through a constraint, a row that their snapshot lacks.
func looksAhead() []race {
	const (
		insert   = "INSERT INTO item VALUES (3, 'di', 1)"
		children = "CREATE TABLE child (item int REFERENCES item ON DELETE CASCADE INITIALLY DEFERRED);"
	)
	add := tx(exec("INSERT INTO item VALUES (3, 'cy', 30)").Glued(), raiseFlag)
	return []race{
		{name: "DO UPDATE of a new row", subject: steps(readFlag, exec(insert+" ON CONFLICT (id) DO UPDATE SET v = item.v + 1")), rival: add},
		{name: "DO UPDATE that its condition stops", subject: steps(readFlag, exec(insert+" ON CONFLICT (id) DO UPDATE SET v = 0 WHERE item.v < 5")), rival: add},
		{name: "DO NOTHING on a new row", subject: steps(readFlag, exec(insert+" ON CONFLICT DO NOTHING")), rival: add},
		{name: "DO NOTHING on a row that then goes", subject: steps(exec("INSERT INTO item VALUES (1) ON CONFLICT DO NOTHING"), readItem), rival: tx(exec("DELETE FROM item WHERE id = 1"))},
		{name: "DO UPDATE from a query", subject: turn("INSERT INTO item SELECT 1, 'di', up FROM flag ON CONFLICT (id) DO UPDATE SET v = item.v * 2 + excluded.v")},
		{name: "DO UPDATE with a subquery", subject: turn("INSERT INTO item VALUES (1) ON CONFLICT (id) DO UPDATE SET v = item.v * 2 + " + flagValue)},
		{
			name: "insert or select in one statement", rival: add,
			subject: turn("WITH made AS (" + insert + " ON CONFLICT DO NOTHING RETURNING v) SELECT v FROM made UNION ALL SELECT v FROM item WHERE id = 3"),
		},
		{name: "duplicate is caught", subject: steps(readFlag, exec(insert).Caught()), rival: add, beyondNative: true},
		{name: "deferred key finds a new parent", subject: steps(readFlag.Glued(), exec("INSERT INTO child VALUES (3)")), rival: add, schema: children, beyondNative: true},
		{
			name: "cascade finds a new child", schema: children, beyondNative: true,
			subject: turn("DELETE FROM item WHERE id = 1 RETURNING (SELECT count(*) FROM child)"),
			rival:   tx(turn("SET CONSTRAINTS ALL IMMEDIATE", "INSERT INTO child VALUES (1)")...),
		},
	}
}

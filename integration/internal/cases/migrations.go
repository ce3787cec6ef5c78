package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// migrations covers transactions that change a table, and then read what another writes to it.
func migrations() []schedule.Case {
	const (
		parted  = "CREATE TABLE logs (day int) PARTITION BY LIST (day); CREATE TABLE today (day int)"
		attach  = "ALTER TABLE logs ATTACH PARTITION today DEFAULT"
		detach  = "ALTER TABLE logs DETACH PARTITION today"
		account = "DROP TABLE IF EXISTS accounts; CREATE TABLE accounts (id int PRIMARY KEY, v int)"
	)
	migration := func(name, restore, write string, statements ...string) duel {
		return duel{
			name: name, schema: restore, restore: restore, altersTables: true, beyondNative: true,
			a1: takeSnapshot, a2: turn(append(statements, "INSERT INTO marks VALUES (1)")...), b2: turn(write),
		}
	}
	const dropLogs = "DROP TABLE IF EXISTS logs, today CASCADE;"
	rewrite := migration("a row that was read is rewritten", account, "UPDATE accounts SET v = 1 WHERE id = 1",
		"ALTER TABLE accounts ALTER v TYPE bigint", "SELECT count(*) FROM accounts WHERE id = 2")
	rewrite.seed, rewrite.a1 = "INSERT INTO accounts VALUES (1, 0)", turn("SELECT v FROM accounts WHERE id = 1")
	return duels(
		migration("a partition is attached", dropLogs+parted, "INSERT INTO today VALUES (1)", attach, "SELECT count(*) FROM logs"),
		migration("a partition is detached", dropLogs+parted+";"+attach, "INSERT INTO today VALUES (1)", detach, "SELECT count(*) FROM today"),
		migration("a child loses a column", dropLogs+"CREATE TABLE logs (); CREATE TABLE today (x int, y int) INHERITS (logs)",
			"INSERT INTO today (y) VALUES (7)", "ALTER TABLE today DROP x", "SELECT count(*) FROM today WHERE y = 7"),
		migration("a column changes type in place", dropLogs+"CREATE TABLE logs (line text)",
			"INSERT INTO logs VALUES ('a ')", "ALTER TABLE logs ALTER line TYPE bpchar", "SELECT count(*) FROM logs WHERE line = 'a'"),
		migration("a system column is granted", account, "INSERT INTO accounts VALUES (2, 0)",
			"GRANT SELECT (ctid) ON accounts TO PUBLIC", "SELECT count(*) FROM accounts", "INSERT INTO accounts VALUES (1, 0)"),
		rewrite,
	)
}

// unseenWork covers work that leaves no lock on a shared table, and definitions that no query names.
func unseenWork() []schedule.Case {
	const edits = "CREATE TABLE edits (n int);"
	countEdits, addEdit := turn("SELECT count(*) FROM edits"), turn("INSERT INTO edits VALUES (1)")
	redefinition := func(name, schema, restore, change string, uses ...string) duel {
		return duel{
			name: name, schema: schema, restore: restore, altersTables: true, beyondNative: true,
			a1: countMarks, b1: addMark, a2: turn(uses...), b2: turn(change),
		}
	}
	const dynamic = "CREATE FUNCTION run(sql text, OUT n int8) LANGUAGE plpgsql AS 'BEGIN EXECUTE sql INTO n; END';"
	const mapping = "ALTER TEXT SEARCH CONFIGURATION words ALTER MAPPING FOR asciiword WITH "
	return duels(
		duel{
			name: "a deferred trigger on a temporary table", schema: edits + triggerFunction("INSERT INTO edits VALUES (1)"),
			bSession: []string{
				"CREATE TEMP TABLE drafts (n int)",
				"CREATE CONSTRAINT TRIGGER fire AFTER INSERT ON drafts INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION fire()",
			},
			a1: countEdits, b2: turn("INSERT INTO drafts VALUES (1)"),
		},
		duel{
			name:     "a generated column of a temporary table",
			schema:   edits + "CREATE FUNCTION tally(int) RETURNS int8 LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN (SELECT count(*) FROM edits); END'",
			aSession: []string{"CREATE TEMP TABLE drafts (n int, seen int8 GENERATED ALWAYS AS (tally(n)) STORED)"},
			a1:       turn("INSERT INTO drafts VALUES (1) RETURNING seen"), b2: addEdit,
		},
		duel{
			name: "dynamic SQL makes a large object", seed: "SELECT lo_unlink(oid) FROM pg_largeobject_metadata", beyondNative: true,
			a1: turn("SELECT count(*) FROM pg_largeobject_metadata"), b2: turn("DO $$ BEGIN EXECUTE 'SELECT lo_create(' || 77 || ')'; END $$"),
		},
		duel{
			name: "a name is stored as a regclass", schema: "CREATE TABLE watched (t regclass CHECK (t IS NULL))",
			restore: "DROP TABLE IF EXISTS archive", altersTables: true, beyondNative: true,
			a1: countMarks, b1: addMark, a2: steps(exec("INSERT INTO watched VALUES ('archive')").Caught()), b2: turn("CREATE TABLE archive ()"),
		},
		duel{
			name: "a sequence's name is computed", restore: "DROP SEQUENCE IF EXISTS tickets", altersTables: true, beyondNative: true,
			a1: countMarks, b1: addMark, a2: steps(query("SELECT nextval(lower('tickets')) > 0").Caught()), b2: turn("CREATE SEQUENCE tickets"),
		},
		redefinition("dynamic SQL reads a view that is replaced", dynamic, "CREATE OR REPLACE VIEW price AS SELECT 1 n",
			"CREATE OR REPLACE VIEW price AS SELECT 2 n", "SELECT run('SELECT n FROM price')"),
		duel{
			name: "dynamic SQL reads a truncated table, and lets go of it", schema: dynamic + edits, seed: "INSERT INTO edits VALUES (1)",
			altersTables: true, beyondNative: true, a1: countMarks, b1: addMark, b2: turn("TRUNCATE edits"),
			a2: turn("SAVEPOINT a", "SELECT run('SELECT count(*) FROM edits')", "ROLLBACK TO a"),
		},
		duel{
			name: "a new table is locked", restore: "DROP TABLE IF EXISTS archive", altersTables: true, beyondNative: true,
			a1: countMarks, b1: addMark, a2: steps(exec("LOCK TABLE archive").Caught()), b2: turn("CREATE TABLE archive ()"),
		},
		duel{
			name: "a routine locks a new table", restore: "DROP TABLE IF EXISTS archive", altersTables: true, beyondNative: true,
			a1: countMarks, b1: addMark, a2: steps(exec("DO 'BEGIN LOCK TABLE archive; END'").Caught()), b2: turn("CREATE TABLE archive ()"),
		},
		duel{
			name: "a new constraint is deferred", schema: edits, restore: "ALTER TABLE edits DROP CONSTRAINT IF EXISTS once",
			altersTables: true, beyondNative: true, a1: countMarks, b1: addMark,
			a2: steps(exec("SET CONSTRAINTS once DEFERRED").Caught()), b2: turn("ALTER TABLE edits ADD CONSTRAINT once UNIQUE (n) DEFERRABLE"),
		},
		redefinition("a text search configuration changes", "CREATE TEXT SEARCH CONFIGURATION words (COPY = english)",
			mapping+"english_stem", mapping+"simple", "SELECT to_tsvector('words', (SELECT 'cats'))::text"), // a cached plan would keep a constant
		redefinition("a temporary table is made like one that changes", edits,
			"ALTER TABLE edits ALTER n SET DEFAULT 1", "ALTER TABLE edits ALTER n SET DEFAULT 2",
			"CREATE TEMP TABLE drafts (LIKE edits INCLUDING DEFAULTS) ON COMMIT DROP", "INSERT INTO drafts DEFAULT VALUES RETURNING n"),
	)
}

package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// definitions covers transactions that read a definition while another changes it.
func definitions() []schedule.Case {
	const (
		function = "CREATE OR REPLACE FUNCTION fee() RETURNS int LANGUAGE sql AS "
		view     = "CREATE OR REPLACE VIEW fees AS "
	)
	cases := duels(
		duel{
			name: "a function is replaced", restore: function + "'SELECT 10'",
			schema: function + "'SELECT 10'", definitions: "SELECT fee()::text",
			a1: takeSnapshot, a2: turn("INSERT INTO marks SELECT fee()"), b2: turn(function + "'SELECT 20'"),
		},
		duel{
			name: "a view is replaced", restore: view + "SELECT 10 AS fee",
			schema: view + "SELECT 10 AS fee", definitions: "SELECT fee::text FROM fees",
			a1: turn("SELECT count(*) FROM marks"), b1: addMark,
			a2: turn("SELECT fee FROM fees"), b2: turn(view + "SELECT 20 AS fee"),
		},
		duel{
			name: "a comment is read and set", restore: "COMMENT ON TABLE ledger IS 'open'",
			schema: "CREATE TABLE ledger (n int)", definitions: "SELECT obj_description('ledger'::regclass, 'pg_class')",
			a1: turn("SELECT description FROM pg_description WHERE objoid = 'ledger'::regclass"),
			b2: turn("COMMENT ON TABLE ledger IS 'closed'"),
		},
		duel{
			name: "a table is looked for and created", restore: "DROP TABLE IF EXISTS archive",
			definitions: "SELECT to_regclass('archive')::text",
			a1:          turn("SELECT count(*) FROM pg_class WHERE relname = 'archive'"), b2: turn("CREATE TABLE archive (n int)"),
		},
		duel{
			name: "a check that refused a row is dropped", schema: "CREATE TABLE limits (n int)",
			restore: "DELETE FROM limits; ALTER TABLE limits DROP CONSTRAINT IF EXISTS positive, ADD CONSTRAINT positive CHECK (n > 0)",
			a1:      steps(exec("INSERT INTO limits VALUES (0)").Caught()), b2: turn("ALTER TABLE limits DROP CONSTRAINT positive"),
		},
		duel{
			name: "a label that was missing is added", restore: "DROP TYPE IF EXISTS size; CREATE TYPE size AS ENUM ('s')",
			a1: steps(query("SELECT 'm'::size::text").Caught()), b2: turn("ALTER TYPE size ADD VALUE 'm'"),
		},
	)
	for i := range cases {
		// SERIALIZABLE takes no predicate locks on system catalogs.
		cases[i].AltersTables, cases[i].BeyondNative = true, true
	}
	return cases
}

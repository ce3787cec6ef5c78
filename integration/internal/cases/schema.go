package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// schemaChanges covers commands that ignore snapshots, and schemas that change
// under cached footprints.
func schemaChanges() []schedule.Case {
	// A takes its snapshot on flag, which locks nothing that B needs, and reads item later.
	underSnapshot := func(name, schema string, change ...step) schedule.Case {
		return schedule.Case{
			Name: name, Schema: baseSchema + schema, Seed: baseSeed, AltersTables: true, BeyondNative: true,
			Txns: txns(tx(readFlag, query("SELECT count(*) FROM item")), tx(append(steps(raiseFlag.Glued()), change...)...)),
		}
	}
	truncate := exec("TRUNCATE item")
	readOnly := underSnapshot("TRUNCATE under a READ ONLY snapshot", "", truncate)
	readOnly.Txns[0].Options.ReadOnly = true
	cascade := underSnapshot("TRUNCATE CASCADE", "CREATE TABLE owners (name text PRIMARY KEY); ALTER TABLE item ADD FOREIGN KEY (owner) REFERENCES owners",
		exec("TRUNCATE owners CASCADE"))
	cascade.Seed += "INSERT INTO owners VALUES ('ann'), ('bob')"

	// The migration turns a harmless statement into one side of the edge.
	migrated := func(name, schema, up, down string, read, write []step) schedule.Case {
		return edge{name: name, schema: schema, migration: &schedule.Migration{Up: up, Down: down}, read: read, write: write}.overlaps()
	}
	newTrigger := func(name string) schedule.Case {
		return migrated(name, notes+triggerFunction(bumpItem),
			"CREATE TRIGGER fire AFTER INSERT ON notes FOR EACH ROW EXECUTE FUNCTION fire()", "DROP TRIGGER fire ON notes", nil, steps(addNote))
	}
	newBody := func(name string) schedule.Case {
		const replace = "CREATE OR REPLACE FUNCTION work() RETURNS int LANGUAGE sql AS "
		return migrated(name, "", replace+"'SELECT v FROM item WHERE id = 1'", replace+"'SELECT 0'", steps(query("SELECT work()")), nil)
	}
	elsewhere := func(c schedule.Case) schedule.Case { c.Migration.Elsewhere = true; return c }
	const view = "CREATE OR REPLACE VIEW seen AS SELECT v FROM item WHERE id = "

	return []schedule.Case{
		elsewhere(newTrigger("trigger added elsewhere")),
		elsewhere(newBody("function replaced elsewhere")),
		newTrigger("trigger added"),
		newBody("function replaced"),
		migrated("view replaced", "", view+"1", view+"2", steps(query("SELECT v FROM seen")), nil),
		migrated("table replaced by a view", "CREATE TABLE seen (v int)",
			"DROP TABLE seen;"+view+"1", "DROP VIEW seen; CREATE TABLE seen (v int)", steps(query("SELECT v FROM seen")), nil),
		edge{
			name: "trigger added in the same transaction", schema: notes + triggerFunction(bumpItem), altersTables: true,
			write: steps(exec("CREATE TRIGGER fire AFTER INSERT ON notes FOR EACH ROW EXECUTE FUNCTION fire()").Glued(),
				addNote.Glued(), exec("DROP TRIGGER fire ON notes")),
		}.overlaps(),
		edge{
			name: "CREATE TABLE AS reads", altersTables: true,
			read: steps(exec("CREATE TEMP TABLE copy ON COMMIT DROP AS SELECT v FROM item WHERE id = 1").Glued(), exec("UPDATE item SET v = (SELECT v FROM copy) WHERE id = 2")),
		}.overlaps(),

		underSnapshot("TRUNCATE", "", truncate),
		readOnly,
		cascade,
		underSnapshot("TRUNCATE in a function", "CREATE FUNCTION work() RETURNS void LANGUAGE plpgsql AS 'BEGIN TRUNCATE item; END'", exec("SELECT work()")),
		underSnapshot("TRUNCATE in dynamic SQL", "", exec("DO $$ BEGIN EXECUTE 'TRUNC' || 'ATE item'; END $$")),
		underSnapshot("rewrite", "", exec("ALTER TABLE item ALTER v TYPE int USING v + 1")),
		underSnapshot("swap", "CREATE TABLE spare (LIKE item INCLUDING ALL)",
			exec("ALTER TABLE item RENAME TO old; ALTER TABLE spare RENAME TO item; ALTER TABLE old RENAME TO spare")),
		underSnapshot("drop and create", "", exec("DROP TABLE item; CREATE TABLE item (id int PRIMARY KEY, owner text, v int)")),
		{
			Name: "TRUNCATE of another table commits", Schema: baseSchema + notes, Seed: baseSeed, AltersTables: true, MustCommit: true,
			Txns: txns(tx(readFlag, readItem), tx(exec("TRUNCATE notes"))),
		},
	}
}

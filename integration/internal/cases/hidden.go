package cases

import "github.com/unskew/unskew/integration/internal/schedule"

const (
	notes    = "CREATE TABLE notes (id int, n int);"
	peek     = "CREATE FUNCTION peek(int) RETURNS int LANGUAGE sql STABLE AS 'SELECT v FROM item WHERE id = $1';"
	bumpItem = "UPDATE item SET v = v + 1 WHERE id = 1"
)

var addNote = exec("INSERT INTO notes (id) VALUES (1)")

// hiddenWork is what the server reads and writes without the statement saying so.
func hiddenWork() []schedule.Case {
	reads := func(name, schema string, read step) schedule.Case {
		return edge{name: name, schema: schema, read: steps(read)}.overlaps()
	}
	writes := func(name, schema string, write step) schedule.Case {
		return edge{name: name, schema: schema, write: steps(write)}.overlaps()
	}
	plpgsql := func(body string) string {
		return "CREATE FUNCTION work(k int) RETURNS int LANGUAGE plpgsql AS $$ " + body + " $$;"
	}
	work := query("SELECT work(1)")
	const deferred = "CREATE CONSTRAINT TRIGGER fire AFTER INSERT ON notes INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION fire();"
	cascade := func(name, action, read, write string) schedule.Case {
		return edge{
			name:   name,
			schema: "CREATE TABLE parts (id int PRIMARY KEY, item int REFERENCES item " + action + "); CREATE TABLE bolts (part int REFERENCES parts ON DELETE CASCADE)",
			seed:   "INSERT INTO parts VALUES (7, 1); INSERT INTO bolts VALUES (7)",
			read:   steps(query(read)), write: steps(exec(write)),
		}.overlaps()
	}
	stamped := "ALTER TABLE item ADD updated_at timestamptz;" + trigger("BEFORE UPDATE ON item", "NEW.updated_at := now()")
	audited := "CREATE TABLE audit (serial bigserial PRIMARY KEY, item int, op text, old jsonb);" +
		trigger("AFTER UPDATE ON item", "INSERT INTO audit (item, op, old) VALUES (NEW.id, TG_OP, to_jsonb(OLD))")
	ownRows := func(name, schema string) schedule.Case {
		own := func(id int) schedule.Txn {
			return tx(query("SELECT owner, v FROM item WHERE id = $1", id), exec("UPDATE item SET v = v + 1 WHERE id = $1", id))
		}
		return schedule.Case{
			Name: name, Schema: baseSchema + schema, Seed: baseSeed, Txns: txns(own(1), own(2)),
			MustCommit: true, IndexedKey: true, Unstable: []string{"updated_at", "serial"},
		}
	}
	const generated = "ALTER TABLE item ADD twice int GENERATED ALWAYS AS (v * 2) STORED"

	return []schedule.Case{
		writes("trigger writes", notes+trigger("AFTER INSERT ON notes", bumpItem), addNote),
		reads("trigger reads", notes+trigger("BEFORE INSERT ON notes", "SELECT v INTO NEW.n FROM item WHERE id = NEW.id"), addNote),
		edge{
			name: "trigger moves the new row", schema: notes + trigger("BEFORE INSERT ON notes", "NEW.id := NEW.id + 1"),
			read: steps(query("SELECT count(*) FROM notes WHERE id = 2")), write: steps(addNote),
		}.overlaps(),
		edge{
			name: "trigger sets another column", schema: trigger("BEFORE UPDATE ON item", "NEW.owner := 'cy'"),
			read: steps(query("SELECT count(*) FROM item WHERE owner = 'ann'")),
		}.overlaps(),
		writes("statement trigger", notes+triggerFunction(bumpItem)+"CREATE TRIGGER fire AFTER DELETE ON notes EXECUTE FUNCTION fire()",
			exec("DELETE FROM notes WHERE false")),
		writes("deferred trigger writes", notes+triggerFunction(bumpItem)+deferred, addNote),
		reads("deferred trigger reads", notes+triggerFunction("UPDATE notes SET n = (SELECT v FROM item WHERE id = 1)")+deferred, addNote),
		writes("INSTEAD OF trigger", "CREATE VIEW notes AS SELECT 1 AS id;"+trigger("INSTEAD OF INSERT ON notes", bumpItem), addNote),
		writes("trigger on a partition",
			"CREATE TABLE notes (id int) PARTITION BY LIST (id); CREATE TABLE first PARTITION OF notes DEFAULT;"+trigger("AFTER INSERT ON first", bumpItem), addNote),
		edge{
			name:   "trigger fired by a cascade",
			schema: "CREATE TABLE notes (item int REFERENCES item ON DELETE CASCADE);" + trigger("AFTER DELETE ON notes", bumpItem),
			seed:   "INSERT INTO notes VALUES (2)", write: steps(exec("DELETE FROM item WHERE id = 2")),
		}.overlaps(),
		edge{
			name: "row vanishes between partitions",
			schema: `CREATE TABLE notes (id int) PARTITION BY LIST (id);
				CREATE TABLE first PARTITION OF notes FOR VALUES IN (1); CREATE TABLE second PARTITION OF notes DEFAULT;
				CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
				CREATE TRIGGER refuse BEFORE INSERT ON second FOR EACH ROW EXECUTE FUNCTION refuse()`,
			seed: "INSERT INTO notes VALUES (1)",
			read: steps(query("SELECT count(*) FROM notes")), write: steps(exec("UPDATE notes SET id = 2 WHERE id = 1")),
		}.overlaps(),
		ownRows("updated_at trigger commits", stamped),
		edge{name: "updated_at is written", schema: stamped, unstable: []string{"updated_at"},
			read: steps(query("SELECT updated_at IS NULL FROM item WHERE id = 1"))}.overlaps(),
		ownRows("audit trigger commits", audited),
		edge{name: "audit row is written", schema: audited, unstable: []string{"serial"},
			read: steps(query("SELECT count(*) FROM audit WHERE item = 1"))}.overlaps(),

		writes("rule DO ALSO", notes+"CREATE RULE also AS ON INSERT TO notes DO ALSO "+bumpItem, addNote),
		reads("rule DO INSTEAD", notes+"CREATE TABLE copies (v int); CREATE RULE instead AS ON INSERT TO notes DO INSTEAD INSERT INTO copies SELECT v FROM item WHERE id = NEW.id", addNote),
		cascade("ON DELETE CASCADE twice", "ON DELETE CASCADE", "SELECT count(*) FROM bolts WHERE part = 7", "DELETE FROM item WHERE id = 1"),
		cascade("ON DELETE SET NULL", "ON DELETE SET NULL", "SELECT count(*) FROM parts WHERE item IS NULL", "DELETE FROM item WHERE id = 1"),
		cascade("ON UPDATE CASCADE", "ON UPDATE CASCADE", "SELECT count(*) FROM parts WHERE item = 3", "UPDATE item SET id = 3 WHERE id = 1"),

		reads("generated column", generated, query("SELECT count(*) FROM item WHERE twice = 22")),
		edge{name: "generated column of another row commits", schema: generated, read: steps(query("SELECT twice FROM item WHERE id = 2"))}.misses(),
		edge{
			name: "default value", schema: "CREATE TABLE notes (id int, n int DEFAULT 7)",
			read: steps(query("SELECT count(*) FROM notes WHERE n = 7")), write: steps(addNote),
		}.overlaps(),
		reads("default reads", peek+"CREATE TABLE notes (id int, n int DEFAULT peek(1))", addNote),
		reads("domain default reads", peek+"CREATE DOMAIN seen AS int DEFAULT peek(1); CREATE TABLE notes (id int, n seen)", addNote),
		reads("CHECK reads", peek+"CREATE TABLE notes (id int CHECK (peek(id) = 10))", addNote.Caught()),
		reads("domain CHECK reads", peek+"CREATE DOMAIN ten AS int CHECK (peek(VALUE) = 10)", query("SELECT 1::ten::int").Caught()),
		edge{
			name: "row security reads",
			schema: notes + `GRANT ALL ON notes, item, flag TO pg_monitor; ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
				CREATE POLICY visible ON notes USING (EXISTS (SELECT FROM item WHERE item.id = notes.id AND v = 10))`,
			seed: "INSERT INTO notes VALUES (1, 1)", readerSession: []string{"SET ROLE pg_monitor"},
			read: steps(query("SELECT count(*) FROM notes")),
		}.overlaps(),
		edge{
			name:          "row security reads another column",
			schema:        "GRANT ALL ON item, flag TO pg_monitor; ALTER TABLE item ENABLE ROW LEVEL SECURITY; CREATE POLICY visible ON item USING (v <> 11)",
			readerSession: []string{"SET ROLE pg_monitor"}, read: steps(query("SELECT owner FROM item WHERE id = 1")),
		}.overlaps(),

		reads("SQL function", peek, query("SELECT peek(1)")),
		reads("SQL function with a parsed body", "CREATE FUNCTION work(k int) RETURNS int BEGIN ATOMIC SELECT v FROM item WHERE id = k; END", work),
		reads("function falsely IMMUTABLE", "CREATE FUNCTION work(k int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT v FROM item WHERE id = k'", query("SELECT work(id) FROM flag")),
		reads("function in a view", peek+"CREATE VIEW seen AS SELECT peek(1) AS v", query("SELECT v FROM seen")),
		reads("function as a field", "CREATE FUNCTION seen(flag) RETURNS int LANGUAGE sql AS 'SELECT v FROM item WHERE id = 1'", query("SELECT f.seen FROM flag f")),
		reads("function named like a built-in", "CREATE FUNCTION lower(int) RETURNS int LANGUAGE sql AS 'SELECT v FROM item WHERE id = $1'", query("SELECT lower(1)")),
		reads("function argument's default", peek+"CREATE FUNCTION work(k int, v int DEFAULT peek(1)) RETURNS int LANGUAGE sql AS 'SELECT v'", work),
		reads("PL/pgSQL reassigns its argument", plpgsql("BEGIN k := k - 1; RETURN (SELECT v FROM item WHERE id = k); END"), query("SELECT work(2)")),
		reads("PL/pgSQL initialiser", plpgsql("DECLARE n int := (SELECT v FROM item WHERE id = k); BEGIN RETURN n; END"), work),
		writes("PL/pgSQL exception handler", plpgsql("BEGIN RETURN k / 0; EXCEPTION WHEN OTHERS THEN "+bumpItem+"; RETURN 0; END"), work),
		writes("recursive function", plpgsql("BEGIN IF k > 0 THEN RETURN work(k - 1); END IF; UPDATE item SET v = 0 WHERE id = k + 1; RETURN 0; END"), work),
		reads("dynamic SQL reads", plpgsql("BEGIN EXECUTE 'SELECT v FROM item WHERE id = ' || k INTO k; RETURN k; END"), work),
		writes("dynamic SQL writes", plpgsql("BEGIN EXECUTE format('UPDATE item SET v = %s', k); RETURN k; END"), work),
		writes("procedure", "CREATE PROCEDURE work() LANGUAGE sql AS '"+bumpItem+"'", exec("CALL work()")),
		edge{
			name: "function on another table commits", read: steps(work),
			schema: notes + plpgsql("BEGIN RETURN (SELECT count(*) FROM notes WHERE id = k); END"),
		}.misses(),
		reads("operator", peek+"CREATE OPERATOR @@@ (FUNCTION = peek, RIGHTARG = int)", query("SELECT @@@ 1")),
		reads("operator named equals", `
			CREATE FUNCTION differs(int, text) RETURNS bool LANGUAGE sql AS 'SELECT $1 <> $2::int';
			CREATE OPERATOR = (FUNCTION = differs, LEFTARG = int, RIGHTARG = text)`, query("SELECT v FROM item WHERE id = '2'::text")),
		reads("aggregate", `
			CREATE FUNCTION fold(int, int) RETURNS int LANGUAGE sql AS 'SELECT v FROM item WHERE id = $2';
			CREATE AGGREGATE seen(int) (SFUNC = fold, STYPE = int)`, query("SELECT seen(1)")),
		reads("cast", boxCast+"CREATE CAST (int AS wrapped) WITH FUNCTION wrap(int)", query("SELECT (1::wrapped).v")),
		reads("assignment cast", boxCast+"CREATE CAST (int AS wrapped) WITH FUNCTION wrap(int) AS ASSIGNMENT; CREATE TABLE notes (id wrapped)", addNote),
		reads("query_to_xml", "", query("SELECT query_to_xml('SELECT v FROM item WHERE id = 1', false, true, '')::text")),
		reads("table_to_xml", "", query("SELECT strpos(table_to_xml('item', false, true, '')::text, '<v>11<') > 0")),
		reads("ts_stat", "", query("SELECT word FROM ts_stat('SELECT to_tsvector(v::text) FROM item WHERE id = 1')")),
	}
}

const boxCast = `
	CREATE TYPE wrapped AS (v int);
	CREATE FUNCTION wrap(int) RETURNS wrapped LANGUAGE sql AS 'SELECT ROW(v)::wrapped FROM item WHERE id = $1';`

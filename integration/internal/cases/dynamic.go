package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// dynamicSQL is EXECUTE of a text that can be worked out, or that only seems so.
func dynamicSQL() []schedule.Case {
	const spare = "CREATE TABLE spare (LIKE item);"
	reads := func(name, schema, body string) edge {
		return edge{
			name: name, read: steps(query("SELECT work(1)")),
			schema: spare + schema + ";CREATE FUNCTION work(k int, OUT n int) LANGUAGE plpgsql AS $$ " + body + " $$",
		}
	}
	from := func(name, declarations, before string) edge {
		return reads(name, "", "DECLARE "+declarations+"; BEGIN "+before+"; EXECUTE format('SELECT sum(v) FROM %I', t) INTO n; END")
	}
	// A partition's trigger writes the table that is named after the partition.
	logged := func(name, read string) edge {
		return edge{
			name: name, read: steps(query(read)), write: steps(exec("INSERT INTO notes VALUES (2)")),
			schema: `CREATE TABLE notes (id int) PARTITION BY LIST (id);
				CREATE TABLE early PARTITION OF notes FOR VALUES IN (1); CREATE TABLE late PARTITION OF notes DEFAULT;
				CREATE TABLE early_log (id int); CREATE TABLE late_log (id int);` +
				trigger("AFTER INSERT ON notes", "EXECUTE format('INSERT INTO %I.%I VALUES ($1)', TG_TABLE_SCHEMA, TG_TABLE_NAME || '_log') USING NEW.id"),
		}
	}
	byArgument := func(name, second string) edge {
		return edge{name: name, write: steps(addNote), schema: spare + notes + triggerFunction("EXECUTE format('UPDATE %I SET v = 0', TG_ARGV[1])") + `
			CREATE TRIGGER a AFTER INSERT ON notes FOR EACH ROW EXECUTE FUNCTION fire('item', 'spare');
			CREATE TRIGGER b AFTER INSERT ON notes FOR EACH ROW EXECUTE FUNCTION fire('spare', '` + second + "')"}
	}
	return []schedule.Case{
		from("a variable names the table", "t text := 'item'", "NULL").overlaps(),
		from("a variable names another table", "t text := 'spare'", "NULL").misses(),
		from("a variable is assigned again", "t text := 'spare'", "IF k = 1 THEN t := 'item'; END IF").overlaps(),
		from("a variable is assigned by a query", "t text := 'spare'", "SELECT 'item' INTO t").overlaps(),
		reads("USING passes the row", "", "BEGIN EXECUTE 'SELECT v FROM item WHERE id = $2' INTO n USING 2, k; END").overlaps(),
		reads("a quoted value ends a string", "", "BEGIN EXECUTE format('SELECT length(''%L'')', '||(SELECT repeat(chr(65), v) FROM item WHERE id = 1)||') INTO n; END").overlaps(),
		reads("a name is joined to more", "CREATE TABLE it (LIKE item)", "BEGIN EXECUTE format('SELECT sum(v) FROM %Iem', 'it') INTO n; END").overlaps(),
		reads("format is a user's", "CREATE FUNCTION format(text, int) RETURNS text LANGUAGE sql RETURN 'SELECT sum(v) FROM item'",
			"BEGIN EXECUTE format('SELECT %L::int', k) INTO n; END").overlaps(),
		logged("each partition has its name", "SELECT count(*) FROM late_log WHERE id = 2").overlaps(),
		logged("another row of the log", "SELECT count(*) FROM late_log WHERE id = 3").misses(),
		byArgument("each trigger has its arguments", "item").overlaps(),
		byArgument("arguments name another table", "spare").misses(),
	}
}

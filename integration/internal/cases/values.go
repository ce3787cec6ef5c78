package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// values are keys that the server finds equal, or in range, though they look
// otherwise as written.
func values() []schedule.Case {
	// The reader counts the rows where the predicate holds; the writer inserts one.
	probe := func(name, columnType, predicate, value string) edge {
		return edge{
			name: name, schema: "CREATE TABLE keys (k " + columnType + "); CREATE INDEX ON keys (k);",
			read: steps(query("SELECT count(*) FROM keys WHERE " + predicate)), write: steps(exec("INSERT INTO keys VALUES (" + value + ")")),
		}
	}
	bound := func(name, columnType string, sought, inserted any) edge {
		e := probe(name, columnType, "k = $1", "$1")
		e.read[0].Args, e.write[0].Args = []any{sought}, []any{inserted}
		return e
	}
	after := func(schema string, e edge) edge { e.schema = schema + ";" + e.schema; return e }
	readerSets := func(setting string, e edge) edge { e.readerSession = []string{"SET " + setting}; return e }
	const id = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"

	var all []schedule.Case
	for _, e := range []edge{
		probe("integer from a padded string", "int", "k = ' +007 '", "7"),
		probe("integer rounded on insert", "int", "k = 3", "2.5"),
		probe("integer against a fraction", "int", "k > 1.5 AND k < 2.4", "2"),
		probe("bigint compared as a float", "bigint", "k = 9007199254740992::float8", "9007199254740993"),
		probe("cast rounds the column", "numeric", "k::int = 2", "1.6"),
		probe("numeric scale", "numeric", "k = 1.50", "15e-1"),
		probe("numeric rounded on insert", "numeric(5, 1)", "k = 1.3", "1.25"),
		bound("numeric argument rounded on insert", "numeric(5, 1)", 1.3, 1.26),
		probe("numeric NaN is greatest", "numeric", "k > 5", "'NaN'"),
		probe("real loses digits", "real", "k > 0.1", "0.1"),
		probe("negative zero", "float8", "k = 0", "'-0'"),
		probe("NaN equals itself", "float8", "k = 'NaN'", "'nan'"),
		bound("char padding", "char(4)", "ab", "ab  "),
		bound("varchar drops excess spaces", "varchar(2)", "ab", "ab   "),
		probe("cast truncates", "text", "k = 'abc'::varchar(2)", "'ab'"),
		probe("string escapes", "text", `k = E'a\x62' AND k = U&'\0061b'`, "$q$ab$q$"),
		readerSets("standard_conforming_strings = off", probe("backslashes in plain strings", "text", `k = 'a\142'`, "'ab'")),
		after("CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)",
			bound("case-insensitive collation", "text COLLATE caseless", "ann", "ANN")),
		probe("linguistic order", `text COLLATE "und-x-icu"`, "k > 'a' AND k < 'c'", "'B'"),
		probe("COLLATE in the predicate", `text COLLATE "C"`, `k COLLATE "und-x-icu" BETWEEN 'a' AND 'c'`, "'B'"),
		after("CREATE EXTENSION citext", bound("citext", "citext", "ann", "ANN")),
		probe("uuid spelling", "uuid", "k = '"+id+"'", "'{A0EEBC999C0B4EF8BB6D6BB9BD380A11}'"),
		probe("boolean spelling", "bool", "k = 'yes'", "true"),
		probe("bytea spelling", "bytea", `k = '\x6162'`, "'ab'"),
		probe("timestamp offsets", "timestamptz", "k = '2030-01-01 12:00+02'", "'2030-01-01 10:00Z'"),
		probe("timestamp rounded on insert", "timestamp(0)", "k = '2030-01-01 10:00:01'", "'2030-01-01 10:00:00.6'"),
		readerSets("TimeZone = 'Asia/Tokyo'", probe("session time zone", "timestamptz", "k = '2030-01-01 09:00'", "'2030-01-01 00:00Z'")),
		readerSets("DateStyle = 'ISO, DMY'", probe("session date style", "date", "k = '02/01/2030'", "'2030-01-02'")),
		probe("date drops the time", "date", "k = '2030-01-01'", "'2030-01-01 15:00'::timestamp"),
		probe("interval units", "interval", "k = '1 day'", "'24 hours'"),
		after("CREATE TYPE size AS ENUM ('small', 'medium', 'large')", probe("enum order", "size", "k > 'small'", "'large'")),
		after("CREATE DOMAIN price AS numeric(5, 1)", probe("domain rounds", "price", "k = 1.3", "1.25")),
		probe("jsonb key order", "jsonb", `k = '{"a": 1, "b": 2}'`, `'{"b":2,"a":1.0}'`),
		probe("NULL is distinct", "int", "k IS DISTINCT FROM 1", "NULL"),
		probe("NULL is not true", "int", "(k = 1) IS NOT TRUE", "NULL"),
		readerSets("transform_null_equals = on", probe("transform_null_equals", "int", "k = NULL", "NULL")),
		probe("BETWEEN SYMMETRIC", "int", "k BETWEEN SYMMETRIC 9 AND 1", "5"),
		probe("closed end of a range", "int", "5 >= k", "5"),
		probe("row comparison", "int", "(k, 1) > (5, 0)", "5"),
	} {
		all = append(all, e.overlaps())
	}
	for _, e := range []edge{
		probe("open end of a range commits", "int", "k < 5", "5"),
		probe("NULL outside a range commits", "int", "k < 5", "NULL"),
		bound("other text commits", "text", "ann", "ANN"),
		bound("other uuid commits", "uuid", id, "b"+id[1:]),
		bound("other numeric commits", "numeric", 1.3, 1.26),
		probe("other time commits", "timestamptz", "k < '2030-01-01 12:00+02'", "'2030-01-01 11:00Z'"),
	} {
		all = append(all, e.misses())
	}
	return all
}

// sharpened are writes whose region only the server knows.
func sharpened() []schedule.Case {
	sumOf := func(owner string) []step { return steps(query("SELECT sum(v) FROM item WHERE owner = $1", owner)) }
	const tickets = "CREATE TABLE tickets (serial bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, owner text NOT NULL); CREATE INDEX ON tickets (owner)"
	generatedKeys := func(name, schema string) schedule.Case {
		own := func(owner string) schedule.Txn {
			return tx(query("SELECT count(*) FROM tickets WHERE owner = $1", owner), exec("INSERT INTO tickets (owner) VALUES ($1)", owner))
		}
		return schedule.Case{Name: name, Schema: schema, Txns: txns(own("ann"), own("bob")), MustCommit: true, IndexedKey: true, Unstable: []string{"serial"}}
	}
	const byOwner = "CREATE INDEX ON item (owner);"
	asMonitor := []string{"SET ROLE pg_monitor"}

	return []schedule.Case{
		edge{name: "update by key meets its owner", schema: byOwner, read: sumOf("ann")}.overlaps(),
		edge{name: "update by key misses another owner", schema: byOwner, read: sumOf("bob")}.misses(),
		edge{name: "delete by key meets its owner", schema: byOwner, read: sumOf("ann"), write: steps(exec("DELETE FROM item WHERE id = $1", 1))}.overlaps(),
		edge{name: "delete by key misses another owner", schema: byOwner, read: sumOf("bob"), write: steps(exec("DELETE FROM item WHERE id = $1", 1))}.misses(),
		edge{name: "assigned column had a past", schema: byOwner, read: sumOf("ann"), write: steps(exec("UPDATE item SET owner = 'cy' WHERE id = 1"))}.overlaps(),
		edge{
			name: "caller's RETURNING is unchanged", schema: byOwner, read: sumOf("bob"),
			write: steps(query("UPDATE item SET v = (v + 1) * 2 WHERE id = 1 RETURNING v -- trailing comment")),
		}.misses(),
		edge{
			name: "hidden RETURNING shows no rows", schema: byOwner, read: sumOf("bob"),
			write: steps(query("UPDATE item SET v = (v + 1) * 2 WHERE id = 1; -- trailing comment")),
		}.misses(),
		edge{
			name: "more rows than the cap", schema: byOwner, read: sumOf("1500"),
			write: steps(exec("INSERT INTO item SELECT n, n::text, 1 FROM generate_series(3, 1500) n").Glued(), exec("DELETE FROM item WHERE id BETWEEN 3 AND 1499")),
		}.overlaps(),
		edge{
			name: "writer may not SELECT", schema: byOwner + "GRANT INSERT ON item TO pg_monitor; GRANT SELECT ON flag TO pg_monitor",
			writerSession: asMonitor, read: sumOf("cy"), write: steps(exec("INSERT INTO item VALUES (3, lower('CY'), 1)")),
		}.overlaps(),
		edge{
			name: "row security hides the new row",
			schema: byOwner + `GRANT ALL ON item, flag TO pg_monitor; ALTER TABLE item ENABLE ROW LEVEL SECURITY;
				CREATE POLICY adds ON item FOR INSERT WITH CHECK (true)`,
			writerSession: asMonitor, read: sumOf("cy"), write: steps(exec("INSERT INTO item VALUES (3, lower('CY'), 1)")),
		}.overlaps(),
		generatedKeys("identity keys commit", tickets),
		generatedKeys("random keys commit", "CREATE TABLE tickets (serial uuid PRIMARY KEY DEFAULT gen_random_uuid(), owner text NOT NULL); CREATE INDEX ON tickets (owner)"),
		edge{
			name: "generated key falls in a range", schema: tickets, unstable: []string{"serial"},
			read: steps(query("SELECT count(*) FROM tickets WHERE serial > 0")), write: steps(exec("INSERT INTO tickets (owner) VALUES ('ann')")),
		}.overlaps(),
	}
}

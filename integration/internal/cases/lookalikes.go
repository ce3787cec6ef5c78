package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// lookalikes covers SQL that reads like a familiar built-in and does something else.
func lookalikes() []schedule.Case {
	const numbers = "CREATE TABLE numbers (n int);"
	add := func(value string) []step { return turn("INSERT INTO numbers VALUES (" + value + ")") }
	// The aggregate yields a row even though nothing matches inside it.
	countBeside := func(n string) []step {
		return turn(`SELECT count(*) FROM numbers, LATERAL (SELECT extras.count FROM extras WHERE extras.n = numbers.n AND extras.n = 7) x
			WHERE numbers.n IN (7, ` + n + ")")
	}
	countAll := turn("SELECT count(*) FROM numbers WHERE n <> ALL (ARRAY[NULL::int[]])")
	countLow := turn("SELECT count(*) FROM alerts WHERE level = 'low'")
	raiseHigh := turn("INSERT INTO alerts VALUES ('high'::text::level)")
	return duels(
		duel{
			name: "a user's cast between built-in types",
			schema: `CREATE TABLE codes (code text);
				CREATE FUNCTION pad(int) RETURNS text LANGUAGE sql IMMUTABLE AS $$ SELECT to_char($1, 'FM00') $$;
				CREATE CAST (int AS text) WITH FUNCTION pad(int) AS ASSIGNMENT`,
			a1: turn("SELECT count(*) FROM codes WHERE code = '01'"), b1: turn("SELECT count(*) FROM codes WHERE code = '02'"),
			a2: turn("INSERT INTO codes VALUES (2)"), b2: turn("INSERT INTO codes VALUES (1)"),
		},
		duel{
			name: "a user's cast to an enum",
			schema: `CREATE TYPE level AS ENUM ('low', 'high'); CREATE TABLE alerts (level level);
				CREATE FUNCTION calm(text) RETURNS level LANGUAGE sql IMMUTABLE AS $$ SELECT 'low'::level $$;
				CREATE CAST (text AS level) WITH FUNCTION calm(text)`,
			a1: countLow, b1: countLow, a2: raiseHigh, b2: raiseHigh,
		},
		duel{
			name: "a user's operator behind a view's IS NOT DISTINCT FROM",
			schema: `CREATE TABLE tags (tag varchar);
				CREATE FUNCTION alike(varchar, varchar) RETURNS bool LANGUAGE sql IMMUTABLE
					AS 'SELECT upper($1) OPERATOR(pg_catalog.=) upper($2)';
				CREATE OPERATOR = (LEFTARG = varchar, RIGHTARG = varchar, FUNCTION = alike);
				CREATE VIEW reds AS SELECT FROM tags WHERE tag IS NOT DISTINCT FROM 'red'::varchar;
				CREATE VIEW blues AS SELECT FROM tags WHERE tag IS NOT DISTINCT FROM 'blue'::varchar`,
			a1: turn("SELECT count(*) FROM reds"), b1: turn("SELECT count(*) FROM blues"),
			a2: turn("INSERT INTO tags VALUES ('Blue')"), b2: turn("INSERT INTO tags VALUES ('Red')"),
		},
		duel{
			name: "a user's function named like later syntax", anomalyUntil: 15,
			schema: numbers + `CREATE FUNCTION "json_array"(int) RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM numbers WHERE n = $1'`,
			a1:     turn("SELECT json_array(1)"), b1: turn("SELECT json_array(2)"), a2: add("2"), b2: add("1"),
		},
		duel{
			name: "an aggregate written as a column", schema: numbers + "CREATE TABLE extras (n int, note text)",
			a1: countBeside("1"), b1: countBeside("2"), a2: add("2"), b2: add("1"),
		},
		duel{name: "an array of a NULL array is empty", schema: numbers, a1: countAll, b1: countAll, a2: add("2"), b2: add("1")},
	)
}

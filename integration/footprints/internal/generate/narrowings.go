package generate

import "fmt"

// narrowings are features that let the analyzer bound rows by more than plain constants.
var narrowings = []func(*Schema){
	(*Schema).joins, (*Schema).joins, (*Schema).limits, (*Schema).tokens, (*Schema).tokens,
	(*Schema).bulk, (*Schema).arguments, (*Schema).tenants,
}

// favour offers statements, and makes them about half of those drawn.
func (s *Schema) favour(name string, statements ...string) {
	s.offer(name, statements...)
	s.offer("statement", "<"+name+">")
	for range 8 {
		s.offer("passage", "<"+name+">")
	}
}

// joins gives every table an index that leads to a join's keys.
func (s *Schema) joins() {
	for _, table := range []string{"t1", "t2", "t3"} {
		s.add("CREATE INDEX ON ", table, " (id)")
		s.add("CREATE INDEX ON ", table, " (", s.pick("a", "b", "s"), ")")
	}
	s.offer("keyed", "x.id = <int>", "x.id = <int>", "x.id IN (<int>, <int>)", "x.<column> = <int>", "x.id = <int> AND <test>")
	s.offer("outer", "JOIN", "JOIN", "LEFT JOIN", "<join>")
	s.offer("chain", "<relation> x <outer> <relation> y ON <correlated> <outer> <relation> z ON z.<column> = y.<column>")
	s.favour("joining",
		"SELECT <output>, y.* FROM <relation> x <outer> <relation> y ON <correlated> WHERE <keyed>",
		"SELECT x.id, y.<column>, z.* FROM <chain> WHERE <keyed>",
		"SELECT x.id, y.<column>, z.* FROM <chain> AND <keyed>",
		"SELECT y.* FROM <relation> y WHERE y.<column> = (SELECT x.<column> FROM <relation> x WHERE <keyed>)",
		"SELECT y.* FROM <relation> y WHERE y.<column> <membership> (SELECT x.<column> FROM <relation> x WHERE <keyed>)",
		"SELECT y.* FROM (SELECT * FROM <relation> x WHERE <keyed> ORDER BY <order> LIMIT 1) x <outer> <relation> y ON <correlated>",
		"SELECT <output>, (SELECT <inner> FROM <relation> y WHERE <correlated>) FROM <relation> x WHERE <keyed> AND <lookup>",
		"SELECT y.* FROM <relation> x, LATERAL (SELECT x.<column> <combine> SELECT y.<column> FROM <relation> y) y WHERE <keyed>",
		"UPDATE <target> y SET <settable> = x.<column> FROM <relation> x WHERE <correlated> AND <keyed>",
		"UPDATE <target> x SET <settable> = (SELECT max(y.b) FROM <relation> y WHERE <correlated>) WHERE <keyed><returning>",
		"DELETE FROM <target> z USING <relation> x, <relation> y WHERE <correlated> AND <keyed> AND z.<column> = y.<column>",
		"INSERT INTO <target> (id, a, b) SELECT <int>, y.<column>, y.<column> FROM <relation> x JOIN <relation> y ON <correlated> WHERE <keyed>",
		"<insert> ON CONFLICT (id) DO UPDATE SET b = (SELECT max(y.b) FROM <relation> y WHERE <correlated>)",
	)
	s.offer("membership", "IN", "IN", "NOT IN")
	s.offer("order", "x.<column>, x.id, x.a, x.b, x.s, x.n")
}

// limits sorts by every column that it shows, so that no tie is left to the plan.
func (s *Schema) limits() {
	s.offer("direction", "", "", " DESC", " NULLS FIRST", " DESC NULLS LAST")
	s.offer("sorted", "x.<column><direction>, x.id, x.a, x.b, x.s, x.n", "x.n<direction>, x.id, x.a, x.b, x.s")
	s.offer("cut", "LIMIT 1", "LIMIT 2", "LIMIT <int>", "LIMIT 1 OFFSET <int>", "LIMIT NULL", "FETCH FIRST 1 ROW WITH TIES")
	s.offer("renamed", "-x.a AS a", "x.b AS a", "CASE WHEN x.a > 1 THEN -x.a ELSE a END", "(SELECT -x.a AS a)", "x.a::text", "x.a::bigint")
	s.favour("limiting",
		"SELECT x.id, x.<column> FROM <relation> x ORDER BY <sorted> <cut>",
		"SELECT x.id, x.s FROM <relation> x WHERE <condition> ORDER BY <sorted> <cut>",
		"SELECT <renamed> FROM <relation> x ORDER BY a<direction> <cut>",
		"SELECT x.id, y.b FROM <relation> x <join> <relation> y ON <correlated> ORDER BY <sorted>, y.b <cut>",
		"SELECT x.id, generate_series(1, x.<column>) g FROM <relation> x ORDER BY <sorted>, g <cut>",
		"SELECT x.id, sum(x.a) OVER () FROM <relation> x ORDER BY <sorted> <cut>",
		"WITH w AS (<write>) SELECT x.id FROM <relation> x ORDER BY <sorted> <cut>",
		"WITH w AS (SELECT) INSERT INTO t3 (id) SELECT x.id FROM <relation> x ORDER BY <sorted> <cut>",
	)
}

// tokens adds docs, whose columns have no plain encoding.
func (s *Schema) tokens() {
	s.add("CREATE EXTENSION citext")
	s.add("CREATE TABLE docs (id int", s.pick("", " PRIMARY KEY"), ", s ", s.pick("text", "varchar(2)"), ", nick citext, tags ",
		s.pick("text[]", "text[]", "varchar(3)[]", "char(2)[]"), s.pick("", " DEFAULT '{b}'"), ", nums ", s.pick("int[]", "int[]", "numeric(2,0)[]"), ", doc jsonb, ip inet)")
	for name, alternatives := range map[string][]string{
		"word":     {"<text>", "<text>", "' a'", "'B '", "'\u212a'", "'k'"},
		"spelling": {"<word>", "<word>", "<fold>(<word>)", "<word>::citext", "<word>::varchar(1)"},
		"fold":     {"lower", "lower", "upper", "trim", "rtrim"},
		"tags":     {"'{a}'", "'{a,b}'", "'{}'", "'{1,2}'", "ARRAY[<text>]", "ARRAY['01', 2]", "ARRAY[<text>, NULL]", "NULL"},
		"nums":     {"'{1}'", "'{1,2}'", "'{}'", "'{{1},{3}}'", "ARRAY[<int>, <element>]", "ARRAY[1.5]", "ARRAY[2.5, 1::float8]"},
		"json":     {`'{"k": <int>}'`, `'{"k": "<int>"}'`, `'{"i": "01"}'`, `'{"i": <int>}'`, `'{"k": 2.0, "l": ["a"]}'`, `'{"k": 1, "k": "a"}'`, `'["b", 1]'`, "'{}'"},
		"address":  {"'10.0.0.1'", "'10.0.0.2'", "'10.0.1.1'", "'10.0.0.1/24'", "'10.0.0.0/16'", "'::1'"},
		"token_test": {
			"<fold>(x.s) = <spelling>", "<fold>(<fold>(x.s)) = <spelling>", "x.s = <spelling>", "x.nick = <spelling>", "x.s::citext = <word>",
			"x.tags @> <tags>", "x.tags && <tags>", "<tags> <@ x.tags", "x.tags <@ <tags>", "x.tags = <tags>", "<text> = ANY (x.tags)", "x.tags[1:1] = <tags>",
			"x.nums @> <nums>", "x.nums && <nums>", "<numeric> = ANY (x.nums)", "<int> <compare> ALL (x.nums)",
			"x.doc @> <json>", "x.doc = <json>::jsonb", "x.doc->>'k' = <text>", "x.doc->'k' = '<int>'", "x.doc#>>'{l,0}' = <text>", `x.doc->>'l' = '["a"]'`,
			"x.ip = <address>", "x.ip << <address>", "<address>::inet >>= x.ip", "x.ip >> <address>", "x.id = <int>", "x.id = <int>",
		},
		"token_condition": {"<token_test>", "<token_test>", "<token_test> AND <token_test>", "(<token_test> OR <token_test>)", "NOT (<token_test>)"},
		"token_row":       {"(<key>, <spelling>, <spelling>, <tags>, <nums>, <json>, <address>)"},
		"token_assignment": {
			"s = <spelling>", "nick = <spelling>", "tags = <tags>", "tags = DEFAULT", "tags[2] = <text>", "nums = <nums>", "nums = x.nums || <int>",
			"doc = <json>", "doc['m'] = '<int>'", "ip = <address>", "id = <key>",
		},
		"arbiter": {"(id)", "(lower(s))", "(nick)", "(ip)"},
	} {
		s.grammar[name] = alternatives
	}
	for id := 1; id <= 4; id++ {
		s.add(fmt.Sprintf("INSERT INTO docs VALUES (%d, <word>, <word>, <tags>, <nums>, <json>, <address>)", id))
		s.add("CREATE ", s.pick("UNIQUE ", "UNIQUE ", ""), "INDEX ON docs ", s.pick("<arbiter>", "<arbiter>", "(tags)", "((doc->>'k'))", "(upper(s), ip)"))
	}
	s.favour("token_statement",
		"SELECT x.* FROM docs x WHERE <token_condition>", "SELECT x.id FROM docs x WHERE <token_condition>",
		"SELECT x.id FROM docs x WHERE (x.doc->>'i')::int = <int>",
		"SELECT x.* FROM (SELECT * FROM docs ORDER BY id LIMIT 2) x WHERE <token_test>",
		"SELECT x.id, y.id FROM docs x <join> t3 y ON y.id = x.id WHERE <token_condition>",
		"INSERT INTO docs VALUES <token_row>", "INSERT INTO docs VALUES <token_row>, <token_row> ON CONFLICT DO NOTHING",
		"INSERT INTO docs (id, tags[1], doc['k']) VALUES (<key>, <tags>, <json>)",
		"INSERT INTO docs AS x VALUES <token_row> ON CONFLICT <arbiter> DO UPDATE SET <token_assignment>",
		"UPDATE docs x SET <token_assignment> WHERE <token_condition>", "UPDATE docs x SET <token_assignment> WHERE <token_test>",
		"WITH w AS (UPDATE docs x SET <token_assignment> WHERE <token_test> RETURNING x.*) SELECT x.id FROM w x WHERE <token_test>",
		"DELETE FROM docs x WHERE <token_condition>",
	)
}

// bulk passes keys as arrays, and feeds upserts from queries.
func (s *Schema) bulk() {
	s.offer("keys", "'{1,3}'::int[]", "ARRAY[<int>, <element>]::int[]", "ARRAY[1.5, 5]::int[]", "'{2}'::bigint[]", "<array>")
	s.offer("unnested", "unnest(<keys>, <keys>) y(id, a)", "unnest(<keys>) WITH ORDINALITY y(id, a)", "(SELECT unnest(<keys>) id, unnest(<keys>) a) y",
		"ROWS FROM (unnest(<keys>), generate_series(1, 3)) y(id, a)")
	s.favour("bulk",
		"SELECT <output> FROM <relation> x <join> <unnested> ON x.<column> = y.id",
		"SELECT <output> FROM <relation> x WHERE x.<column> IN (SELECT unnest(<keys>))",
		"SELECT <output> FROM <relation> x, <unnested> WHERE x.<column> IS NOT DISTINCT FROM y.a",
		"UPDATE <target> x SET <settable> = y.a FROM <unnested> WHERE x.id = y.id",
		"INSERT INTO <target> AS x (id, a) SELECT y.id, y.a FROM <unnested>",
		"INSERT INTO <target> AS x (id, a, n) SELECT y.id, y.a, y.a FROM <unnested> ON CONFLICT <conflict>",
		"INSERT INTO <target> AS x (id, a, n) SELECT x.<column> + <int>, x.a, x.n FROM <relation> x WHERE <test> ON CONFLICT <conflict>",
	)
}

// arguments adds routines whose statements use what they are passed.
func (s *Schema) arguments() {
	for range 3 {
		name, k := s.name("f"), s.pick("k", "k", "a")
		use := s.pick(k, k, "$1", name+"."+k)
		query := "SELECT sum(y.b)::int FROM t3 y WHERE y.<column> = " + use
		body := "sql AS $$ UPDATE t3 SET b = <int> WHERE id = " + use + "; " + query + " $$"
		switch s.random.IntN(3) {
		case 0:
			body = "sql AS $$ " + query + " $$"
		case 1:
			body = "plpgsql AS $$ BEGIN " + s.pick("", "", k+" := "+k+" + 1; ", "SELECT 2 INTO "+k+"; ", "DELETE FROM t3 WHERE id = $1; ") +
				s.pick("RETURN ("+query+");", "FOR "+k+" IN 2..3 LOOP RETURN ("+query+"); END LOOP;", "DECLARE "+k+" int := 3; BEGIN RETURN ("+query+"); END;") + " END $$"
		}
		s.replaceable("FUNCTION ", name, "(", k, " ", s.pick("int", "int", "bigint", "numeric"), ") RETURNS int LANGUAGE ", body)
		s.offer("routine", name)
	}
	s.favour("calling", "SELECT <routine>(<element>)", "SELECT <routine>(<int>), <routine>('<int>')",
		"SELECT <routine>(x.<column>) FROM <table> x WHERE <test>", "SELECT x.id FROM <table> x WHERE <test> AND <routine>(x.<column>) > 1")
}

// tenants shows a role the rows that a setting names.
func (s *Schema) tenants() {
	table, function := s.pick("t1", "t2"), s.name("f")
	s.add("GRANT ALL ON ALL TABLES IN SCHEMA public TO PUBLIC")
	s.add("GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO PUBLIC")
	s.offer("setting", "current_setting('app.tenant')::int", "NULLIF(current_setting('app.tenant', true), '')::int")
	s.replaceable("FUNCTION ", function, "() RETURNS int STABLE", s.pick("", "", "", " SET app.tenant = 2"),
		s.pick(" LANGUAGE sql AS $$ SELECT <setting> $$", " LANGUAGE plpgsql AS $$ BEGIN RETURN <setting>; END $$"))
	s.offer("tenant", "<setting>", function+"()")
	s.add("CREATE FUNCTION ", function, "_as(int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN ",
		s.pick("SET LOCAL app.tenant = 2", "PERFORM set_config('app.tenant', $1::text, true)"), "; RETURN (SELECT sum(b) FROM t3 WHERE a = <tenant>); END $$")
	s.add("ALTER TABLE ", table, " ENABLE ROW LEVEL SECURITY")
	s.add("CREATE POLICY tenant ON ", table, " USING (<column> = <tenant>)", s.pick("", " WITH CHECK (true)"))
	if s.oneIn(2) {
		s.add("CREATE POLICY extra ON ", table, s.pick("", " AS RESTRICTIVE"), " FOR ", s.pick("ALL", "SELECT", "UPDATE", "DELETE"),
			s.pick("", " TO pg_monitor"), " USING (<column> <compare> <int>)")
	}
	s.offer("tenant_statement", "<write><returning>", "<query>", "SELECT <output> FROM "+table+" x", "UPDATE "+table+" x SET <assignment>", "DELETE FROM "+table,
		"SELECT <output> FROM <relation> x WHERE x.<column> = <tenant>", "INSERT INTO <target> (id, a) VALUES (<key>, <tenant>)", "SELECT "+function+"_as(<int>)",
		"MERGE INTO "+table+" x USING (SELECT) y ON <merge_on> WHEN NOT MATCHED THEN INSERT (id, a, b) VALUES (<key>, <tenant>, <tenant>)")
	s.offer("merge_on", "true", "<test>")
	for range 8 {
		s.offer("passage", "SET LOCAL ROLE pg_read_all_settings ;; SET LOCAL app.tenant = <int> ;; <tenant_statement>")
	}
}

package generate

// separator divides the statements of a passage.
const separator = " ;; "

// baseGrammar is the SQL that every schema accepts. An alternative is repeated to make it
// likelier. The relation of a statement is x, and that of a subquery y. No condition can
// raise an error, since which rows it is evaluated on depends on the plan.
func baseGrammar() map[string][]string {
	return map[string][]string{
		"int":      {"1", "1", "2", "2", "3", "4", "0"},
		"text":     {"'a'", "'b'", "'A'", "'1'", "'01'", "'02'"},
		"numeric":  {"1", "2", "3", "1.0", "2.0", "3.00", "4"},
		"column":   {"id", "a", "b"},
		"settable": {"a", "b"},
		"compare":  {"=", "=", "=", "<", ">=", "<>"},
		"table":    {"t1", "t1", "t1", "t2"},
		"relation": {"<table>", "<table>", "t3"},
		"target":   {"<relation>"},
		"event":    {"INSERT", "UPDATE", "DELETE"},
		"array":    {"ARRAY[<element>]", "ARRAY[<element>, <element>]", "'{1,3}'::int[]", "'{}'::int[]", "ARRAY[<subarray>]", "NULL::int[]"},
		"element":  {"<int>", "<int>", "NULL::int"},
		"subarray": {"ARRAY[<element>]", "NULL::int[]", "'{}'::int[]"},

		"test": {
			"x.id = <int>", "x.id = <int>", "x.<column> = <int>", "x.<column> = <int>", "x.<column> <compare> <int>",
			"x.s = <text>", "x.n = <numeric>", "x.<column> IS NULL", "x.<column> IN (<int>, <element>)",
			"x.<column> = ANY (<array>)", "x.<column> <> ALL (<array>)", "x.<column> BETWEEN <int> AND <int>",
			"x.s IS NOT DISTINCT FROM <text>::varchar", "x.<column> IS DISTINCT FROM <element>",
		},
		"condition":  {"<test>", "<test>", "<test>", "<test>", "<test> AND <test>", "(<test> OR <test>)", "NOT (<test>)", "<test> AND <lookup>"},
		"correlated": {"y.<column> = x.<column>", "y.a = x.a", "y.id = x.id AND y.<settable> = x.<settable>", "y.<column> = x.<column> AND y.<column> = <int>", "y.s = x.s"},
		"lookup": {
			"EXISTS (SELECT FROM <relation> y WHERE <correlated>)", "NOT EXISTS (SELECT FROM <relation> y WHERE <correlated>)",
			"x.<column> IN (SELECT y.<column> FROM <relation> y WHERE y.<column> = <int>)",
			"x.<column> NOT IN (SELECT y.id FROM <relation> y WHERE y.<column> = <int>)",
		},
		"output": {"x.<column>", "x.<column>", "x.s", "x.n", "x.*", "to_jsonb(x)", "x.row_to_json", "(SELECT count(*) FROM <relation> y WHERE <correlated>)"},
		"total":  {"count(*)", "sum(x.<column>)", "max(x.s)", "x.count", "count(x.<column>)"},
		"query": {
			"SELECT <output> FROM <relation> x WHERE <condition>", "SELECT <output> FROM <relation> x WHERE <condition>",
			"SELECT <total> FROM <relation> x WHERE <condition>",
			"SELECT <output>, y.<column> FROM <relation> x <join> <relation> y ON <correlated> WHERE <condition>",
			"SELECT x.id, z.* FROM <relation> x, LATERAL (SELECT <inner> FROM <relation> y WHERE <correlated>) z WHERE <condition>",
			"SELECT * FROM (SELECT x.<column> k, <total> FROM <relation> x GROUP BY 1) z WHERE k = <int>",
			"SELECT * FROM (SELECT x.*, rank() OVER (ORDER BY x.<column>) FROM <relation> x) x WHERE <test>",
			"SELECT x.a FROM <relation> x WHERE <test> <combine> SELECT x.b FROM <relation> x WHERE <test>",
		},
		"inner":   {"y.<column>", "count(*)", "y.count", "max(y.<column>)"},
		"join":    {"JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"},
		"combine": {"UNION", "EXCEPT", "INTERSECT"},

		"value":  {"<int>", "<int>", "<int>", "<int>", "NULL", "DEFAULT"},
		"key":    {"<int>", "5", "6", "7", "DEFAULT"},
		"string": {"<text>", "<text>", "<int>", "NULL"},
		"row":    {"(<key>, <value>, <value>, <string>, <numeric>)"},
		"assignment": {
			"<settable> = <value>", "<settable> = <value>", "<settable> = DEFAULT", "<settable> = x.<column> + 1", "id = <key>",
			"s = <string>", "n = <numeric>", "a = <value>, b = x.<column>",
		},
		"merged":    {"<settable> = excluded.<settable>", "n = excluded.n", "id = excluded.id", "<assignment>"},
		"conflict":  {"DO NOTHING", "(id) DO UPDATE SET <merged>", "(n) DO UPDATE SET <merged>", "(id) DO UPDATE SET <merged> WHERE <test>"},
		"returning": {"", "", " RETURNING <output>"},
		"insert":    {"INSERT INTO <target> AS x (id, a, b, s, n) VALUES <row>", "INSERT INTO <target> AS x (<settable>, n) VALUES (<int>, <numeric>)"},
		"write": {
			"<insert>", "<insert>", "<insert> ON CONFLICT <conflict>", "<insert> ON CONFLICT <conflict>",
			"INSERT INTO <target> AS x (id, a, b, s) SELECT x.id + 5, x.<column>, <int>, x.s FROM <relation> x WHERE <condition>",
			"UPDATE <target> x SET <assignment> WHERE <condition>", "UPDATE <target> x SET <assignment> WHERE <condition>",
			"UPDATE <target> x SET <assignment> WHERE x.id = <int>", "UPDATE <target> x SET <assignment> WHERE x.<column> = <int>",
			"UPDATE <target> x SET <settable> = <int> FROM <relation> y WHERE <correlated> AND <test>",
			"DELETE FROM <target> x WHERE <condition>", "DELETE FROM <target> x WHERE x.id = <int>",
		},
		"statement": {
			"<query>", "<query>", "<query>", "<write><returning>", "<write><returning>", "<write><returning>", "<write><returning>", "<write><returning>",
			"WITH w AS (<write> RETURNING x.*) SELECT <output> FROM w x",
		},
		"passage": {
			"<statement>", "<statement>", "<statement>", "<statement>", "<statement>", "<statement>",
			"SAVEPOINT p ;; <write> ;; <query> ;; <leave> p", "SAVEPOINT p ;; <revisit> ;; <leave> p",
		},
		"revisit": {
			"UPDATE t1 x SET a = 9 WHERE <test> ;; SELECT <output> FROM t1 x WHERE x.a = 9",
			"UPDATE t2 x SET s = 'z' WHERE <test> ;; SELECT <total> FROM t2 x WHERE x.s = 'z'",
		},
		"leave": {"ROLLBACK TO", "ROLLBACK TO", "RELEASE"},

		// Routines read and write only t3, which has no triggers or policies, so nothing recurses.
		"version": {"NEW", "NEW", "OLD"},
		"field":   {"id", "a", "b"},
		"reaction": {
			"INSERT INTO t3 (id, a, b) VALUES (<version>.id, <version>.<field>, <version>.<field>)",
			"UPDATE t3 SET <settable> = <version>.<field> WHERE t3.<column> = <version>.<field>",
			"DELETE FROM t3 WHERE t3.<column> = <version>.<field>",
		},
		"trigger_step": {
			"<reaction>", "<reaction>", "<reaction>", "NEW.<settable> := <int>", "NEW.<settable> := NEW.<field> + 1",
			"IF EXISTS (SELECT FROM t3 WHERE t3.<column> = <version>.<field>) THEN <refuse>; END IF",
			"IF <version>.<field> = <int> THEN <refuse>; END IF",
		},
		"refuse":     {"RAISE 'refused'", "RETURN NULL"},
		"attributes": {"", "", "", " SECURITY DEFINER", " SET search_path = public"},
		"path":       {"other, public", "other, public", "public, other"},
	}
}

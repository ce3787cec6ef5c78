package generate

import "strings"

// features each add objects to a schema and ways to use them to its grammar, where the
// features after them find them.
var features = []func(*Schema){
	(*Schema).view, (*Schema).view, (*Schema).views, (*Schema).views, (*Schema).rule, (*Schema).rule,
	(*Schema).trigger, (*Schema).trigger, (*Schema).trigger, (*Schema).constraint, (*Schema).constraint,
	(*Schema).foreignKey, (*Schema).foreignKey, (*Schema).function, (*Schema).handler, (*Schema).cast,
	(*Schema).operator, (*Schema).searchPath, (*Schema).searchPath, (*Schema).cursor, (*Schema).materializedView,
	(*Schema).comment, (*Schema).largeObject, (*Schema).merge, (*Schema).dynamic, (*Schema).dynamic,
}

func (s *Schema) view() { s.viewOver(s.pick("<relation>")) }

func (s *Schema) views() { s.viewOver(s.viewOver(s.pick("<table>"))) }

func (s *Schema) viewOver(base string) string {
	name := s.name("v")
	b := s.pick("x.b", "x.b", "x.b", "x.id AS b", "(SELECT count(*)::int FROM t3 y WHERE <correlated>) AS b")
	s.replaceable("VIEW ", name, s.pick("", "", " WITH (security_barrier)"), " AS SELECT x.id, x.a, ", b, ", x.s, x.n FROM ", base, " x",
		[]string{"", " WHERE <test>", " WHERE <lookup>", " WHERE <condition>"}[s.random.IntN(4)],
		s.pick("", "", " WITH CHECK OPTION", " WITH LOCAL CHECK OPTION"))
	if s.oneIn(5) {
		s.add("ALTER VIEW ", name, " ALTER a SET DEFAULT <int>")
	}
	if s.oneIn(5) {
		s.add("CREATE TRIGGER instead INSTEAD OF <event> OR <event> ON ", name, " FOR EACH ROW EXECUTE FUNCTION ", s.triggerFunction())
	}
	s.offer("relation", name)
	s.offer("target", name, name)
	return name
}

func (s *Schema) rule() {
	event := s.pick("<event>")
	action := s.pick("INSTEAD NOTHING", "ALSO <reaction>", "INSTEAD <reaction>")
	condition := s.pick("", " WHERE <version>.<field> <compare> <int>", " WHERE <version>.<field> <compare> <int>")
	target := s.pick("<relation>")
	if target == "t3" {
		target = "t1"
	}
	rule := "CREATE RULE " + s.name("r") + " AS ON " + event + " TO " + target + condition + " DO " + action
	switch event {
	case "INSERT":
		rule = strings.ReplaceAll(rule, "OLD.", "NEW.")
	case "DELETE":
		rule = strings.ReplaceAll(rule, "NEW.", "OLD.")
	}
	s.add(rule)
	s.offer("target", target)
	if s.oneIn(2) {
		s.viewOver(target)
	}
}

func (s *Schema) triggerFunction() string {
	name := s.name("f") + "()"
	s.replaceable("FUNCTION ", name, " RETURNS trigger LANGUAGE plpgsql<attributes> AS $$ BEGIN <trigger_step>; ",
		s.pick("", "", "<trigger_step>; "), "IF TG_OP = 'DELETE' THEN RETURN OLD; END IF; RETURN NEW; END $$")
	return name
}

func (s *Schema) trigger() { s.rowTrigger(s.oneIn(4)) }

func (s *Schema) rowTrigger(deferred bool) {
	table := s.pick("<table>")
	s.offer("target", table)
	events := s.pick("INSERT OR UPDATE OR DELETE", "INSERT OR UPDATE", "<event>", "UPDATE OF <column>") + " ON " + table
	when := s.pick("", "", "", " WHEN (<version>.<column> <compare> <int>)")
	call := " FOR EACH ROW" + when + " EXECUTE FUNCTION " + s.triggerFunction()
	if deferred {
		s.add("CREATE CONSTRAINT TRIGGER ", s.name("g"), " AFTER ", events, " INITIALLY DEFERRED", call)
	} else {
		s.add("CREATE TRIGGER ", s.name("g"), s.pick(" BEFORE ", " BEFORE ", " AFTER "), events, call)
	}
}

// function may take a name that is built in, or is syntax on some servers.
func (s *Schema) function() {
	name := s.pick(s.name("f"), s.name("f"), s.name("f"), "abs", "length", "json_array", "json_scalar", "json_object", "merge_action")
	s.replaceable(`FUNCTION "`, name, `"(int) RETURNS int LANGUAGE sql<attributes> AS $$ `, s.pick(
		"SELECT count(*)::int + ", "SELECT count(*)::int + ", "UPDATE t3 SET b = 0 WHERE id = $1; SELECT count(*)::int + "), "<int> FROM t3 WHERE <column> = $1 $$")
	s.offer("output", name+"(<int>)", name+"(x.<column>)", "(x.id)."+name)
	s.offer("statement", "SELECT "+name+"(<int>)", "SELECT x.id, z FROM <relation> x, "+name+"(x.<column>) z WHERE <test>")
	s.offer("value", name+"(<int>)")
	if s.oneIn(3) {
		s.add("ALTER TABLE <table> ALTER <settable> SET DEFAULT ", name, "(<int>)")
	}
	field := s.name("f")
	s.replaceable("FUNCTION ", field, "(anyelement) RETURNS int LANGUAGE plpgsql AS $$ BEGIN RETURN $1.<column>; END $$")
	s.offer("output", "x."+field)
}

// handler adds routines that undo their own writes.
func (s *Schema) handler() {
	for range 3 {
		name := s.name("f")
		body := s.pick("<write>; ", "<write>; SELECT <total> INTO seen FROM <relation> x WHERE <test>; RAISE 'undo'; ",
			"<write> RETURNING "+s.pick("x", "x", "old", "new")+".<column> INTO seen; ")
		s.add("CREATE FUNCTION ", name, "() RETURNS text LANGUAGE plpgsql AS $$ DECLARE seen text; BEGIN ", body,
			"RETURN seen; EXCEPTION WHEN OTHERS THEN RETURN concat(SQLSTATE, seen); END $$")
		s.offer("statement", "SELECT "+name+"()")
	}
}

// dynamic adds a routine and a trigger that build their statements as text.
func (s *Schema) dynamic() {
	name := s.name("f")
	s.add("CREATE FUNCTION ", name, "(k int, OUT seen text) LANGUAGE plpgsql<attributes> AS $$ DECLARE t text := '<relation>'; BEGIN ",
		s.pick("", "IF k = <int> THEN t := '<relation>'; END IF; "), s.pick(
			"EXECUTE format('SELECT count(*) FROM %I WHERE <column> <compare> $1', t) INTO seen USING k",
			"EXECUTE 'UPDATE ' || quote_ident(t) || ' SET <settable> = <int> WHERE <column> = ' || quote_literal(k)",
			"EXECUTE $q$<write>$q$"), "; END $$")
	s.offer("statement", "SELECT "+name+"(<int>)")
	fired := s.name("f")
	s.add("CREATE FUNCTION ", fired, "() RETURNS trigger LANGUAGE plpgsql<attributes> AS $$ BEGIN ", s.pick(
		"EXECUTE format('UPDATE %I SET <settable> = $1 WHERE <column> = $2', TG_ARGV[0]) USING <version>.<column>, <version>.<column>",
		"EXECUTE format('DELETE FROM %I WHERE <column> = %L', TG_ARGV[0], <version>.<column>)",
		"EXECUTE format('INSERT INTO t3 (id, a) SELECT $1 + 20, count(*) FROM %I.%I WHERE <column> = $1', TG_TABLE_SCHEMA, TG_TABLE_NAME) USING <version>.id",
		"EXECUTE 'UPDATE t3 SET b = (SELECT count(*) FROM ' || TG_RELID::regclass || ') WHERE id = $1' USING <version>.<column>"),
		"; IF TG_OP = 'DELETE' THEN RETURN OLD; END IF; RETURN NEW; END $$")
	s.add("CREATE TRIGGER ", s.name("g"), s.pick(" BEFORE ", " AFTER "), "INSERT OR UPDATE OR DELETE ON <table> FOR EACH ROW EXECUTE FUNCTION ", fired, "('t3')")
}

func (s *Schema) cast() {
	name := s.name("f")
	target := s.pick("text", "varchar")
	s.replaceable("FUNCTION ", name, "(int) RETURNS ", target, " LANGUAGE sql AS $$ SELECT to_char($1 + ",
		s.pick("0", "1", "(SELECT count(*) FROM t3 WHERE a = $1)"), ", 'FM00') $$")
	s.add("CREATE CAST (int AS ", target, ") WITH FUNCTION ", name, "(int) AS ASSIGNMENT")
	s.offer("test", "x.s = <int>::"+target, "x.s = <int>::"+target)
	s.offer("string", "<int>", "<int>")
}

func (s *Schema) operator() {
	name := s.name("f")
	types, body := [2]string{"varchar", "varchar"}, "lower($1) OPERATOR(pg_catalog.=) lower($2)"
	if s.oneIn(3) {
		types, body = [2]string{"numeric", "int"}, "$1 > $2 - <int>"
	}
	s.replaceable("FUNCTION ", name, "(", types[0], ", ", types[1], ") RETURNS bool LANGUAGE sql IMMUTABLE AS $$ SELECT ", body, " $$")
	s.add("CREATE OPERATOR = (LEFTARG = ", types[0], ", RIGHTARG = ", types[1], ", FUNCTION = ", name, ")")
	s.offer("test", "x.s = <text>::varchar", "x.s IS NOT DISTINCT FROM <text>::varchar", "x.s IN (<text>::varchar)", "NULLIF(x.s, <text>::varchar) IS NULL")
	s.view()
}

// searchPath gives the table that routines use a namesake in another schema.
func (s *Schema) searchPath() {
	s.add("CREATE SCHEMA other")
	s.plainTable("other.t3")
	s.offer("attributes", " SET search_path = <path>")
	s.offer("move", "SET LOCAL search_path = <path>", "SELECT set_config('search_path', '<path>', true)")
	s.offer("passage", "<move> ;; <statement>", "<statement> ;; <move>", "<write> ;; <move>", "DECLARE c CURSOR FOR <query> ;; <move> ;; FETCH ALL c")
	if s.oneIn(3) {
		s.function()
	} else {
		s.rowTrigger(!s.oneIn(4))
	}
}

func (s *Schema) cursor() {
	s.offer("passage", "DECLARE c CURSOR FOR <query> ;; <statement> ;; FETCH ALL c",
		"DECLARE c CURSOR FOR SELECT x.id FROM t1 x WHERE x.id = <int> ;; FETCH c ;; UPDATE t1 x SET <assignment> WHERE CURRENT OF c")
}

func (s *Schema) materializedView() {
	name := s.name("m")
	s.add("CREATE MATERIALIZED VIEW ", name, " AS SELECT x.id, x.a FROM <relation> x WHERE <condition>")
	s.offer("passage", "REFRESH MATERIALIZED VIEW "+name, "<write> ;; REFRESH MATERIALIZED VIEW "+name+" ;; TABLE "+name)
	if s.oneIn(2) {
		s.add("CREATE FUNCTION ", name, "_log() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO t3 (id) VALUES (<int>); END $$")
		s.add("CREATE EVENT TRIGGER ", name, " ON ddl_command_end WHEN TAG IN ('REFRESH MATERIALIZED VIEW') EXECUTE FUNCTION ", name, "_log()")
	}
}

func (s *Schema) comment() {
	table := s.pick("<table>")
	s.Redefinitions = append(s.Redefinitions, "COMMENT ON TABLE "+table+" IS 'changed'")
	s.offer("statement", "SELECT obj_description('"+table+"'::regclass, 'pg_class')", "SELECT count(*) FROM pg_description WHERE description = 'changed'")
}

func (s *Schema) largeObject() {
	s.add("SELECT lo_from_bytea(4242, 'first')")
	s.Redefinitions = append(s.Redefinitions, "SELECT lo_put(4242, 0, 'other')")
	s.offer("statement", "SELECT lo_get(4242)", "SELECT lo_put(4242, <int>, 'x')", "SELECT loread(lo_open(4242, 262144), 9)")
}

// merge is a syntax error before PostgreSQL 15.
func (s *Schema) merge() {
	s.offer("statement", "MERGE INTO <relation> x USING (SELECT * FROM <relation> x WHERE x.id = <int>) y ON x.<column> = y.<column> "+
		"WHEN MATCHED AND <test> THEN DELETE WHEN MATCHED THEN UPDATE SET <assignment> WHEN NOT MATCHED THEN INSERT (id, a, b, s, n) VALUES <row>")
}

package routine

import (
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/analyzer/internal/builtins"
	"github.com/unskew/unskew/analyzer/internal/parser"
	"github.com/unskew/unskew/analyzer/internal/syntax"
	"github.com/unskew/unskew/integration/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

func plpgsql(text string) *Body { return Analyze(Source{Language: "plpgsql", Text: text}) }

// everyConstruct calls f once in each place where PL/pgSQL takes SQL.
const everyConstruct = `#variable_conflict use_column
<<top>> DECLARE
	a CONSTANT double precision NOT NULL := f(1); b text COLLATE "C" DEFAULT f(2); n int[] = f(3);
	r t%ROWTYPE; v public.t.x%TYPE; other ALIAS FOR b; loose refcursor; get int;
	c NO SCROLL CURSOR (k int) FOR SELECT f(4) FROM t;
BEGIN
	r.x := f(5); n[f(6)] = f(7) FROM t; get := f(8); v=-f(9);
	IF f(10) THEN NULL; ELSIF (CASE WHEN f(11) THEN true END) THEN PERFORM f(12); ELSE ASSERT f(13), f(14); END IF;
	CASE f(15) WHEN f(16), f(17) THEN NULL; ELSE NULL; END CASE;
	CASE WHEN f(18) THEN NULL; END CASE;
	<<again>> LOOP EXIT again WHEN f(19); CONTINUE; END LOOP again;
	WHILE f(20) LOOP END LOOP;
	FOR i IN REVERSE f(21)..f(22) BY f(23) LOOP END LOOP;
	FOR v, b IN SELECT f(24) LOOP END LOOP;
	FOR item IN c(k := f(25)) LOOP END LOOP;
	FOREACH n SLICE 1 IN ARRAY f(26) LOOP END LOOP;
	OPEN c(f(27)); OPEN loose SCROLL FOR SELECT f(28);
	FETCH RELATIVE f(29) FROM c INTO v; FETCH c INTO v; MOVE FORWARD ALL IN c; CLOSE c;
	SELECT INTO STRICT v, r.x f(30), 1; -- a comment; with a semicolon
	WITH w AS (INSERT INTO t VALUES (f(31))) INSERT INTO t VALUES (1) RETURNING x INTO v;
	CALL p(f(32)); GET DIAGNOSTICS v = ROW_COUNT;
	RAISE NOTICE '% %', f(33), f(34) USING HINT = f(35), DETAIL := f(36);
	DECLARE z s.kind := f(37); BEGIN RETURN NEXT f(38); END;
	EXECUTE f(42) INTO STRICT v USING f(43), f(44); EXECUTE f(45) USING f(46) INTO v; RETURN QUERY EXECUTE f(47);
	FOR v IN EXECUTE f(48) USING f(49) LOOP END LOOP; OPEN loose FOR EXECUTE f(50);
	RETURN QUERY SELECT f(39); RETURN;
EXCEPTION WHEN unique_violation OR SQLSTATE '22012' THEN DELETE FROM t WHERE f(40); RAISE;
	WHEN OTHERS THEN UPDATE t SET x = f(41);
END top`

func connect(t *testing.T) *pgconn.PgConn {
	t.Helper()
	conn, err := pgconn.Connect(t.Context(), pgtest.NewDatabase(t))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close(t.Context()) })
	return conn
}

func mustParse(t *testing.T, b *Body) {
	t.Helper()
	if b.Unknown != "" {
		t.Fatalf("unknown: %s, after %q", b.Unknown, b.Statements)
	}
	for _, sql := range b.Statements {
		if tree, err := parser.Parse(sql); err != nil || len(tree.GetStmts()) != 1 {
			t.Errorf("%q: %v", sql, err)
		}
	}
}

func TestEveryStatementAndExpressionIsFound(t *testing.T) {
	valid := `create table t (x int); create schema s; create domain s.kind int;
		create function g() returns setof int language plpgsql as $$` + everyConstruct + "$$"
	if _, err := connect(t).Exec(t.Context(), valid).ReadAll(); err != nil {
		t.Fatal(err)
	}
	b := Analyze(Source{Language: "plpgsql", Text: everyConstruct, Arguments: []string{"arg", ""}})
	mustParse(t, b)
	if got, want := strings.Count(strings.Join(b.Statements, ";"), "f("), strings.Count(everyConstruct, "f("); got != want {
		t.Errorf("found %d calls of %d: %q", got, want, b.Statements)
	}
	for _, name := range strings.Fields("arg top a b n r v other loose get c k again i item z found") {
		if !slices.Contains(b.Variables, name) {
			t.Errorf("variable %s is missing from %q", name, b.Variables)
		}
	}
	for _, want := range []Type{
		{[]string{"pg_catalog", "float8"}, Named}, {[]string{"s", "kind"}, Named},
		{[]string{"t"}, RowOf}, {[]string{"public", "t", "x"}, ColumnOf},
	} {
		if !slices.ContainsFunc(b.Types, func(got Type) bool { return reflect.DeepEqual(got, want) }) {
			t.Errorf("type %v is missing from %v", want, b.Types)
		}
	}
	if !b.CatchesErrors {
		t.Error("the handlers were missed")
	}
}

func TestChangesToATriggersRowAreFound(t *testing.T) {
	for text, want := range map[string]Body{
		"NEW.Updated_At = now(); RETURN NEW;":                              {AssignsNew: []string{"updated_at"}},
		`new."A"[1].x := 1; fn.new.b := 1; RETURN new;`:                    {AssignsNew: []string{"A", "b"}},
		"SELECT 1, 2 INTO new.a, new.b; RETURN NEW;":                       {AssignsNew: []string{"a", "b"}},
		"GET DIAGNOSTICS new.a = ROW_COUNT; FETCH c INTO new.b;":           {AssignsNew: []string{"a", "b"}, Fetches: true},
		"FOR new.a IN SELECT 1 LOOP END LOOP;":                             {AssignsNew: []string{"a"}},
		"INSERT INTO audit SELECT TG_OP, to_jsonb(NEW), OLD; RETURN NULL;": {SkipsRow: true},
		"old.a := 1; RETURN OLD;":                                          {ReplacesNew: true, SkipsRow: true, AssignsOld: true},
		"NEW := jsonb_populate_record(NEW, '{}');":                         {ReplacesNew: true},
		"SELECT * INTO NEW FROM t;":                                        {ReplacesNew: true},
		"CALL p(NEW.a);":                                                   {ReplacesNew: true},
		"DECLARE n ALIAS FOR new; BEGIN n.a := 1; END;":                    {ReplacesNew: true},
		"DECLARE new t; BEGIN RETURN new; END;":                            {ReplacesNew: true},
	} {
		got := plpgsql("BEGIN " + text + " END;")
		mustParse(t, got)
		got.Statements, got.Variables, got.Types, got.changed = nil, nil, nil, nil
		if !reflect.DeepEqual(*got, want) {
			t.Errorf("%s: got %+v, want %+v", text, *got, want)
		}
	}
}

func TestWhatCannotBeReadIsUnknown(t *testing.T) {
	for text, want := range map[string]string{
		"EXECUTE 'x' INTO a b;": unknownSyntax,
		"COMMIT AND CHAIN;":     unknownControl,
		"IF a THEN":             unknownSyntax,
		"PERFORM 'a;":           unknownSyntax,
		"END; DELETE FROM t;":   unknownSyntax,
		`PERFORM '\', '; DELETE FROM t; --';` + "\n": unknownSyntax,
		strings.Repeat("BEGIN ", 50_000):             unknownSyntax,
	} {
		if got := plpgsql("BEGIN " + text + " END"); got.Unknown != want || !got.ReplacesNew {
			t.Errorf("%.40s: got %q, want %q", text, got.Unknown, want)
		}
	}
	if got := Analyze(Source{Language: "plperl", Text: "1"}); got.Unknown != unknownLanguage {
		t.Errorf("another language: got %q", got.Unknown)
	}
}

func TestDamagedBodiesNeverPanic(t *testing.T) {
	tokens, err := syntax.Tokens(everyConstruct, false)
	if err != nil {
		t.Fatal(err)
	}
	for _, token := range tokens[:len(tokens)-1] {
		if got := plpgsql(everyConstruct[:token.At]); got.Unknown == "" {
			t.Errorf("a body cut at byte %d was understood", token.At)
		}
		plpgsql(everyConstruct[:token.At] + " " + everyConstruct[token.End():])
	}
}

func TestSQLFunctionsGiveTheirStatements(t *testing.T) {
	for text, want := range map[string][]string{
		"DELETE FROM t; SELECT ';', $1;": {"DELETE FROM t", "SELECT ';', $1"},
		"RETURN (a + 1)":                 {"SELECT (a + 1)"},
		"BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END; RETURN f(); END": {"SELECT CASE WHEN a THEN 1 END", "SELECT f()"},
	} {
		if got := Analyze(Source{Language: "sql", Text: text}); got.Unknown != "" || !slices.Equal(got.Statements, want) {
			t.Errorf("%s: got %+v, want %q", text, got, want)
		}
	}
}

func TestBuiltinsAreHarmlessOnlyWhenKnownToBe(t *testing.T) {
	const list = `select proname, bool_or(provolatile = 'v') from pg_proc
		where pronamespace = 'pg_catalog'::regnamespace group by 1`
	result := connect(t).ExecParams(t.Context(), list, nil, nil, nil, nil).Read()
	if result.Err != nil {
		t.Fatal(result.Err)
	}
	effects := map[string]builtins.Effect{"future": builtins.EffectOf("future", true)}
	for _, row := range result.Rows {
		name := string(row[0])
		effects[name] = builtins.EffectOf(name, string(row[1]) == "t")
		if effects[name] == builtins.Harmless && (strings.Contains(name, "_to_xml") || strings.Contains(name, "advisory") || strings.HasPrefix(name, "lo_")) {
			t.Errorf("%s is taken for harmless", name)
		}
	}
	for name, want := range map[string]builtins.Effect{
		"lower": builtins.Harmless, "now": builtins.Harmless, "nextval": builtins.Harmless, "future": builtins.Anything, "table_to_xml": builtins.Anything,
		"ts_stat": builtins.Anything, "lo_get": builtins.ReadsLargeObjects, "lowrite": builtins.WritesLargeObjects, "set_config": builtins.SetsConfig,
		"pg_advisory_xact_lock": builtins.TransactionLock, "pg_advisory_unlock": builtins.SessionLock, "setval": builtins.Unrepeatable,
	} {
		if got, ok := effects[name]; !ok || got != want {
			t.Errorf("%s: got %d, want %d", name, got, want)
		}
	}
	if !builtins.HarmlessExtension("pgcrypto") || builtins.HarmlessExtension("dblink") || builtins.HarmlessExtension("tablefunc") {
		t.Error("extensions that run SQL must not be harmless, and pgcrypto must")
	}
}

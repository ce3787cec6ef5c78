package syntax

import (
	"reflect"
	"strings"
	"testing"

	"github.com/unskew/unskew/internal/stmt"
)

func one(t *testing.T, sql string) *stmt.Statement {
	t.Helper()
	statements := Split(sql, false)
	if len(statements) != 1 {
		t.Fatalf("%.80q has %d statements, want 1", sql, len(statements))
	}
	return statements[0]
}

var scripts = map[string][]string{
	"":                               {""},
	" ; ;":                           {" "},
	";;commit;; -- done":             {"commit"},
	"select 1; /* ; /* ; */ ; */end": {"select 1", " /* ; /* ; */ ; */end"},
	"select 1 --;\r;commit":          {"select 1 --;\r", "commit"},
	`select ';''', "a;""";end`:       {`select ';''', "a;"""`, "end"},
	`select '\';end`:                 {`select '\'`, "end"},
	`select e'\';';end`:              {`select e'\';'`, "end"},
	"select e'a' --'\n'\\';';end":    {"select e'a' --'\n'\\';'", "end"},
	"select $a$ $$; $b$a$;end":       {"select $a$ $$; $b$a$", "end"},
	"select a$$;end":                 {"select a$$", "end"},
	"select 1+/*;*/2;end":            {"select 1+/*;*/2", "end"},
	"select begin atomic;end":        {"select begin atomic", "end"},
	"create rule r as on insert to t do (delete from a; delete from b);end": {
		"create rule r as on insert to t do (delete from a; delete from b)", "end"},
	"create or replace function f() returns int begin atomic select case when true then 1 end; select 1 as end; end;end": {
		"create or replace function f() returns int begin atomic select case when true then 1 end; select 1 as end; end", "end"},
	"create procedure p() begin atomic end;end":                      {"create procedure p() begin atomic end", "end"},
	"create function begin(begin atomic) returns int return 1;end":   {"create function begin(begin atomic) returns int return 1", "end"},
	"create procedure p() begin atomic select begin atomic; end;end": {"create procedure p() begin atomic select begin atomic; end", "end"},
}

func TestStatementsEndOnlyAtTheirOwnSemicolon(t *testing.T) {
	for sql, want := range scripts {
		var got []string
		for _, s := range Split(sql, false) {
			got = append(got, s.Text)
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %q, want %q", sql, got, want)
		}
	}
}

func TestPositionsShapeAndLiterals(t *testing.T) {
	got := Split("select 'é';; /*c*/ update t set a=-1,\n b = 'it''s' -- end\n", false)[1]
	want := &stmt.Statement{
		Text: " /*c*/ update t set a=-1,\n b = 'it''s' -- end\n", Offset: 12, End: 38, ProtocolMatters: true,
		Shape:    "update t set a=-?i, b = ?s",
		Literals: []stmt.Literal{{Kind: stmt.Number, Value: "1", At: 23}, {Kind: stmt.String, Value: "it's", At: 31}},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestShapesDifferWhenMeaningsDo(t *testing.T) {
	seen := map[string]string{}
	for _, expression := range []string{
		"1", "2147483648", "9223372036854775808", "'1'", "b'1'", "x'1'", "$1", `e'\xff'`, "n'a'", "n 'a'",
		"a ?s", "a 's'", "a ?'s'", `"?i"`, "1::float(24)", "1::float(25)", "a<-1", "a<=-1", "a- -1",
		`U&"a!0062" uescape '!'`, `U&"a!0062" uescape '#'`, "'a", "'\xff'",
	} {
		shape := one(t, "select "+expression).Shape
		if other, ok := seen[shape]; ok {
			t.Errorf("%s and %s share the shape %q", other, expression, shape)
		}
		seen[shape] = expression
	}
	if a, b := one(t, "select 1,\t'a', 1.5"), one(t, "/**/select/**/0x10, $$b$$, 1e9 --"); a.Shape != b.Shape {
		t.Errorf("shapes %q and %q differ", a.Shape, b.Shape)
	}
}

var kinds = func() map[string]stmt.Statement {
	readOnly, readWrite := stmt.Modes{ReadOnly: stmt.On}, stmt.Modes{ReadOnly: stmt.Off}
	cases := map[string]stmt.Statement{}
	add := func(want stmt.Statement, list string) {
		for _, sql := range strings.Split(list, "|") {
			cases[sql] = want
		}
	}
	add(stmt.Statement{Kind: stmt.Commit}, "COMMIT|end|/**/End/**/Work|commit transaction and no chain|commit\v")
	add(stmt.Statement{Kind: stmt.Commit, Chain: true}, "commit and chain|end work and chain")
	add(stmt.Statement{Kind: stmt.Rollback}, "rollback|abort transaction")
	add(stmt.Statement{Kind: stmt.Begin, Tag: "BEGIN", Modes: stmt.Modes{Fixed: stmt.Off, ReadOnly: stmt.On, Deferrable: stmt.On}},
		"begin work read write, isolation level read committed read only deferrable")
	add(stmt.Statement{Kind: stmt.Begin, Tag: "START TRANSACTION"}, "start transaction")
	add(stmt.Statement{Kind: stmt.Savepoint, Name: "ab"}, `savepoint AB|savepoint "ab"|savepoint U&"a!0062" uescape '!'`)
	add(stmt.Statement{Kind: stmt.Savepoint, Name: strings.Repeat("É", 31)}, "savepoint "+strings.Repeat("É", 40))
	add(stmt.Statement{Kind: stmt.Release, Name: "savepoint"}, "release savepoint|release savepoint savepoint")
	add(stmt.Statement{Kind: stmt.RollbackTo, Name: "A"}, `rollback work to savepoint "A"|rollback to"A"`)
	add(stmt.Statement{Kind: stmt.SetTransaction, Tag: "SET", Modes: readOnly},
		`set local transaction read only|set transaction_read_only=1|set session "Transaction_Read_Only" to 'YE'`)
	add(stmt.Statement{Kind: stmt.SetTransaction, Tag: "SET", Modes: readWrite}, "set transaction_read_only to default|set transaction_read_only=of")
	add(stmt.Statement{Kind: stmt.SetTransaction, Tag: "SET"},
		"set transaction_isolation from current")
	add(stmt.Statement{Kind: stmt.SetTransaction, Tag: "SET", Modes: stmt.Modes{Fixed: stmt.Off}},
		`SET "transaction_isolation" = 'read committed'|set transaction_isolation = e'read\40committed'`)
	add(stmt.Statement{Kind: stmt.SetTransaction, Tag: "SET", Modes: stmt.Modes{Fixed: stmt.On}},
		`set U&"transaction\005fisolation" to serializable|set session transaction isolation level serializable`)
	add(stmt.Statement{Kind: stmt.Setting, ChangesScope: true},
		"set session characteristics as transaction read only|set default_transaction_isolation = serializable")
	add(stmt.Statement{Kind: stmt.SetTransaction, Tag: "RESET"}, "reset transaction_isolation|reset transaction isolation level")
	add(stmt.Statement{Kind: stmt.Refused, EndsBlock: true}, "prepare transaction 'x'")
	add(stmt.Statement{NeedsBlock: true}, "declare c cursor for select 1|declare cursor scroll cursor without hold for select 1")
	add(stmt.Statement{Kind: stmt.Refused}, "commit prepared $$x$$|rollback prepared 'x'|set local transaction snapshot 'x'|commit\x00")
	add(stmt.Statement{Kind: stmt.Prepare, Name: "transaction"}, "prepare transaction as select 1|prepare transaction(int) as select 1")
	add(stmt.Statement{Kind: stmt.Execute, Name: "p", ProtocolMatters: true}, "execute P|execute p(1)")
	add(stmt.Statement{Kind: stmt.Deallocate}, "deallocate all|deallocate prepare all")
	add(stmt.Statement{Kind: stmt.Deallocate, Name: "prepare"}, "deallocate prepare")
	add(stmt.Statement{Kind: stmt.Setting}, "show all|listen a|notify a, 'b'|set transaction.x = 1|set local.role = 1|set local time zone 'UTC'|"+
		"reset work_mem")
	add(stmt.Statement{Kind: stmt.Setting, ChangesScope: true},
		`set local role a|set schema 'a'|set "Search_Path"=a|set session authorization a|set local session authorization a|`+
			"reset all|reset session authorization|set names 'latin1'")
	add(stmt.Statement{ProtocolMatters: true}, "explain execute p|select $1|table pg_cursors")
	add(stmt.Statement{Kind: stmt.Lock}, "lock t")
	add(stmt.Statement{Kind: stmt.Unwrapped}, "vacuum analyze t")
	add(stmt.Statement{Kind: stmt.Unwrapped, ChangesSchema: true},
		"vacuum (full) t|create unique index concurrently on t(a)|drop index concurrently i|reindex (verbose) schema s|"+
			"reindex table concurrently t|cluster|create database d|alter system reset all|alter database d set tablespace s|"+
			"alter table t detach partition p concurrently")
	add(stmt.Statement{Kind: stmt.Unwrapped, ChangesScope: true, DiscardsSession: true}, "discard all")
	add(stmt.Statement{CopiesIn: true}, "copy s.to (a) from stdin|copy t from stdout")
	add(stmt.Statement{},
		`commit now|commit /*|"commit"|commit and|abort to a|begin read|begin, read only|begin read only,|start|savepoint select|`+
			"set transaction|set transaction_read_only = o|set transaction_isolation = 'none'|set constraints all immediate|"+
			"copy (select * from stdin) to stdout|copy t from 'f' where a is distinct from stdin|discard temp|"+
			"declare c cursor with hold for select 1|cluster t|reindex table t|alter table t detach partition s.concurrently|refresh materialized view concurrently v")
	return cases
}()

func TestEverySpellingGetsItsKind(t *testing.T) {
	for sql, want := range kinds {
		got := *one(t, sql)
		if (got.Refusal != "") != (got.Kind == stmt.Refused) {
			t.Errorf("%q: kind %d with refusal %q", sql, got.Kind, got.Refusal)
		}
		got.Text, got.End, got.Shape, got.Literals, got.Unparsable, got.Refusal = "", 0, "", nil, "", ""
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, want %+v", sql, got, want)
		}
	}
}

func TestBackslashEscapesMoveTheEndOfAString(t *testing.T) {
	got := Split(`select '\';commit;'; select 'a', e'\n'`, true)
	if len(got) != 2 || got[0].Unparsable != reasonBackslash || got[1].Unparsable != "" {
		t.Errorf("got %d statements, the first %+v", len(got), got[0])
	}
}

// Any of these would take minutes if the work were quadratic.
func TestLongRunsAreSplit(t *testing.T) {
	for _, unit := range []string{"+", "+-", "/*", "$a", "(", "'a'\n", "u&'a' uescape ", "create ", "$a$b"} {
		if s := one(t, "select "+strings.Repeat(unit, 200_000)); s.Kind != stmt.Query {
			t.Errorf("a run of %q has kind %d", unit, s.Kind)
		}
	}
}

func BenchmarkSplit(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		Split("UPDATE accounts SET balance = balance - 125, note = 'rent' WHERE id = 4711 AND owner = $1", false)
	}
}

package ddl

import (
	"fmt"
	"strings"
	"testing"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/parser"
)

func describe(e Effects) string {
	if e.Everything {
		return "everything"
	}
	words := []string{[...]string{Schema: "schema", Storage: "storage", Nothing: "nothing"}[e.Change]}
	list := func(label string, relations []*pg_query.RangeVar) {
		for _, r := range relations {
			words = append(words, label+":"+strings.TrimPrefix(r.GetSchemaname()+"."+r.GetRelname(), "."))
		}
	}
	flag := func(label string, set bool) {
		if set {
			words = append(words, label)
		}
	}
	list("create", e.Creates)
	list("write", e.Writes)
	list("rewrite", e.Rewrites)
	flag(fmt.Sprint("queries:", len(e.Queries)), len(e.Queries) > 0)
	flag(fmt.Sprint("expressions:", len(e.Expressions)), len(e.Expressions) > 0)
	flag("missing-ok", e.MissingOK)
	flag("cascades", e.Cascades)
	flag("truncates", e.Truncates)
	flag("refreshes", e.Refreshes != nil)
	flag("reevaluates", e.Reevaluates)
	flag("wide", e.Wide)
	flag("any", e.DefinesAny)
	flag("locks", e.Locks)
	flag("temporary", e.CreatesTemporary)
	flag("confined", e.Confined)
	return strings.Join(words, " ")
}

func TestUtilityStatementsNameWhatTheyTouch(t *testing.T) {
	for _, c := range [][2]string{
		{"create table t (a int default f())", "schema create:t confined"},
		{"create temp table t () inherits (p)", "schema create:t write:p temporary confined"},
		{"create table pg_temp.t as select f()", "schema create:pg_temp.t queries:1 temporary confined"},
		{"create table t partition of p for values from (f()) to (2)", "schema create:t write:p expressions:2 confined"},
		{"create materialized view v as table t", "schema create:v queries:1 confined"},
		{"create or replace view v as table t", "schema create:v write:v missing-ok confined"},
		{"create index on t (a, f(b)) where g(c)", "schema write:t expressions:2 confined"},
		{"alter table t add a kind default f() references p", "schema write:t write:p rewrite:t expressions:2 confined"},
		{"alter table t add a serial", "schema write:t rewrite:t confined"},
		{"alter table t add check (f(a)), add exclude (f(a) with =) where (b)", "schema write:t expressions:3 confined"},
		{"alter table if exists t drop a cascade", "schema write:t missing-ok cascades"},
		{"alter table t rename to u", "schema write:t confined"},
		{"create trigger g after insert on t execute function f()", "schema write:t confined"},
		{"drop table if exists d.s.t, u", "schema write:s.t write:u rewrite:s.t rewrite:u missing-ok confined"},
		{"drop trigger g on s.t", "schema write:s.t confined"},
		{"drop view v cascade", "schema write:v cascades"},
		{"drop function f", "schema"},
		{"grant select on t to public", "schema"},
		{"truncate t cascade", "storage write:t rewrite:t cascades truncates confined"},
		{"cluster t", "storage write:t rewrite:t reevaluates confined"},
		{"refresh materialized view v", "storage write:v rewrite:v refreshes reevaluates confined"},
		{"refresh materialized view concurrently v", "nothing write:v refreshes reevaluates confined"},
		{"discard temp", "schema confined"},
		{"lock t", "nothing locks"},
		{"analyze t", "nothing"},
		{"set constraints all immediate", "nothing"},
		{"discard plans", "nothing"},
		{"set local work_mem = 100", "nothing"},
		{`set "Search_Path" = s`, "everything"},
		{"reset all", "everything"},
		{"alter table t alter a type bigint using f(a)", "schema write:t rewrite:t expressions:2 reevaluates confined"},
		{"alter table t validate constraint c", "schema write:t reevaluates confined"},
		{"alter table t attach partition p default", "schema write:t write:p confined"},
		{"alter type e rename value 'a' to 'b'", "everything"},
		{"alter type c drop attribute a", "everything"},
		{"alter domain d add check (f(value))", "everything"},
		{"alter schema s rename to z", "schema wide any"},
		{"drop type e cascade", "schema wide any"},
		{"create schema s create table t ()", "everything"},
		{"create extension x", "everything"},
		{"do ''", "everything"},
	} {
		tree, err := parser.Parse(c[0])
		if err != nil {
			t.Fatalf("%s: %v", c[0], err)
		}
		if got := describe(Classify(tree.GetStmts()[0].GetStmt())); got != c[1] {
			t.Errorf("%s:\n got %s\nwant %s", c[0], got, c[1])
		}
	}
}

func TestAMissingNodeIsEverything(t *testing.T) {
	if !Classify(nil).Everything || !SelectInto(nil).Everything {
		t.Error("a missing node must widen")
	}
}

package catalog

import (
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
)

func TestColumnsLookThroughDomains(t *testing.T) {
	s := newSession(t, `
		CREATE DOMAIN amount AS numeric(10, 2) DEFAULT 1 CHECK (VALUE >= 0);
		CREATE DOMAIN price AS amount CHECK (VALUE < 100);
		CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
		CREATE TABLE t (
			gone int, id int GENERATED ALWAYS AS IDENTITY, p price, n serial,
			twice int GENERATED ALWAYS AS (n * 2) STORED,
			bytes text COLLATE "C", words text COLLATE "und-x-icu", folded text COLLATE loose);
		ALTER TABLE t DROP gone`)
	snap := s.load()
	table := public(t, snap, "t")
	plain := Collation{Deterministic: true, ByteOrder: true}
	equal(t, "id", *table.Columns[0], Column{
		Name: "id", Number: 2, Attnum: 2, Type: pgtype.Int4OID, DeclaredType: pgtype.Int4OID, Typmod: -1,
		Collation: plain, NotNull: true, Identity: "a",
	})
	equal(t, "p", *table.Column("p"), Column{
		Name: "p", Number: 3, Attnum: 3, Type: pgtype.NumericOID, DeclaredType: s.oid("'price'::regtype"), Typmod: 10<<16 + 2 + 4,
		Collation: plain, Default: "1",
	})
	equal(t, "default", table.Column("n").Default, "nextval('public.t_n_seq'::regclass)")
	equal(t, "generated", table.Column("twice").Generated, "(n * 2)")
	equal(t, "C", table.Column("bytes").Collation, plain)
	equal(t, "ICU", table.Column("words").Collation, Collation{Deterministic: true})
	equal(t, "nondeterministic", table.Column("folded").Collation, Collation{})
	equal(t, "sequence", public(t, snap, "t_n_seq").Kind, Sequence)
	equal(t, "system", snap.Relation(QualifiedScope, "", "pg_class").System, true)
	equal(t, "check", snap.Type(table.Column("p").DeclaredType).Checks, []string{"((VALUE)::numeric < (100)::numeric)"})
}

func TestRelativesShareATableIDAndColumnNumbers(t *testing.T) {
	snap := newSession(t, `
		CREATE TABLE older (v text, k int NOT NULL);
		CREATE TABLE root (k int NOT NULL, v text) PARTITION BY RANGE (k, coalesce(v, ','), lower(v));
		ALTER TABLE root ATTACH PARTITION older DEFAULT;
		CREATE TABLE mother (a int NOT NULL);
		CREATE TABLE father (b int);
		CREATE TABLE child (c int) INHERITS (father, mother);
		CREATE TEMP TABLE private () INHERITS (mother)`).load()
	root, older := public(t, snap, "root"), public(t, snap, "older")
	equal(t, "partition's table", older.Table, conflict.TableID(root.OID))
	equal(t, "root", snap.Table(older.Table) == root && older.IsPartition, true)
	equal(t, "numbers", []conflict.Column{older.Column("k").Number, older.Column("v").Number}, []conflict.Column{1, 2})
	equal(t, "key", root.PartitionKey, []KeyPart{{Column: "k"}, {Expression: "COALESCE(v, ','::text)"}, {Expression: "lower(v)"}})

	mother, father, child := public(t, snap, "mother"), public(t, snap, "father"), public(t, snap, "child")
	equal(t, "family", slices.Equal(snap.Family(father.Table), []*Relation{mother, father, child}), true)
	equal(t, "shared number", child.Column("b").Number, father.Column("b").Number)
	for _, c := range child.Columns {
		equal(t, "column with the number of "+c.Name, child.ColumnByNumber(c.Number).Name, c.Name)
	}
}

func TestNotNullMustHoldInEveryDescendant(t *testing.T) {
	snap := newSession(t, `
		CREATE FOREIGN DATA WRAPPER nothing;
		CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;
		CREATE TABLE parent (a int NOT NULL);
		CREATE FOREIGN TABLE unchecked () INHERITS (parent) SERVER nowhere`).load()
	equal(t, "not null", public(t, snap, "parent").Column("a").NotNull, false)
}

func TestIndexesAndConstraints(t *testing.T) {
	s := newSession(t, `
		CREATE TABLE t (id int PRIMARY KEY, name varchar(9), code text, during int4range,
			CONSTRAINT positive CHECK (id > 0), CONSTRAINT apart EXCLUDE USING gist (during WITH &&) DEFERRABLE);
		CREATE UNIQUE INDEX mixed ON t (name, lower(code)) INCLUDE (id) WHERE id > 5;
		CREATE UNIQUE INDEX odd ON t (code bpchar_ops, name text_pattern_ops, code COLLATE "POSIX");
		CREATE TABLE u (x int, t_id int CONSTRAINT link REFERENCES t MATCH FULL ON DELETE CASCADE ON UPDATE SET NULL DEFERRABLE)`)
	snap := s.load()
	table, u := public(t, snap, "t"), public(t, snap, "u")
	indexes := map[string]Index{}
	for _, index := range table.Indexes {
		copied := *index
		copied.OID, copied.Name = 0, ""
		indexes[index.Name] = copied
	}
	equal(t, "indexes", indexes, map[string]Index{
		"t_pkey": {Constraint: "t_pkey", Method: "btree", Unique: true, Primary: true, Valid: true, Keys: []KeyPart{{Column: "id"}}},
		"apart": {Constraint: "apart", Method: "gist", Exclusion: true, Deferrable: true, Valid: true, Keys: []KeyPart{
			{Column: "during", Operator: s.oid("'&&(anyrange,anyrange)'::regoperator"), OperatorName: "&&"},
		}},
		"mixed": {Method: "btree", Unique: true, Valid: true, Predicate: "(id > 5)", Keys: []KeyPart{{Column: "name"}, {Expression: "lower(code)"}}},
		"odd": {Method: "btree", Unique: true, Valid: true, Keys: []KeyPart{
			{Column: "code", CustomOpClass: true}, {Column: "name", CustomOpClass: true}, {Column: "code", CustomCollation: true},
		}},
	})
	equal(t, "checks", table.Checks, []*Check{{"positive", "(id > 0)"}})
	equal(t, "foreign keys", len(u.ForeignKeys)+len(table.ReferencedBy), 2)
	for _, key := range []*ForeignKey{u.ForeignKeys[0], table.ReferencedBy[0]} {
		equal(t, "foreign key", snap.Join(key), &ForeignKey{
			OID: key.OID, From: u, To: table, FromColumns: u.Columns[1:], ToColumns: table.Columns[:1], OnUpdate: SetNull, OnDelete: Cascade, Deferrable: true,
			from: u.OID, to: table.OID, fromAttnums: []uint32{2}, toAttnums: []uint32{1},
		})
	}
	equal(t, "triggers of constraints", len(table.Triggers)+len(u.Triggers), 0)
}

func TestViewsTriggersRulesAndPolicies(t *testing.T) {
	snap := newSession(t, `
		CREATE TABLE t (a int, b text) PARTITION BY LIST (a);
		CREATE TABLE part PARTITION OF t DEFAULT;
		CREATE VIEW v AS SELECT a FROM t WITH CHECK OPTION;
		CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
		CREATE TRIGGER "z WHEN (" AFTER UPDATE OF b OR INSERT ON t FOR EACH ROW WHEN (NEW.b <> ') EXECUTE FUNCTION ') EXECUTE FUNCTION f(' WHEN ');
		CREATE TRIGGER a AFTER UPDATE ON t REFERENCING OLD TABLE o NEW TABLE n EXECUTE FUNCTION f();
		CREATE TRIGGER b BEFORE UPDATE ON part FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();
		CREATE TRIGGER c INSTEAD OF DELETE ON v FOR EACH ROW EXECUTE FUNCTION f();
		ALTER TABLE part DISABLE TRIGGER b;
		CREATE RULE keep AS ON DELETE TO t DO INSTEAD NOTHING;
		CREATE POLICY mine ON t AS RESTRICTIVE FOR UPDATE USING (a = 1) WITH CHECK (a IN (SELECT a FROM part))`).load()
	table, part, view := public(t, snap, "t"), public(t, snap, "part"), public(t, snap, "v")
	equal(t, "view", strings.HasSuffix(view.Definition, "FROM public.t") && view.Rules == nil, true)
	equal(t, "instead of", view.Triggers[0].Timing, InsteadOf)
	equal(t, "transition tables", table.Triggers[0].OldTable+table.Triggers[0].NewTable, "on")
	got := *table.Triggers[1]
	equal(t, "trigger", got, Trigger{
		Name: "z WHEN (", Function: function(t, snap, "f").OID, Events: OnInsert | OnUpdate, Timing: After, ForEachRow: true,
		Arguments: []string{" WHEN "}, UpdateOf: []string{"b"}, When: "((new.b <> ') EXECUTE FUNCTION '::text))", Enabled: true,
	})
	equal(t, "a partition's triggers", len(part.Triggers), 2)
	equal(t, "disabled", part.Triggers[0].Timing == Before && !part.Triggers[0].Enabled, true)
	equal(t, "built-in trigger function", snap.Function(part.Triggers[0].Function).Name, "suppress_redundant_updates_trigger")
	rule := table.Rules[0]
	equal(t, "rule", rule.Events == OnDelete && rule.Instead && rule.Enabled, true)
	contains(t, rule.Definition, "TO public.t DO INSTEAD NOTHING")
	policy := table.Policies[0]
	contains(t, policy.WithCheck, "FROM public.part")
	equal(t, "policy", *policy, Policy{Name: "mine", Events: OnUpdate, Roles: []uint32{0}, Restrictive: true, Using: "(a = 1)", WithCheck: policy.WithCheck})
}

func TestFunctionsOperatorsCastsAndTypes(t *testing.T) {
	s := newSession(t, `
		CREATE EXTENSION citext;
		CREATE TYPE mood AS ENUM ('a "b", \c', 'NULL', '');
		CREATE TYPE pair AS (m mood, n int);
		CREATE TYPE moods AS RANGE (subtype = mood);
		CREATE FUNCTION f(a int, OUT b int, c text DEFAULT concat('x,', 'y'), VARIADIC d int[] DEFAULT ARRAY[1, 2])
			LANGUAGE sql STABLE SECURITY DEFINER SET search_path = "$user", "A ""b"", c", public AS 'SELECT 1';
		CREATE FUNCTION step(int, int) RETURNS int LANGUAGE sql AS 'SELECT $1 + $2';
		CREATE AGGREGATE total(int) (sfunc = step, stype = int);
		CREATE OPERATOR @+ (leftarg = int, rightarg = int, function = step);
		CREATE CAST (mood AS int) WITH INOUT AS ASSIGNMENT`)
	snap := s.load()
	f, step := function(t, snap, "f"), function(t, snap, "step")
	equal(t, "arguments", f.Arguments, []Argument{
		{"a", pgtype.Int4OID, In, ""}, {"b", pgtype.Int4OID, Out, ""},
		{"c", pgtype.TextOID, In, "concat('x,', 'y')"}, {"d", pgtype.Int4ArrayOID, Variadic, "ARRAY[1, 2]"},
	})
	equal(t, "search path", f.SearchPath, []string{"$user", `A "b", c`, "public"})
	equal(t, "traits", f.SetsSearchPath && f.SecurityDefiner && f.Volatility == Stable && f.Source == "SELECT 1", true)
	equal(t, "support", function(t, snap, "total").Support, []uint32{step.OID})
	equal(t, "operator", snap.Operators(s.scope(), "", "@+")[0].Function, step.OID)
	equal(t, "extension", function(t, snap, "citext_eq").Extension, "citext")

	named := func(name string) *Type { return snap.TypeNamed(s.scope(), "", name) }
	mood := named("mood")
	equal(t, "labels", mood.Labels, []string{`a "b", \c`, "NULL", ""})
	equal(t, "array", snap.Type(mood.ArrayType).Kind == Array && snap.Type(mood.ArrayType).Element == mood.OID, true)
	equal(t, "fields", named("pair").Fields, []uint32{mood.OID, pgtype.Int4OID})
	equal(t, "range", named("moods").Element, mood.OID)
	equal(t, "comparison", slices.Contains(named("citext").Functions, function(t, snap, "citext_cmp").OID), true)
	equal(t, "cast", *snap.Casts()[len(snap.Casts())-1], Cast{Source: mood.OID, Target: pgtype.Int4OID, Context: Assignment})
	for name, want := range map[string]Builtin{
		"random": {Volatility: Volatile}, "rank": {Volatility: Immutable, Aggregate: true},
		"generate_series": {Volatility: Stable},
	} {
		got, _ := snap.Builtin(name)
		equal(t, name, got, want)
	}
}

func TestFeaturesOfNewerServers(t *testing.T) {
	s := newSession(t, `CREATE TABLE t (a int)`)
	server := s.load().ServerVersion()
	equal(t, "version", uint32(server), s.oid("current_setting('server_version_num')"))
	if server >= 140000 {
		s.exec(`CREATE FUNCTION f() RETURNS int RETURN (SELECT a FROM t)`)
		snap := s.load()
		contains(t, function(t, snap, "f").Body, "FROM public.t")
		s.exec(`CREATE TYPE span AS RANGE (subtype = text)`)
		equal(t, "multirange", snap.Type(s.oid("'span_multirange'::regtype")).Element, s.oid("'span'::regtype"))
	}
	if server >= 150000 {
		s.exec(`CREATE UNIQUE INDEX ON t (a) NULLS NOT DISTINCT`)
		snap := s.load()
		equal(t, "nulls not distinct", public(t, snap, "t").Indexes[0].NullsNotDistinct, true)
	}
	if server >= 180000 {
		s.exec(`ALTER TABLE t ADD NOT NULL a NOT VALID, ADD b int GENERATED ALWAYS AS (a + 1) VIRTUAL;
			CREATE TABLE spans (id int4range, during int4range, PRIMARY KEY (id, during WITHOUT OVERLAPS));
			CREATE TABLE uses (id int4range, during int4range, FOREIGN KEY (id, PERIOD during) REFERENCES spans)`)
		snap := s.load()
		table, key := public(t, snap, "t"), public(t, snap, "spans").Indexes[0]
		equal(t, "unvalidated NOT NULL", table.Column("a").NotNull, false)
		equal(t, "virtual", table.Column("b").Virtual && table.Column("b").Generated == "(a + 1)", true)
		equal(t, "temporal key", key.Exclusion && !key.Unique && key.Keys[1].OperatorName == "&&", true)
		equal(t, "period", public(t, snap, "uses").ForeignKeys[0].CustomEquality, true)
	}
}

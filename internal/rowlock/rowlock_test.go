package rowlock

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

// fixture has one connection that takes locks, and one that sees them.
type fixture struct {
	t               *testing.T
	locker, watcher *pgconn.PgConn
	snap            *catalog.Snapshot
	scope           *stmt.Scope
}

func newFixture(t *testing.T, schema string) *fixture {
	t.Helper()
	dsn := pgtest.NewDatabase(t)
	connect := func() *pgconn.PgConn {
		pg, err := pgconn.Connect(t.Context(), dsn)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = pg.Close(context.Background()) })
		return pg
	}
	f := &fixture{t: t, locker: connect(), watcher: connect()}
	f.change(schema)
	return f
}

func (f *fixture) exec(pg *pgconn.PgConn, sql string) [][]byte {
	f.t.Helper()
	results, err := pg.Exec(context.Background(), sql).ReadAll()
	if err != nil {
		f.t.Fatalf("%s: %v", sql, err)
	}
	if rows := results[len(results)-1].Rows; len(rows) > 0 {
		return rows[0]
	}
	return nil
}

// change runs sql as the locker, and reads its scope and catalog again.
func (f *fixture) change(sql string) {
	f.t.Helper()
	f.exec(f.locker, sql)
	var err error
	if f.scope, err = catalog.ParseScope(f.exec(f.locker, catalog.ScopeSQL)); err != nil {
		f.t.Fatal(err)
	}
	if f.snap, err = catalog.Load(f.t.Context(), f.watcher, f.scope.Role); err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) access(table string, region ...conflict.Box) conflict.Access {
	return conflict.Access{Table: f.snap.Relation(f.scope, "public", table).Table, Region: region}
}

func (f *fixture) bound(table, column string, spans ...conflict.Span) conflict.Bound {
	return conflict.Bound{Column: f.snap.Relation(f.scope, "public", table).Column(column).Number, Spans: spans}
}

func (f *fixture) value(table, column, text string) conflict.Value {
	f.t.Helper()
	c := f.snap.Relation(f.scope, "public", table).Column(column)
	typ := pgvalue.Type{OID: c.Type, Typmod: c.Typmod, Deterministic: true, Enum: f.snap.Type(c.Type).Kind == catalog.Enum}
	v, ok := typ.Compare(pgvalue.FromLiteral(stmt.Literal{Kind: stmt.String, Value: text}, f.scope))
	if !ok {
		f.t.Fatalf("%q is not understood as a value of %s", text, column)
	}
	return v
}

func (f *fixture) points(table, column string, texts ...string) conflict.Bound {
	bound := f.bound(table, column)
	for _, text := range texts {
		bound.Spans = append(bound.Spans, conflict.Point(f.value(table, column, text)))
	}
	return bound
}

func (f *fixture) lock(pg *pgconn.PgConn, access conflict.Access, strength Strength) (count string, err error) {
	f.t.Helper()
	sql, args, ok := Companion(f.snap, f.scope, access, strength, true)
	if !ok {
		f.t.Fatal("no companion")
	}
	values, types, formats := make([][]byte, len(args)), make([]uint32, len(args)), make([]int16, len(args))
	for i, arg := range args {
		values[i], types[i] = arg.Bytes, arg.Type
		if arg.Binary {
			formats[i] = 1
		}
	}
	result := pg.ExecParams(f.t.Context(), sql, values, types, formats, nil).Read()
	if result.Err != nil {
		return "", fmt.Errorf("%s: %w", sql, result.Err)
	}
	return string(result.Rows[0][0]), nil
}

// expect checks which ids of table another session finds locked.
func (f *fixture) expect(table, want string, region ...conflict.Box) {
	f.t.Helper()
	f.exec(f.locker, "BEGIN")
	defer f.exec(f.locker, "ROLLBACK")
	count, err := f.lock(f.locker, f.access(table, region...), Share)
	if err != nil {
		f.t.Fatal(err)
	}
	got := f.exec(f.watcher, fmt.Sprintf(`SELECT string_agg(id::text, ' ' ORDER BY id), count(*) FROM %[1]s
		WHERE id NOT IN (SELECT id FROM %[1]s FOR UPDATE SKIP LOCKED)`, quote(table)))
	if string(got[0]) != want || string(got[1]) != count {
		f.t.Errorf("locked rows %q and counted %s, want rows %q", got[0], count, want)
	}
}

func (f *fixture) expectRefusal(why string, access conflict.Access) {
	f.t.Helper()
	if sql, _, ok := Companion(f.snap, f.scope, access, Share, false); ok {
		f.t.Errorf("%s: got %s", why, sql)
	}
}

const numbers = `CREATE TABLE t (id int, n int); INSERT INTO t VALUES (1, 10), (2, 20), (3, 30), (4, NULL)`

func TestLocksTheRowsOfARegion(t *testing.T) {
	f := newFixture(t, numbers)
	n := func(spans ...conflict.Span) conflict.Box { return conflict.Box{f.bound("t", "n", spans...)} }
	ten, thirty := f.value("t", "n", "10"), f.value("t", "n", "30")
	f.expect("t", "1 2 3 4")
	f.expect("t", "1 2 3 4", n(conflict.Point(ten)), conflict.Box{})
	f.expect("t", "1 3", n(conflict.Point(ten), conflict.Point(thirty)))
	f.expect("t", "4", n(conflict.Point(conflict.Null)))
	f.expect("t", "1 2 3", n(conflict.Span{Lo: ten, Hi: thirty}))
	f.expect("t", "2", n(conflict.Span{Lo: ten, Hi: thirty, LoOpen: true, HiOpen: true}))
	f.expect("t", "1 4", n(conflict.Span{Lo: conflict.Null, Hi: ten}))
	f.expect("t", "1 2 3", n(conflict.Span{Lo: conflict.Null, LoOpen: true, Hi: conflict.Beyond}))
	f.expect("t", "1 2 3 4", n(conflict.Span{Lo: conflict.Null, Hi: conflict.Beyond}))
	f.expect("t", "2 3", n(conflict.Span{Lo: conflict.Least, Hi: ten, HiOpen: true}, conflict.Span{Lo: ten, LoOpen: true, Hi: conflict.Beyond}))
	f.expect("t", "1 4", conflict.Box{f.points("t", "id", "1", "2"), f.points("t", "n", "10", "30")}, conflict.Box{f.points("t", "id", "4")})
}

func TestLocksByEveryKindOfValue(t *testing.T) {
	columns := []struct{ name, typ, first, second string }{
		{"small", "int2", "-1", "2"},
		{"amount", "numeric(5, 2)", "1.50", "2"},
		{"ratio", "float4", "0.1", "0.2"},
		{"flag", "bool", "false", "true"},
		{"word", "varchar(9)", "", "é'\\"},
		{"padded", "char(4)", "a", "b"},
		{"label", "name", "a", "b"},
		{"token", "uuid", "00000000-0000-0000-0000-000000000001", "00000000-0000-0000-0000-000000000002"},
		{"day", "date", "2020-01-02", "2020-02-01"},
		{"instant", "timestamptz", "2020-01-02 03:04:05+00", "2020-01-02 03:04:06+00"},
		{"feeling", "mood", "sad", "glad"},
		{"quantity", "positive", "1", "2"},
	}
	schema := `CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN positive AS int CHECK (VALUE > 0);
		CREATE TABLE t (id int); INSERT INTO t VALUES (1), (2), (3)`
	for _, c := range columns {
		schema += fmt.Sprintf("; ALTER TABLE t ADD %[1]s %[2]s; UPDATE t SET %[1]s = $$%[3]s$$ WHERE id = 1; UPDATE t SET %[1]s = $$%[4]s$$ WHERE id = 2",
			c.name, c.typ, c.first, c.second)
	}
	f := newFixture(t, schema+"; SET datestyle = 'SQL, DMY'; SET timezone = 'Asia/Tokyo'")
	for _, c := range columns {
		t.Run(c.name, func(t *testing.T) {
			f := *f
			f.t = t
			f.expect("t", "1", conflict.Box{f.points("t", c.name, c.first)})
			f.expect("t", "1 2", conflict.Box{f.points("t", c.name, c.first, c.second)})
		})
	}
}

func TestWidensWhatItCannotExpress(t *testing.T) {
	f := newFixture(t, `
		CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN temper AS mood; CREATE TYPE pair AS (a int, b int);
		CREATE TABLE t (id int, m mood, d temper, p pair, word text COLLATE "und-x-icu");
		CREATE TABLE child (extra int) INHERITS (t);
		INSERT INTO t VALUES (1, 'sad', 'sad', (1, NULL), 'B');
		INSERT INTO child VALUES (2, 'glad', 'glad', (1, 1), 'a', 7)`)
	many := make([]string, 70000)
	for i := range many {
		many[i] = fmt.Sprint(i + 2)
	}
	for _, bound := range []conflict.Bound{
		f.points("t", "m", "unheard of"),
		f.points("t", "d", "sad"),
		f.points("t", "id", many...),
		f.points("child", "extra", "7"),
		f.bound("t", "p", conflict.Span{Lo: conflict.Least, Hi: conflict.Beyond}),
		f.bound("t", "word", conflict.Span{Lo: f.value("t", "word", "B"), Hi: f.value("t", "word", "a")}),
	} {
		f.expect("t", "1 2", conflict.Box{bound})
	}
}

func TestNamesAndSearchPathDoNotChangeTheMeaning(t *testing.T) {
	const table, column = `a"; b $1`, `é "x"`
	f := newFixture(t, `
		CREATE TABLE "a""; b $1" (id int, "é ""x""" int8) PARTITION BY LIST (id);
		CREATE TABLE part ("é ""x""" int8, id int);
		ALTER TABLE "a""; b $1" ATTACH PARTITION part DEFAULT;
		INSERT INTO part VALUES (10, 1), (20, 2);
		CREATE SCHEMA shadow;
		CREATE TABLE shadow."a""; b $1" ();
		CREATE FUNCTION shadow.never(int8, int8) RETURNS bool LANGUAGE sql AS 'SELECT false';
		CREATE OPERATOR shadow.= (leftarg = int8, rightarg = int8, function = shadow.never);
		CREATE AGGREGATE shadow.count(*) (sfunc = int8inc, stype = int8, initcond = 100);
		SET search_path = shadow, pg_catalog`)
	box := conflict.Box{f.points("part", column, "20")}
	f.expect(table, "2", box)
	f.change("SET client_encoding = LATIN1")
	f.expect(table, "1 2", box)
}

func TestTextDependsOnShapeAlone(t *testing.T) {
	f := newFixture(t, numbers)
	first, _, _ := Companion(f.snap, f.scope, f.access("t", conflict.Box{f.points("t", "n", "1", "2")}), Update, false)
	second, args, _ := Companion(f.snap, f.scope, f.access("t", conflict.Box{f.points("t", "n", "77", "88")}), Update, false)
	if first != second || len(args) != 2 || strings.Contains(first, "NOWAIT") {
		t.Errorf("got %s\nand %s with %d arguments", first, second, len(args))
	}
}

func TestStrengthsConflictAsTheServersDo(t *testing.T) {
	f := newFixture(t, numbers)
	for strength, want := range map[Strength]string{Share: "4 4", NoKeyUpdate: "4 0", Update: "0 0"} {
		f.exec(f.locker, "BEGIN")
		if _, err := f.lock(f.locker, f.access("t"), strength); err != nil {
			t.Fatal(err)
		}
		free := f.exec(f.watcher, `SELECT (SELECT count(*) FROM (TABLE t FOR KEY SHARE SKIP LOCKED) a) || ' ' ||
			(SELECT count(*) FROM (TABLE t FOR SHARE SKIP LOCKED) b)`)
		if string(free[0]) != want {
			t.Errorf("under%s, %s rows can be key-shared and shared, want %s", strength.Clause(false), free[0], want)
		}
		var refusal *pgconn.PgError
		if _, err := f.lock(f.watcher, f.access("t"), Update); !errors.As(err, &refusal) || refusal.Code != "55P03" {
			t.Errorf("a second lock with NOWAIT gave %v", err)
		}
		f.exec(f.locker, "ROLLBACK")
	}
}

func TestStaysWithinTheRolesPrivileges(t *testing.T) {
	f := newFixture(t, numbers)
	role := "role_" + strings.ToLower(rand.Text())
	f.exec(f.watcher, "CREATE ROLE "+role)
	t.Cleanup(func() { f.exec(f.watcher, "DROP OWNED BY "+role+"; DROP ROLE "+role) })
	grant := func(sql string) { f.change("RESET ROLE; " + sql + "; SET ROLE " + role) }

	grant("GRANT SELECT ON t TO PUBLIC")
	f.expectRefusal("no UPDATE", f.access("t"))
	grant("REVOKE SELECT ON t FROM PUBLIC; GRANT UPDATE (n) ON t TO PUBLIC")
	f.expectRefusal("no SELECT", f.access("t"))
	grant("GRANT SELECT (id) ON t TO PUBLIC")
	f.expect("t", "1 2 3 4")
	f.expect("t", "1 2", conflict.Box{f.points("t", "id", "1", "2"), f.points("t", "n", "10")})
	grant("ALTER TABLE t ENABLE ROW LEVEL SECURITY")
	f.expectRefusal("row security", f.access("t"))
	grant("ALTER TABLE t DISABLE ROW LEVEL SECURITY; REVOKE USAGE ON SCHEMA public FROM PUBLIC")
	f.expectRefusal("no USAGE", f.access("t"))
}

func TestRefusesWhatHasNoRowsToLock(t *testing.T) {
	f := newFixture(t, `
		CREATE VIEW v AS SELECT 1; CREATE MATERIALIZED VIEW m AS SELECT 1; CREATE SEQUENCE s;
		CREATE TABLE mother (); CREATE TABLE father (); CREATE TABLE child () INHERITS (mother, father);
		CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;
		CREATE TABLE sharded (); CREATE FOREIGN TABLE shard () INHERITS (sharded) SERVER nowhere`)
	for _, name := range []string{"v", "m", "s", "father", "sharded"} {
		f.expectRefusal(name, f.access(name))
	}
	f.expectRefusal("all tables", conflict.Access{})
	f.expectRefusal("a system table", conflict.Access{Table: f.snap.Relation(f.scope, "", "pg_class").Table})
	f.snap = nil
	f.expectRefusal("no catalog", conflict.Access{Table: 1 << 20})
}

package analyzer_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

// generator writes random queries whose results all have the integer columns x and y.
type generator struct {
	*rand.Rand
	aliases int
}

func (g *generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

func (g *generator) constant() string { return g.pick("0", "1", "2", "0", "1", "2", "NULL::int") }

func (g *generator) column(tables []string) string { return g.pick(tables...) + g.pick(".x", ".y") }

func (g *generator) predicate(tables []string, depth int) string {
	c := g.column(tables)
	switch n := g.IntN(14); {
	case n < 2 && depth > 0:
		return "(" + g.predicate(tables, depth-1) + g.pick(" AND ", " AND ", " OR ") + g.predicate(tables, depth-1) + ")"
	case n < 3 && depth > 0:
		return fmt.Sprintf(g.pick("NOT (%s)", "(%s) IS NOT TRUE", "(%s) IS FALSE"), g.predicate(tables, depth-1))
	case n < 4 && depth > 0:
		return g.pick("", "NOT ") + "EXISTS (" + g.query(tables, depth-1) + ")"
	case n < 5 && depth > 0:
		return c + g.pick(" IN", " NOT IN", " = ALL", " < ANY") + " (SELECT x FROM (" + g.query(tables, depth-1) + ") q)"
	case n < 7:
		return c + " = " + g.column(tables)
	case n < 8:
		return c + g.pick(" IS NULL", " IS NOT NULL")
	case n < 9:
		return c + fmt.Sprintf(g.pick(" IN (%s, %s)", " NOT IN (%s, %s)", " BETWEEN %s AND %s", " NOT BETWEEN SYMMETRIC %s AND %s",
			" <> ALL(ARRAY[%s, %s])"), g.constant(), g.constant())
	case n < 10:
		return fmt.Sprintf("(%s, %s) %s (%s, %s)", c, g.column(tables), g.pick("=", "<>", "<", ">="), g.constant(), g.constant())
	}
	return c + g.pick(" = ", " = ", " = ", " <> ", " < ", " >= ", " IS NOT DISTINCT FROM ") + g.constant()
}

func (g *generator) table(outer []string, depth int) (sql, alias string) {
	g.aliases++
	alias = fmt.Sprint("t", g.aliases)
	if depth > 0 && g.IntN(3) == 0 {
		return "(" + g.query(outer, depth-1) + ") " + alias, alias
	}
	return g.pick("p ", "q ") + alias, alias
}

func (g *generator) query(outer []string, depth int) string {
	if depth > 0 && g.IntN(8) == 0 {
		return "(" + g.query(outer, depth-1) + g.pick(") UNION (", ") EXCEPT (", ") INTERSECT ALL (") + g.query(outer, depth-1) + ")"
	}
	from, first := g.table(outer, depth)
	own := []string{first}
	for range g.IntN(3) {
		next, alias := g.table(outer, depth)
		join := g.pick(" JOIN ", " LEFT JOIN ", " RIGHT JOIN ", " FULL JOIN ")
		from += join + next + " ON " + g.column(own) + " = " + g.column([]string{alias})
		if own = append(own, alias); g.IntN(2) == 0 && join != " FULL JOIN " {
			from += " AND " + g.predicate(slices.Concat(outer, own), depth-1)
		}
	}
	all := slices.Concat(outer, own)
	x, y, rest := g.column(own), g.column(own), " FROM "+from+" WHERE "+g.predicate(all, depth)
	switch n := g.IntN(12); {
	case n == 0:
		return "SELECT " + x + " x, count(*)::int y" + rest + g.pick(" GROUP BY 1", " GROUP BY ROLLUP ("+x+")")
	case n == 1:
		return "SELECT max(" + x + ") x, count(*)::int y" + rest
	case n == 2:
		return "SELECT " + x + " x, " + y + " y" + rest + " ORDER BY 1, 2 LIMIT 1"
	case n == 3:
		return "SELECT DISTINCT ON (1) " + x + " x, " + y + " y" + rest + " ORDER BY 1, 2"
	case n == 4:
		return "SELECT " + x + " x, (count(*) OVER ())::int y" + rest
	case n == 5 && depth > 0:
		return "SELECT " + x + " x, (SELECT max(y) FROM (" + g.query(all, depth-1) + ") q) y" + rest
	}
	return "SELECT " + g.pick("", "", "DISTINCT ") + x + " x, " + y + " y" + rest
}

func (g *generator) write() string {
	table := g.pick("p", "q")
	where := " WHERE " + g.predicate([]string{table}, 0) + " AND " + g.predicate([]string{table}, 1)
	switch g.IntN(4) {
	case 0:
		return "DELETE FROM " + table + where
	case 1:
		return "UPDATE " + table + " SET " + g.pick("x = ", "y = ") + g.pick(g.constant(), "2 - x") + where
	case 2:
		return "INSERT INTO " + table + " " + g.query(nil, 0)
	}
	return "INSERT INTO " + table + " VALUES (" + g.constant() + ", " + g.constant() + ")"
}

const randomSchema = `CREATE TABLE p (x int, y int); CREATE TABLE q (x int, y int); SET jit = off;
	INSERT INTO p VALUES (0, 0), (0, 1), (1, 2), (2, NULL), (NULL, 1);
	INSERT INTO q VALUES (0, 2), (1, 1), (1, 0), (NULL, NULL)`

// The server is the judge: a write that misses a query's reads must not change its result.
func TestWritesOutsideAFootprintLeaveTheResultAlone(t *testing.T) {
	d := newDatabase(t, randomSchema)
	g := &generator{Rand: rand.New(rand.NewPCG(1, 2))}
	type write struct {
		sql       string
		footprint conflict.Footprint
	}
	writes := make([]write, 60)
	for i := range writes {
		d.exec("BEGIN")
		for writes[i].footprint.Writes == nil {
			writes[i].sql = g.write()
			writes[i].footprint = d.run(writes[i].sql)
		}
		d.exec("ROLLBACK")
	}
	d.exec("VACUUM ANALYZE p, q")
	compared := 0
	for range 300 {
		query := "SELECT array_agg(r ORDER BY r) FROM (" + g.query(nil, 2) + ") r"
		reads := d.predict(query).Reads
		var missing []string
		for _, w := range writes {
			if !slices.ContainsFunc(w.footprint.Writes, func(a conflict.Access) bool { return slices.ContainsFunc(reads, a.Overlaps) }) {
				missing = append(missing, w.sql)
			}
		}
		g.Shuffle(len(missing), func(i, j int) { missing[i], missing[j] = missing[j], missing[i] })
		want := string(d.exec(query).Rows[0][0])
		for _, sql := range missing[:min(len(missing), 6)] {
			got := string(d.exec("BEGIN; " + sql + "; " + query).Rows[0][0])
			d.exec("ROLLBACK")
			if compared++; got != want {
				t.Fatalf("%s\nchanged the result of\n%s\nfrom %s to %s, outside %s", sql, query, want, got, d.render(d.predict(query)))
			}
		}
	}
	if compared < 500 {
		t.Errorf("only %d writes missed a query: the footprints are too wide", compared)
	}
}

// checkWellFormed fails if analysing sql breaks down or gives a malformed region.
func checkWellFormed(t *testing.T, d *database, sql string, argument []byte) {
	for _, s := range d.analyzer.Split(sql, false) {
		p := d.analyzer.Plan(s, d.cat, d.scope)
		var f conflict.Footprint
		p.Footprint(&f, s, []stmt.Datum{{Bytes: argument}, {Bytes: argument, Binary: true}}, stmt.Outcome{})
		if slices.Contains(p.Widened(), "internal error") || len(p.Widened()) == 0 && len(f.Probes) > 0 && f.Probes[0].Table == conflict.AllTables {
			t.Fatalf("%q: the analyzer panicked", sql)
		}
		for _, a := range slices.Concat(f.Reads, f.Writes, f.Probes) {
			for _, box := range a.Region {
				for i, bound := range box {
					if i > 0 && box[i-1].Column >= bound.Column || len(bound.Spans) == 0 ||
						!slices.IsSortedFunc(bound.Spans, func(a, b conflict.Span) int { return strings.Compare(string(a.Lo), string(b.Lo)) }) {
						t.Fatalf("%q: malformed box %v", sql, box)
					}
				}
			}
		}
	}
}

var fuzzSeeds = []string{
	"INSERT INTO p AS t ( x , y ) VALUES ( $1 , DEFAULT ) , ( - 1 , 2 ) ON CONFLICT ( x ) DO UPDATE SET ( x , y ) = ( excluded . x , 1 ) RETURNING *",
	"WITH RECURSIVE r ( x ) AS ( SELECT 1 UNION SELECT x FROM r ) UPDATE p SET x = $2 :: numeric ( 3 ) FROM r NATURAL JOIN q WHERE p . x = ANY ( $1 )",
	"MERGE INTO p USING ( VALUES ( 1 ) ) v ( x ) ON p . x = v . x WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES ( v . x )",
	"SELECT p . * , ( q ) . x FROM p JOIN q USING ( x ) AS j , LATERAL unnest ( ARRAY [ p . y ] ) u ORDER BY 1 FOR UPDATE",
	"DO $$ BEGIN DELETE FROM p WHERE x = 1 ; END $$ ; COPY p ( x ) FROM STDIN ; TRUNCATE p CASCADE ; ALTER TABLE p ADD z int DEFAULT 1",
}

func TestMangledSQLGivesWellFormedFootprints(t *testing.T) {
	d := newDatabase(t, randomSchema)
	g := &generator{Rand: rand.New(rand.NewPCG(3, 4))}
	vocabulary := strings.Fields(strings.Join(fuzzSeeds, " "))
	for range 3000 {
		words := strings.Fields(g.pick(g.pick(fuzzSeeds...), g.pick(fuzzSeeds...), g.query(nil, 1), g.write()))
		for range g.IntN(3) {
			words[g.IntN(len(words))] = g.pick("", g.pick(vocabulary...))
		}
		checkWellFormed(t, d, strings.Join(words, " "), []byte(g.pick("1", "{1,2}", "\x00\x00\x00\x01", "")))
	}
}

func FuzzFootprint(f *testing.F) {
	d := newDatabase(f, randomSchema)
	for _, sql := range fuzzSeeds {
		f.Add(sql, []byte("{1,2}"))
	}
	f.Fuzz(func(t *testing.T, sql string, argument []byte) { checkWellFormed(t, d, sql, argument) })
}

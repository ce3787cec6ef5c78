package analyzer_test

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

// database is a session on a scratch database, with its catalog.
type database struct {
	t        testing.TB
	pg       *pgconn.PgConn
	cat      *catalog.Snapshot
	scope    *stmt.Scope
	analyzer *analyzer.Analyzer
}

func newDatabase(t testing.TB, schema string) *database {
	t.Helper()
	pg, err := pgconn.Connect(context.Background(), pgtest.NewDatabase(t))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = pg.Close(context.Background()) })
	d := &database{t: t, pg: pg, analyzer: analyzer.New(nil)}
	d.alter(schema)
	return d
}

func (d *database) exec(sql string) *pgconn.Result {
	d.t.Helper()
	results, err := d.pg.Exec(context.Background(), sql).ReadAll()
	if err != nil {
		d.t.Fatalf("%s: %v", sql, err)
	}
	return results[len(results)-1]
}

// alter runs sql, and reads the scope and the catalog again.
func (d *database) alter(sql string) {
	d.t.Helper()
	d.exec(sql)
	var err error
	if d.scope, err = catalog.ParseScope(d.exec(catalog.ScopeSQL).Rows[0]); err != nil {
		d.t.Fatal(err)
	}
	if d.cat, err = catalog.Load(context.Background(), d.pg, d.scope.Role); err != nil {
		d.t.Fatal(err)
	}
}

func (d *database) plan(sql string) (*analyzer.Plan, *stmt.Statement) {
	s := d.analyzer.Split(sql, false)[0]
	return d.analyzer.Plan(s, d.cat, d.scope), s
}

func textArguments(args []string) []stmt.Datum {
	data := make([]stmt.Datum, len(args))
	for i, arg := range args {
		if arg != "NULL" {
			data[i].Bytes = []byte(arg)
		}
	}
	return data
}

// predict returns the footprint of a statement that has not run.
func (d *database) predict(sql string, args ...string) (f conflict.Footprint) {
	p, s := d.plan(sql)
	p.Footprint(&f, s, textArguments(args), stmt.Outcome{})
	return f
}

// run executes a statement with its hidden RETURNING list, and returns its footprint.
func (d *database) run(sql string) (f conflict.Footprint) {
	d.t.Helper()
	p, s := d.plan(sql)
	clause, types := p.Returning()
	at, answers := s.End, d.ask(p.Questions(s, func() []stmt.Datum { return nil }, d.cat, stmt.Always))
	if p.HidesInList() {
		at = s.ListEnd
	}
	result := d.exec(s.Text[:at] + clause + s.Text[at:])
	outcome := stmt.Outcome{Succeeded: true, Rows: result.CommandTag.RowsAffected(), Answers: answers}
	for _, row := range result.Rows {
		for i, field := range row[len(row)-len(types):] {
			outcome.Returned = append(outcome.Returned, stmt.Datum{Bytes: field, Type: types[i]})
		}
	}
	p.Footprint(&f, s, nil, outcome)
	return f
}

func (d *database) ask(q stmt.Questions) *stmt.Answers {
	answers := &stmt.Answers{Joins: make([]stmt.Keys, len(q.Joins))}
	if q.Settings != "" {
		answers.Settings = d.exec(q.Settings).Rows[0]
	}
	for i, join := range q.Joins {
		var (
			values  [][]byte
			types   []uint32
			formats []int16
		)
		for _, arg := range join.Args {
			values, types, formats = append(values, arg.Bytes), append(types, arg.Type), append(formats, map[bool]int16{true: 1}[arg.Binary])
		}
		result := d.pg.ExecParams(context.Background(), join.SQL, values, types, formats, nil).Read()
		if result.Err != nil {
			d.t.Fatal(result.Err)
		}
		answers.Joins[i] = stmt.Keys{Keys: slices.Concat(result.Rows...), Complete: join.SQL != ""}
	}
	return answers
}

// render writes a footprint as "read t(a,b) a=1 b=[2,5) | a=3; write ...", sorted.
// A + among the columns is the row's existence.
func (d *database) render(f conflict.Footprint) string {
	var all []string
	for i, accesses := range [][]conflict.Access{f.Reads, f.Writes, f.Probes} {
		var lines []string
		for _, a := range accesses {
			lines = append(lines, []string{"read ", "write ", "probe "}[i]+d.renderAccess(a, i == 1))
		}
		slices.Sort(lines)
		all = append(all, slices.Compact(lines)...)
	}
	return strings.Replace(strings.Join(all, "; "), "read ALL; write ALL; probe ALL", "widest", 1)
}

func (d *database) renderAccess(a conflict.Access, write bool) string {
	r := d.cat.Table(a.Table)
	if a.Table == conflict.AllTables {
		return "ALL"
	}
	var columns, boxes []string
	if hasExistence := a.Columns&conflict.Existence != 0; hasExistence == write {
		columns = append(columns, map[bool]string{true: "+", false: "no existence"}[write])
	}
	for _, c := range r.Columns {
		if a.Columns&c.Number.Set() != 0 {
			columns = append(columns, c.Name)
		}
	}
	if a.Columns == conflict.AllColumns {
		columns = []string{"*"}
	}
	for _, box := range a.Region {
		var bounds []string
		for _, bound := range box {
			c := r.ColumnByNumber(bound.Column)
			if pgvalue.IsTokenColumn(bound.Column) {
				bounds = append(bounds, renderTokens(r, bound))
				continue
			}
			var spans []string
			for _, s := range bound.Spans {
				spans = append(spans, d.renderSpan(c, s))
			}
			bounds = append(bounds, c.Name+"="+strings.Join(spans, ","))
		}
		boxes = append(boxes, strings.Join(bounds, " "))
	}
	return strings.TrimSpace(fmt.Sprintf("%s(%s) %s", r.Name, strings.Join(columns, ","), strings.Join(boxes, " | ")))
}

func renderTokens(r *catalog.Relation, bound conflict.Bound) string {
	var tokens []string
	for _, s := range bound.Spans {
		token := strings.Trim(fmt.Sprintf("%q", strings.TrimPrefix(string(s.Lo), string(conflict.Least))), `"`)
		if !s.IsPoint() {
			token += "..."
		}
		tokens = append(tokens, token)
	}
	return r.ColumnByNumber(bound.Column-pgvalue.TokenColumn(0)).Name + "~" + strings.Join(tokens, ",")
}

func (d *database) renderSpan(c *catalog.Column, s conflict.Span) string {
	value := func(v conflict.Value) string {
		switch v {
		case conflict.Null:
			return "null"
		case conflict.Least, conflict.Beyond:
			return ""
		}
		t := pgvalue.Type{OID: c.Type, Typmod: c.Typmod, Deterministic: true, Enum: d.cat.Type(c.Type).Kind == catalog.Enum}
		datum, ok := t.Datum(v, d.scope)
		if !ok {
			return fmt.Sprintf("%q", v)
		}
		var format int16
		if datum.Binary {
			format = 1
		}
		result := d.pg.ExecParams(context.Background(), "SELECT $1", [][]byte{datum.Bytes}, []uint32{datum.Type}, []int16{format}, nil).Read()
		if result.Err != nil {
			d.t.Fatal(result.Err)
		}
		return string(result.Rows[0][0])
	}
	if s.IsPoint() {
		return value(s.Lo)
	}
	left, right := "[", "]"
	if s.LoOpen {
		left = "("
	}
	if s.HiOpen {
		right = ")"
	}
	return left + value(s.Lo) + ".." + value(s.Hi) + right
}

// check reads cases of two lines each: a statement, with its arguments after
// " <- ", and its footprint. One that starts with "run " is executed and rolled back.
func (d *database) check(cases string) {
	d.t.Helper()
	var lines []string
	for line := range strings.Lines(cases) {
		if line = strings.TrimSpace(line); line != "" {
			lines = append(lines, line)
		}
	}
	for pair := range slices.Chunk(lines, 2) {
		sql, args, _ := strings.Cut(pair[0], " <- ")
		var f conflict.Footprint
		if sql, runs := strings.CutPrefix(sql, "run "); runs {
			d.exec("BEGIN")
			f = d.run(sql)
			d.exec("ROLLBACK")
		} else {
			f = d.predict(sql, strings.Fields(args)...)
		}
		if got, want := d.render(f), strings.TrimPrefix(pair[1], "nothing"); got != want {
			p, _ := d.plan(sql)
			d.t.Errorf("%s\n got %s %v\nwant %s", pair[0], got, p.Widened(), want)
		}
	}
}

const plainSchema = `
	CREATE TABLE a (id int PRIMARY KEY, k int, v int, ok bool);
	CREATE TABLE b (id bigint, k int, w int);
	CREATE COLLATION nocase (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
	CREATE TYPE mood AS ENUM ('sad', 'glad');
	CREATE TABLE s (name varchar(5), code text COLLATE "C", icu text COLLATE "und-x-icu", loose text COLLATE nocase, n numeric(5,1), m mood);
	CREATE VIEW av AS SELECT id AS key, k, v FROM a WHERE ok;
	CREATE VIEW sums AS SELECT k, sum(w) AS total FROM b GROUP BY k;
	INSERT INTO a VALUES (1, 10, 100, true), (2, 20, 200, false);`

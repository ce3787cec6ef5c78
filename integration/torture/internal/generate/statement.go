package generate

import (
	"fmt"
	"strings"

	"github.com/unskew/unskew/integration/internal/schedule"
)

func (w *writer) statement(draw func() (sql string, isQuery bool)) schedule.Step {
	w.args, w.boundPercent = nil, pick(w.dice, 0, 50, 100)
	sql, isQuery := draw()
	if isQuery {
		return schedule.Query(sql, w.args...).Unordered()
	}
	return schedule.Exec(sql, w.args...).Unordered()
}

func (w *writer) read() schedule.Step {
	return w.statement(func() (string, bool) { return w.query(), true })
}

func (w *writer) write() schedule.Step { return w.statement(w.modification) }

func (w *writer) query() string {
	x, y := w.readable("x"), w.readable("y")
	switch w.IntN(24) {
	case 0, 1, 2:
		aggregate := pick(w.dice, "count(*)", "sum(x.n)", "count(DISTINCT x.a)", "max(x.id)", "count(x.b)")
		return fmt.Sprintf("SELECT %s FROM %v WHERE %s%s", aggregate, x, w.predicate(x, 2), pick(w.dice, "", "", " GROUP BY x.ref", " GROUP BY x.a HAVING count(*) > 1"))
	case 3, 4:
		return fmt.Sprintf("SELECT %s, %s FROM %v %s %v ON %s WHERE %s",
			w.output(x), w.output(y), x, pick(w.dice, "JOIN", "LEFT JOIN", "RIGHT JOIN"), y, w.link(x, y), w.predicate(pick(w.dice, x, y), 1))
	case 5:
		return fmt.Sprintf("SELECT %s, %s FROM %v %s %v ON %s AND %s WHERE %s",
			w.output(x), w.output(y), x, pick(w.dice, "JOIN", "LEFT JOIN"), y, w.link(x, y), w.comparison(pick(w.dice, x, y)), w.comparison(pick(w.dice, x, y)))
	case 6:
		return fmt.Sprintf("SELECT x.n, y.n FROM %v %s %v USING (id) WHERE id = %s", x, pick(w.dice, "JOIN", "LEFT JOIN", "FULL JOIN"), y, w.value("id"))
	case 7:
		return fmt.Sprintf("SELECT x.id, (SELECT sum(y.n) FROM %v WHERE %s) FROM %v WHERE %s", y, w.link(x, y), x, w.predicate(x, 1))
	case 8:
		return fmt.Sprintf("SELECT x.id FROM %v WHERE %s %s SELECT y.ref FROM %v WHERE %s", x, w.comparison(x), pick(w.dice, "UNION", "EXCEPT", "INTERSECT"), y, w.comparison(y))
	case 9:
		return fmt.Sprintf("SELECT x.n, x.id FROM %v WHERE %s ORDER BY 1 %s, 2 LIMIT 1", x, w.predicate(x, 1), pick(w.dice, "ASC", "DESC"))
	case 10:
		outer := source{table: x.table, relation: "c", alias: "c"}
		return fmt.Sprintf("WITH c AS (SELECT * FROM %v WHERE %s) SELECT %s FROM c WHERE %s", x, w.comparison(x), w.output(outer), w.comparison(outer))
	case 11:
		// The outer condition must not narrow what the window or the limit reads.
		inner := pick(w.dice, "SELECT id, sum(n) OVER () AS n FROM %v", "SELECT id, n FROM %v ORDER BY n, id LIMIT 2",
			"SELECT ref AS id, count(*) AS n FROM %v GROUP BY ref", "SELECT coalesce(ref, 1) AS id, count(*) AS n FROM %v GROUP BY ROLLUP (ref)",
			"SELECT DISTINCT ON (ref) id, n FROM %v ORDER BY ref, n, id")
		return fmt.Sprintf("SELECT c.n FROM ("+inner+") AS c WHERE c.id = %s", x, w.value("id"))
	case 12:
		return fmt.Sprintf("SELECT %s(%s)", w.schema.name("total"), w.typed("id"))
	case 13:
		return fmt.Sprintf("SELECT EXISTS (SELECT FROM %v WHERE %s)::int", x, w.predicate(x, 2))
	case 14:
		return fmt.Sprintf("SELECT x.id, l.total FROM %v, LATERAL (SELECT count(*) AS total FROM %v WHERE %s) AS l WHERE %s", x, y, w.link(x, y), w.comparison(x))
	case 15:
		return fmt.Sprintf("WITH RECURSIVE c (id) AS (SELECT %s UNION SELECT x.ref FROM %v JOIN c ON x.id = c.id) SELECT id FROM c", w.typed("id"), x)
	}
	return fmt.Sprintf("SELECT %s FROM %v WHERE %s", w.output(x), x, w.predicate(x, 2))
}

func (w *writer) modification() (sql string, isQuery bool) {
	x, y := w.source("x"), w.readable("y")
	switch roll := w.IntN(32); {
	case roll < 10:
		sql = fmt.Sprintf("UPDATE %v SET %s WHERE %s", x, w.assignment(x), w.target(x))
	case roll < 14:
		sql = fmt.Sprintf("DELETE FROM %v WHERE %s", x, w.target(x))
	case roll < 19:
		sql = w.insert(x)
	case roll < 23:
		sql = w.upsert(x)
	case roll == 23:
		sql = fmt.Sprintf("UPDATE %v SET %s FROM %v WHERE %s AND %s", x, w.assignment(x), y, w.link(x, y), w.comparison(y))
	case roll == 24:
		sql = fmt.Sprintf("DELETE FROM %v USING %v WHERE %s AND %s", x, y, w.link(x, y), w.comparison(y))
	case roll == 25:
		sql = fmt.Sprintf("UPDATE %v SET n = (SELECT count(*) FROM %v WHERE %s) WHERE x.id = %s", x, y, w.comparison(y), w.value("id"))
	case roll == 26:
		sql = fmt.Sprintf("INSERT INTO %v (id, a, n) SELECT %s, %s, count(*) FROM %v WHERE %s", x, w.typed("id"), w.typed("a"), y, w.comparison(y))
	case roll == 27:
		sql = fmt.Sprintf("INSERT INTO %v (id, a, b, ref) SELECT y.id + 2, y.a, y.b, y.ref FROM %v WHERE %s", x, y, w.comparison(y))
	case roll == 28:
		return fmt.Sprintf("WITH gone AS (DELETE FROM %v WHERE %s RETURNING x.n) SELECT sum(n) FROM gone", x, w.target(x)), true
	case roll == 29:
		return fmt.Sprintf("SELECT %s(%s, %s)", w.schema.name("act"), w.typed("id"), w.typed("a")), true
	case roll == 30 && w.schema.features.Merge:
		x.relation = x.table.name
		return fmt.Sprintf("MERGE INTO %s AS x USING (SELECT %s AS k) AS m ON x.id = m.k WHEN MATCHED AND x.n > 1 THEN DELETE "+
			"WHEN MATCHED THEN UPDATE SET %s WHEN NOT MATCHED THEN INSERT (id, a) VALUES (m.k, %s)", x.table.name, w.typed("id"), w.assignment(x), w.value("a")), false
	default:
		return fmt.Sprintf("SELECT %s FROM %v WHERE %s FOR %s", w.output(x), x, w.comparison(x), pick(w.dice, "UPDATE", "SHARE", "KEY SHARE")), true
	}
	if w.chance(20) {
		return sql + " RETURNING " + w.output(x), true
	}
	return sql, false
}

func (w *writer) target(x source) string {
	if w.chance(45) {
		return "x.id = " + w.value("id")
	}
	return w.predicate(x, 1)
}

// assignment gives keys only constants. Otherwise the order of rows could decide
// whether a unique check fails.
func (w *writer) assignment(x source) string {
	switch column := w.anyColumn(); {
	case w.chance(15):
		return "n = " + x.alias + ".n + 1"
	case w.chance(5):
		return fmt.Sprintf("(b, n) = (%s, %s)", w.value("b"), w.value("n"))
	case column == "ref" && x.isTable() && !x.table.uniqueA && w.chance(30):
		return "ref = " + x.alias + pick(w.dice, ".id", ".ref + 1")
	case column != "id" && x.isTable() && w.chance(8):
		return column + " = DEFAULT"
	default:
		return column + " = " + w.value(column)
	}
}

func (w *writer) insert(x source) string {
	columns := pick(w.dice, []string{"id", "a", "b", "ref", "n"}, []string{"id", "a", "b", "ref", "n"}, []string{"a", "id"}, []string{"ref", "b", "id"})
	rows := make([]string, pick(w.dice, 1, 1, 1, 2))
	for i := range rows {
		values := make([]string, len(columns))
		for j, column := range columns {
			if column == "id" && w.chance(50) {
				values[j] = fmt.Sprint(seededRows + 1 + i)
			} else {
				values[j] = w.value(column)
			}
		}
		rows[i] = "(" + strings.Join(values, ", ") + ")"
	}
	return fmt.Sprintf("INSERT INTO %v (%s) VALUES %s", x, strings.Join(columns, ", "), strings.Join(rows, ", "))
}

func (w *writer) upsert(x source) string {
	if len(x.table.arbiters) == 0 {
		return w.insert(x)
	}
	x.relation = x.table.name
	sql := w.insert(x) + " ON CONFLICT " + pick(w.dice, x.table.arbiters...)
	switch w.IntN(4) {
	case 0:
		return sql + " DO NOTHING"
	case 1:
		return sql + " DO UPDATE SET " + pick(w.dice, "b = excluded.b", "a = excluded.a", "n = x.n + excluded.n")
	case 2:
		return sql + " DO UPDATE SET n = x.n + 1 WHERE " + w.comparison(x)
	}
	return sql + " DO UPDATE SET ref = " + w.value("ref")
}

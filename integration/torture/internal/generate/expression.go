package generate

import (
	"fmt"
	"slices"
	"strings"

	"github.com/unskew/unskew/integration/internal/schedule"
)

// writer draws one statement.
type writer struct {
	dice
	schema *Schema
	// focus is the table that most of a schedule's statements use, column its most
	// used column, and favourite the index of the most used values. Without them, few
	// statements would meet.
	focus     *table
	column    string
	favourite int
	// boundPercent of the values are sent as arguments.
	boundPercent int
	args         []any
}

// source is a relation under an alias.
type source struct {
	table           *table
	relation, alias string
	// renaming, if set, is a list of column aliases.
	renaming string
}

func (s source) String() string { return s.relation + " AS " + s.alias + s.renaming }

func (s source) isTable() bool { return s.relation == s.table.name }

func (w *writer) source(alias string) source {
	t := w.focus
	if w.chance(15) {
		t = pick(w.dice, w.schema.tables...)
	}
	if len(t.aliases) > 0 && w.chance(30) {
		return source{table: t, relation: pick(w.dice, t.aliases...), alias: alias}
	}
	return source{table: t, relation: t.name, alias: alias}
}

// readable is source for a relation that need not be writable.
func (w *writer) readable(alias string) source {
	s := w.source(alias)
	switch roll := w.IntN(40); {
	case roll < 2:
		s.relation = w.schema.name("joined")
	case roll < 4 && s.table.child != "":
		s.relation = "ONLY " + s.table.name
	case roll == 5 && s.isTable():
		s.renaming = " (ref, a, b, id)"
	case roll == 4:
		s.relation = Namespace + "." + strings.ToUpper(s.relation)
	}
	return s
}

func (w *writer) anyColumn() string {
	if w.chance(60) {
		return w.column
	}
	return pick(w.dice, "id", "id", "a", "a", "b", "ref", "n")
}

func (w *writer) kindOf(column string) kind {
	switch column {
	case "a":
		return w.schema.a
	case "b":
		return w.schema.b
	case "n":
		return counterKind
	}
	return idKind
}

// value is a literal or an argument that suits the column.
func (w *writer) value(column string) string {
	k := w.kindOf(column)
	spellings := k.values[w.favourite%len(k.values)]
	if w.chance(50) {
		spellings = pick(w.dice, k.values...)
	}
	spelling := pick(w.dice, spellings...)
	isNull := column != "id" && column != "n" && w.chance(5)
	var sql string
	switch bound := w.chance(w.boundPercent); {
	case bound && isNull:
		sql = w.bind(schedule.Arg{As: schedule.Nil})
	case isNull:
		sql = "NULL"
	case strings.HasPrefix(spelling, "=") && !bound:
		return literal(spelling)
	case bound:
		plain := slices.DeleteFunc(slices.Clone(spellings), func(s string) bool { return strings.HasPrefix(s, "=") })
		sql = w.bind(schedule.Arg{Text: pick(w.dice, plain...), As: pick(w.dice, k.goType, k.goType, schedule.String)})
	default:
		sql = literal(spelling)
	}
	if w.chance(15) {
		sql += "::" + k.cast
	}
	return sql
}

// typed is value for a place that gives it no type.
func (w *writer) typed(column string) string {
	return fmt.Sprintf("CAST(%s AS %s)", w.value(column), w.kindOf(column).cast)
}

func (w *writer) bind(arg schedule.Arg) string {
	w.args = append(w.args, arg)
	return fmt.Sprintf("$%d", len(w.args))
}

// predicate is a condition on s, nested at most depth deep.
func (w *writer) predicate(s source, depth int) string {
	if depth == 0 || w.chance(65) {
		return w.comparison(s)
	}
	inner := w.readable(s.alias + "s")
	switch w.IntN(9) {
	case 0, 1, 2:
		return fmt.Sprintf("(%s AND %s)", w.predicate(s, depth-1), w.predicate(s, depth-1))
	case 3, 4:
		return fmt.Sprintf("(%s OR %s)", w.predicate(s, depth-1), w.predicate(s, depth-1))
	case 5:
		return fmt.Sprintf(pick(w.dice, "NOT (%s)", "NOT (%s)", "(%s) IS NOT TRUE", "(%s) IS NULL"), w.predicate(s, depth-1))
	case 6, 7:
		return fmt.Sprintf("%sEXISTS (SELECT FROM %v WHERE %s AND %s)", pick(w.dice, "", "NOT "), inner, w.link(s, inner), w.predicate(inner, depth-1))
	}
	column := w.anyColumn()
	return fmt.Sprintf("%s.%s %s (SELECT %s.%[2]s FROM %[5]v WHERE %s)", s.alias, column, pick(w.dice, "IN", "NOT IN", "> ALL"), inner.alias, inner, w.predicate(inner, depth-1))
}

func (w *writer) comparison(s source) string {
	column := w.anyColumn()
	name := s.alias + "." + column
	switch roll := w.IntN(30); {
	case roll < 4:
		return fmt.Sprintf("%s %s %s", name, pick(w.dice, "<", "<=", ">", ">=", "<>"), w.value(column))
	case roll < 6:
		return fmt.Sprintf("%s %s %s", w.value(column), pick(w.dice, "=", "<", ">="), name)
	case roll < 8:
		return fmt.Sprintf("%s %s (%s, %s)", name, pick(w.dice, "IN", "IN", "NOT IN"), w.value(column), w.value(column))
	case roll < 10:
		return fmt.Sprintf("%s %s %s AND %s", name, pick(w.dice, "BETWEEN", "BETWEEN SYMMETRIC", "NOT BETWEEN"), w.value(column), w.value(column))
	case roll == 10:
		return name + pick(w.dice, " IS NULL", " IS NOT NULL")
	case roll == 11:
		return fmt.Sprintf("%s IS %sDISTINCT FROM %s", name, pick(w.dice, "", "NOT "), w.value(column))
	case roll == 12:
		return fmt.Sprintf("%s %s (ARRAY[%s, %s])", name, pick(w.dice, "= ANY", "<> ALL", "< ANY"), w.typed(column), w.typed(column))
	case roll == 13:
		return fmt.Sprintf("(%s, %s.id) %s (%s, %s)", name, s.alias, pick(w.dice, "=", ">", "<="), w.typed(column), w.value("id"))
	case roll == 14 && w.kindOf(column).textual:
		return fmt.Sprintf(pick(w.dice, "%s LIKE 'a%%'", "lower(%s) = 'b'", "%s::text = 'a'", `%s COLLATE "C" < 'a'`), name)
	case roll == 15 && s.table.isGenerated && s.isTable():
		return fmt.Sprintf("%s.g = %s", s.alias, w.value("id"))
	case roll == 17:
		return fmt.Sprintf("CASE WHEN %s = %s THEN %s.n > 0 ELSE %[3]s.ref IS NULL END", name, w.value(column), s.alias)
	case roll == 16:
		return fmt.Sprintf(pick(w.dice, "%[1]s.id = %[1]s.ref", "%[1]s.id + %[1]s.n = 3", "coalesce(%s.ref, 1) = 1", "%s.id = ANY ('{2,4}')"), s.alias)
	}
	return name + " = " + w.value(column)
}

// link is a join condition.
func (w *writer) link(x, y source) string {
	pair := pick(w.dice, [2]string{"id", "id"}, [2]string{"ref", "id"}, [2]string{"id", "ref"}, [2]string{"a", "a"}, [2]string{"b", "b"})
	return fmt.Sprintf("%s.%s %s %s.%s", x.alias, pair[0], pick(w.dice, "=", "=", "=", "=", "<"), y.alias, pair[1])
}

// output is one or two columns of s, as text.
func (w *writer) output(s source) string {
	if w.chance(25) {
		return s.alias + "::text"
	}
	list := fmt.Sprintf("%s.%s::text", s.alias, w.anyColumn())
	if w.chance(40) {
		list += ", " + s.alias + pick(w.dice, ".id", ".n")
	}
	return list
}

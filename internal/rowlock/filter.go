package rowlock

import (
	"slices"
	"strconv"
	"strings"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

const (
	// everyRow is the condition left by what cannot be expressed.
	everyRow = ""
	// maxArgs keeps a statement quick to plan, and within the protocol's limit.
	maxArgs = 8192
)

// filter turns a region into a condition that holds for at least its rows.
type filter struct {
	snap  *catalog.Snapshot
	scope *stmt.Scope
	table *catalog.Relation
	args  []stmt.Datum
}

func (f *filter) region(region conflict.Region) string {
	var boxes []string
	mark := len(f.args)
	for _, box := range region {
		var bounds []string
		for _, bound := range box {
			if condition := f.bound(bound); condition != everyRow {
				bounds = append(bounds, condition)
			}
		}
		if bounds == nil {
			f.args = f.args[:mark]
			return everyRow
		}
		boxes = append(boxes, join(bounds, " AND "))
	}
	return join(boxes, " OR ")
}

func (f *filter) bound(bound conflict.Bound) string {
	c, ok := f.column(bound.Column)
	if !ok {
		return everyRow
	}
	mark := len(f.args)
	terms, ok := f.nonNull(c, bound.Spans)
	null := slices.ContainsFunc(bound.Spans, func(s conflict.Span) bool { return s.Lo == conflict.Null && !s.LoOpen })
	if !ok || len(f.args) > maxArgs {
		f.args = f.args[:mark]
		if null {
			return everyRow
		}
		return c.name + " IS NOT NULL"
	}
	if null {
		terms = append(terms, c.name+" IS NULL")
	}
	return join(terms, " OR ")
}

// nonNull returns conditions of which one holds for each value in spans but
// NULL. It reports false if it cannot exclude any such value.
func (f *filter) nonNull(c column, spans []conflict.Span) (terms []string, ok bool) {
	var points []stmt.Datum
	for _, span := range spans {
		switch {
		case span.Hi == conflict.Null:
		case span.IsPoint():
			point, ok := f.datum(c, span.Lo)
			if !ok {
				return nil, false
			}
			points = append(points, point)
		default:
			term := f.interval(c, span)
			if term == everyRow {
				return nil, false
			}
			terms = append(terms, term)
		}
	}
	// Each array holds one type, so that the server coerces none of its elements.
	for len(points) > 0 {
		var list []string
		for typ := points[0].Type; len(points) > 0 && points[0].Type == typ; points = points[1:] {
			list = append(list, f.bind(points[0]))
		}
		operand := list[0]
		if len(list) > 1 {
			operand = "ANY (ARRAY[" + strings.Join(list, ", ") + "])"
		}
		terms = append(terms, c.compare("=", operand))
	}
	return terms, true
}

func (f *filter) interval(c column, span conflict.Span) string {
	if !c.typ.Ordered() {
		return everyRow
	}
	var sides []string
	side := func(operator string, v conflict.Value, open bool) {
		if !open {
			operator += "="
		}
		if d, ok := f.datum(c, v); ok {
			sides = append(sides, c.compare(operator, f.bind(d)))
		}
	}
	if span.Lo != conflict.Least || span.LoOpen {
		side(">", span.Lo, span.LoOpen)
	}
	side("<", span.Hi, span.HiOpen)
	return join(sides, " AND ")
}

// column is a column that a condition may name.
type column struct {
	name   string
	typ    pgvalue.Type
	labels []string
}

func (c column) compare(operator, operand string) string {
	return c.name + " OPERATOR(pg_catalog." + operator + ") " + operand
}

func (f *filter) column(number conflict.Column) (column, bool) {
	c := f.table.ColumnByNumber(number)
	// Reading a virtual column runs its expression, which may fail.
	if c == nil || c.Virtual || !f.snap.Privileges(f.table).CanSelect(c.Name) || !canName(f.scope, c.Name) {
		return column{}, false
	}
	// A composite value can fail both IS NULL and IS NOT NULL.
	base := f.snap.Type(c.Type)
	if base == nil || base.Kind == catalog.Composite {
		return column{}, false
	}
	return column{quote(c.Name), f.snap.ValueType(c), base.Labels}, true
}

func (f *filter) datum(c column, v conflict.Value) (stmt.Datum, bool) {
	d, ok := c.typ.Datum(v, f.scope)
	// The server rejects an unknown label.
	return d, ok && (!c.typ.Enum || slices.Contains(c.labels, string(d.Bytes)))
}

func (f *filter) bind(d stmt.Datum) string {
	f.args = append(f.args, d)
	return "$" + strconv.Itoa(len(f.args))
}

// join gives everyRow for no terms.
func join(terms []string, operator string) string {
	if len(terms) > 1 {
		return "(" + strings.Join(terms, operator) + ")"
	}
	return strings.Join(terms, operator)
}

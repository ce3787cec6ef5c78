package planner

import (
	"cmp"
	"slices"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

func (p *planner) insert(outer *level, in *pg_query.InsertStmt, counted bool) *item {
	l := &level{outer: outer}
	p.with(l, in.GetWithClause())
	onConflict, events := in.GetOnConflictClause(), catalog.OnInsert
	updates := onConflict.GetAction() == pg_query.OnConflictAction_ONCONFLICT_UPDATE
	if updates {
		events |= catalog.OnUpdate
	}
	t := p.target(in.GetRelation(), events, counted)
	listed := p.insertColumns(l, t, in.GetCols())
	rows, facts := p.insertedRows(l, t, listed, in.GetSelectStmt().GetSelectStmt())
	c := p.insertion(t, listed, rows, facts, in.GetOverride() == pg_query.OverridingKind_OVERRIDING_USER_VALUE)
	if c.speculative = onConflict != nil; c.speculative {
		p.result.Traits |= stmt.Speculates
		c.stepsRound, c.isOneRow = !updates, len(in.GetSelectStmt().GetSelectStmt().GetValuesLists()) == 1
		c.returnsAll = updates && p.keepsKeys(t, onConflict)
		c.arbiters = p.arbiters(t, onConflict.GetInfer())
	}
	c.ask = p.asking(t, len(in.GetReturningList()) > 0)
	p.write(t, c)

	l.add(t.source)
	if updates {
		p.upsert(l, t, onConflict, c)
	} else {
		p.unread(t)
	}
	return p.returningList(l, in.GetReturningList())
}

// listedColumn is a column that an INSERT gives a value.
type listedColumn struct {
	name string
	// inPart is set if the value is only an element or a field.
	inPart bool
}

func wholeColumns(names []string) []listedColumn {
	listed := make([]listedColumn, len(names))
	for i, name := range names {
		listed[i].name = name
	}
	return listed
}

// insertColumns returns the columns that get values, in order.
func (p *planner) insertColumns(l *level, t *target, list []*node) (listed []listedColumn) {
	if len(list) == 0 {
		return wholeColumns(t.columnNames())
	}
	for _, n := range list {
		parts := n.GetResTarget().GetIndirection()
		listed = append(listed, listedColumn{n.GetResTarget().GetName(), len(parts) > 0})
		p.indirection(l, parts)
	}
	return listed
}

// insertedRows returns the values that an INSERT gives to the first of the
// listed columns, and what else is known of them.
func (p *planner) insertedRows(l *level, t *target, listed []listedColumn, q *pg_query.SelectStmt) ([][]term, *fact) {
	if q == nil {
		return [][]term{nil}, nil
	}
	// Only in these forms does a constant go straight to the column's type.
	direct := q.GetWithClause() == nil && len(q.GetSortClause()) == 0 && q.GetLimitCount() == nil &&
		q.GetLimitOffset() == nil && len(q.GetLockingClause()) == 0
	if lists := q.GetValuesLists(); len(lists) > 0 && direct {
		rows := make([][]term, len(lists))
		for i, list := range lists {
			rows[i] = p.valuesRow(l, t, listed, list.GetList().GetItems())
		}
		return rows, nil
	}
	s := p.query(l, q)
	p.useAll(s.item)
	if s.ragged {
		p.allDefaults(t)
		return [][]term{make([]term, len(listed))}, nil
	}
	direct = len(q.GetSortClause())+len(q.GetDistinctClause())+len(q.GetGroupClause()) == 0
	row := make([]term, len(s.columns))
	for i, c := range s.columns {
		if direct || c.term.value == nil && c.term.spelt.kind == 0 {
			row[i] = c.term
		}
	}
	return [][]term{row}, s.facts
}

func (p *planner) valuesRow(l *level, t *target, listed []listedColumn, list []*node) []term {
	row := p.expressions(l, list)
	if slices.ContainsFunc(list, isStar) {
		p.allDefaults(t)
		return make([]term, len(listed))
	}
	for i, n := range list[:min(len(list), len(listed))] {
		if n.GetSetToDefault() != nil {
			if c := p.stored(t, listed[i].name); c != nil {
				row[i] = p.defaultOf(t, c)
			}
		}
	}
	return row
}

// insertion describes the rows that an INSERT proposes. overridden says that
// identity columns ignore the values given.
func (p *planner) insertion(t *target, listed []listedColumn, rows [][]term, facts *fact, overridden bool) *change {
	c := &change{event: catalog.OnInsert, newness: map[conflict.Column]newness{}, copies: map[conflict.Column]*variable{}}
	if t.table == nil {
		return c
	}
	places := map[*catalog.Column]int{}
	for i, given := range listed[:min(len(listed), len(rows[0]))] {
		column := p.stored(t, given.name)
		// A view may show it under two names.
		if _, twice := places[column]; twice || given.inPart {
			i = len(listed) // its value is not known
		}
		places[column] = i
	}
	proposed, _ := p.newScan(t.table)
	cells := make([][]*template.Cond, len(rows))
	links := make([][]*fact, len(rows))
	var omitted []*template.Cond
	for _, column := range t.table.Columns {
		p.valuesOf(column.DeclaredType)
		place, given := places[column]
		if !given || overridden && column.Identity != "" {
			value := p.defaultOf(t, column)
			omitted, c.newness[column.Number] = append(omitted, p.assigned(column, value), p.assignedTokens(t.table, column, value)), p.newnessOf(t, column, value)
			continue
		}
		least := random
		for i, row := range rows {
			var value term
			if place < len(row) {
				value = row[place]
			}
			least = min(least, p.newnessOf(t, column, value))
			cells[i] = append(cells[i], p.assigned(column, value), p.assignedTokens(t.table, column, value))
			if v := proposed.variables[column.Number]; v != nil && value.variable != nil && holds(v.typ, value.typ) {
				links[i] = append(links[i], same(v, value.variable))
				if len(rows) == 1 && v.typ.SharesEncoding(value.variable.typ) {
					c.copies[column.Number] = value.variable
				}
			}
		}
		c.newness[column.Number] = least
	}
	each := make([]*template.Cond, len(rows))
	for i := range rows {
		if len(links[i]) > 0 {
			cells[i] = append(cells[i], p.project(proposed, allOf(append(links[i], facts, p.given)...)))
		}
		each[i] = template.AllOf(cells[i]...)
	}
	c.values = template.AllOf(append(omitted, template.AnyOf(each...))...)
	return c
}

// holds reports whether a column of one type stores a value of another unchanged.
func holds(column, value pgvalue.Type) bool {
	integers := integerWidth(column.OID) > 0 && integerWidth(value.OID) > 0
	return integers || keepsValue(value.OID, column.OID) && (column.Typmod == pgvalue.NoTypmod || column.Typmod == value.Typmod)
}

// keepsKeys reports whether ON CONFLICT DO UPDATE returns every row that it meets, with the keys that it had.
func (p *planner) keepsKeys(t *target, clause *pg_query.OnConflictClause) bool {
	if !t.isDirect() || clause.GetWhereClause() != nil {
		return false
	}
	members := append(t.table.Descendants(), t.table)
	altered := p.generatedColumns(t.table)
	for _, n := range clause.GetTargetList() {
		if c := p.stored(t, n.GetResTarget().GetName()); c != nil {
			altered |= c.Number.Set()
		}
	}
	return !(&change{members: members}).firesBefore(catalog.OnUpdate) && !slices.ContainsFunc(members, func(r *catalog.Relation) bool {
		return slices.ContainsFunc(r.Indexes, func(index *catalog.Index) bool { return index.Unique && p.indexColumns(r, index)&altered != 0 })
	})
}

func (p *planner) generatedColumns(table *catalog.Relation) (columns conflict.Columns) {
	for _, r := range append(table.Descendants(), table) {
		for _, c := range r.Columns {
			if c.Generated != "" {
				columns |= c.Number.Set()
			}
		}
	}
	return columns
}

// upsert records ON CONFLICT DO UPDATE, given the insertion that it backs up.
func (p *planner) upsert(l *level, t *target, clause *pg_query.OnConflictClause, insertion *change) {
	excluded := p.aliased(t.renewed(map[*variable]*variable{}), "excluded", nil)
	inner := &level{outer: l.outer, ctes: l.ctes, tables: []*item{t.item, excluded}, visible: []*item{t.item}}
	arbiter := p.arbiterColumns(t, clause.GetInfer())
	keeps := func(c *catalog.Column, value term) bool {
		proposed := excluded.find(c.Name)
		return t.through[0] == t.table && slices.Contains(arbiter, c.Number) && value.typ.EqualIsIdentical() &&
			value.variable != nil && value.variable == proposed.term.variable
	}
	var c *change
	p.detached(func() {
		c = p.assignments(inner, t, clause.GetTargetList(), keeps)
		p.expression(inner, clause.GetWhereClause())
	})
	if t.table == nil {
		return
	}
	c.before, c.returned = keyOf(insertion.after, arbiter), insertion.returned
	if insertion.returnsAll {
		c.before = both(c.before, c.returned.Without(c.altered|p.generatedColumns(t.table)))
	}
	// The row in conflict need not be one that a view shows.
	t.base.facts = []*fact{{kind: membership, scan: t.base, cond: c.before}}
	t.base.projected, t.base.rows = 1, c.before
	if p.result.Traits |= stmt.Rechecks; t.isDirect() {
		t.base.locked, t.base.shared = conflict.AllColumns, 0 // it locks the row first
		if key := p.keyOfScan(t.base); key != nil && t.counted {
			t.base.seal = &template.Seal{Key: key}
		}
	}
	p.write(t, c)
}

// arbiters returns the columns that the indexes behind an ON CONFLICT may have as keys.
func (p *planner) arbiters(t *target, infer *pg_query.InferClause) conflict.Columns {
	if infer == nil {
		return conflict.AllColumns
	}
	return setOf(p.inferredColumns(t, infer))
}

// arbiterColumns returns columns in which a row in conflict equals the proposed one.
func (p *planner) arbiterColumns(t *target, infer *pg_query.InferClause) (columns []conflict.Column) {
	for _, c := range p.inferredColumns(t, infer) {
		if !slices.ContainsFunc(t.table.Indexes, func(index *catalog.Index) bool {
			return (index.Unique || index.Exclusion) &&
				slices.ContainsFunc(index.Keys, func(part catalog.KeyPart) bool { return part.Column == c.Name && !comparesPlainly(part) })
		}) {
			columns = append(columns, c.Number)
		}
	}
	return columns
}

// inferredColumns returns the columns that ON CONFLICT names, or that its constraint has.
func (p *planner) inferredColumns(t *target, infer *pg_query.InferClause) (columns []*catalog.Column) {
	if t.table == nil {
		return nil
	}
	for _, n := range infer.GetIndexElems() {
		// A column in brackets is parsed as an expression.
		_, bracketed := qualified(names(n.GetIndexElem().GetExpr().GetColumnRef().GetFields()))
		if name := cmp.Or(n.GetIndexElem().GetName(), bracketed); name != "" {
			columns = append(columns, p.stored(t, name))
		}
	}
	for _, index := range t.table.Indexes {
		if index.Constraint != "" && index.Constraint == infer.GetConname() {
			for _, part := range index.Keys {
				columns = append(columns, t.table.Column(part.Column))
			}
		}
	}
	return slices.DeleteFunc(columns, func(c *catalog.Column) bool { return c == nil })
}

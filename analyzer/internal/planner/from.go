package planner

import (
	"slices"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

// source is the rows of a FROM item or of a query.
type source struct {
	*item
	// tables are the names that it brings into a query.
	tables []*item
	// facts hold for each of its rows.
	facts *fact
	// through lists the views, and last the table, if it draws on one relation
	// alone. base is the scan of that table.
	through []*catalog.Relation
	base    *scan
}

func sourceOf(it *item) source { return source{item: it, tables: []*item{it}} }

func opaqueSource(name string) source { return sourceOf(&item{name: name, ragged: true}) }

func (p *planner) named(s source, alias *pg_query.Alias) source {
	if alias != nil {
		s.item = p.aliased(s.item, alias.GetAliasname(), alias.GetColnames())
	}
	s.tables = []*item{s.item}
	return s
}

// fromList adds a FROM clause to l, and returns its items.
func (p *planner) fromList(l *level, list []*node) (sources []source, facts *fact) {
	var all []*fact
	for _, n := range list {
		s := p.from(l, n)
		l.add(s)
		sources, all = append(sources, s), append(all, s.facts)
	}
	return sources, allOf(all...)
}

// from walks one FROM item. l holds the items to its left.
func (p *planner) from(l *level, n *node) source {
	if n.GetJoinExpr() == nil {
		defer func(before int) {
			if l.references != before || n.GetRangeSubselect().GetLateral() {
				p.staleJoins++
			}
		}(l.references)
	}
	switch f := n.GetNode().(type) {
	case *pg_query.Node_RangeVar:
		return p.named(p.rangeVar(l, f.RangeVar), f.RangeVar.GetAlias())
	case *pg_query.Node_JoinExpr:
		return p.join(l, f.JoinExpr)
	case *pg_query.Node_RangeSubselect:
		lateral := f.RangeSubselect.GetLateral()
		if !lateral {
			l = &level{outer: l.outer, ctes: l.ctes}
		}
		s := p.subquery(l, f.RangeSubselect.GetSubquery())
		if lateral {
			p.useAll(s.item) // now, as it may pass on columns of rows that are yet to be locked
		}
		return p.named(s, f.RangeSubselect.GetAlias())
	case *pg_query.Node_RangeFunction:
		return p.functionRows(l, f.RangeFunction)
	case *pg_query.Node_RangeTableSample:
		s := p.from(l, f.RangeTableSample.GetRelation())
		p.useWhole(s.item) // any update may move a row out of the sample
		schema, method := qualified(names(f.RangeTableSample.GetMethod()))
		p.callNamed(schema, method, 1)
		p.expressions(l, f.RangeTableSample.GetArgs())
		p.expression(l, f.RangeTableSample.GetRepeatable())
		return s
	case *pg_query.Node_RangeTableFunc:
		x := f.RangeTableFunc
		p.expressions(l, slices.Concat([]*node{x.GetDocexpr(), x.GetRowexpr()}, x.GetNamespaces(), x.GetColumns()))
		return p.named(opaqueSource("xmltable"), x.GetAlias())
	}
	p.widen(unknownSyntax)
	return opaqueSource("")
}

func (p *planner) rangeVar(l *level, v *pg_query.RangeVar) source {
	name := v.GetRelname()
	if v.GetSchemaname() == "" {
		if c := l.cte(name); c != nil {
			return p.cteSource(c)
		}
		if slices.Contains(p.frame.transitions, name) {
			return opaqueSource(name)
		}
	}
	r, temporary := p.relation(v.GetSchemaname(), name)
	if temporary {
		return p.temporaryRows(name)
	} else if r == nil {
		return opaqueSource(name)
	}
	return p.read(r)
}

// read opens a scan of a table, or expands a view.
func (p *planner) read(r *catalog.Relation) source {
	p.usesObjects = p.usesObjects || !r.System
	p.occurs(r.RowType)
	if r.Kind == catalog.View && !r.System {
		return p.view(r)
	}
	s, it := p.newScan(r)
	if r.System {
		p.readSystem(r)
	}
	if !r.System && r.Kind != catalog.Sequence {
		p.scans, p.open = append(p.scans, s), append(p.open, s)
		s.columns |= p.policies(r)
		s.onSnapshot = !p.hidden && !p.frame.routine && p.caller.own
		if visible := p.visibleRows(r, it); visible != nil {
			s.facts = append(s.facts, visible)
		}
	}
	out := sourceOf(it)
	out.through, out.base = []*catalog.Relation{r}, s
	return out
}

// newScan returns a scan that is not yet part of the plan, and its columns.
func (p *planner) newScan(r *catalog.Relation) (*scan, *item) {
	s := &scan{relation: r, needsRows: p.needsRows, depth: p.depth, variables: map[conflict.Column]*variable{}}
	if p.given != nil {
		s.facts = []*fact{p.given}
	}
	it := &item{name: r.Name, relation: r, scans: []*scan{s}, columns: make([]column, len(r.Columns))}
	for i, c := range r.Columns {
		it.columns[i] = column{name: c.Name, origins: []origin{{s, c}}}
		if t := p.typeOf(c); t.Bounded() && !r.System {
			v := &variable{typ: t, scan: s, column: c.Number}
			s.variables[c.Number], it.columns[i].term = v, term{variable: v, typ: t}
		}
		if z := p.tokenizerOf(c); z.Kind != 0 && !r.System {
			it.columns[i].term.tokens = &tokened{column: &variable{scan: s, column: pgvalue.TokenColumn(c.Number)}, Tokenizer: z}
		}
	}
	return s, it
}

// storedFrame is the frame of SQL that the server deparsed.
func storedFrame(variables ...string) *frame {
	return &frame{scope: catalog.QualifiedScope, stored: true, variables: variables}
}

// view expands the query of a view or a materialized view.
func (p *planner) view(r *catalog.Relation) source {
	p.result.Traits |= stmt.Expands
	s := opaqueSource(r.Name)
	p.within(storedFrame(), func() { s = p.subquery(nil, p.parse(r.Definition)) })
	it := &item{name: r.Name, relation: r, columns: slices.Clone(s.columns)}
	if s.ragged || len(s.columns) != len(r.Columns) {
		p.useAll(s.item)
		it.columns = make([]column, len(r.Columns))
	}
	for i, c := range r.Columns {
		it.columns[i].name = c.Name
	}
	s.item, s.tables, s.through = it, []*item{it}, slices.Concat([]*catalog.Relation{r}, s.through)
	return s
}

func (p *planner) join(l *level, j *pg_query.JoinExpr) source {
	mark := len(p.open)
	left := p.from(l, j.GetLarg())
	rightMark := len(p.open)

	tables, visible := l.tables, l.visible
	l.add(left)
	right := p.from(l, j.GetRarg())
	onMark := len(p.open)

	// The condition sees the two sides and nothing else of this query.
	l.tables, l.visible = slices.Concat(left.tables, right.tables), []*item{left.item, right.item}
	shared := p.sharedNames(j, left.item, right.item)
	on := allOf(p.predicate(l, j.GetQuals(), true), p.equalOn(shared, left.item, right.item))
	l.tables, l.visible = tables, visible

	matched := allOf(left.facts, right.facts, on)
	p.confine(onMark, matched)
	var facts *fact
	if j.GetJointype() != pg_query.JoinType_JOIN_INNER {
		p.staleJoins++
	}
	switch kind := j.GetJointype(); kind {
	case pg_query.JoinType_JOIN_INNER:
		facts = matched
		p.confine(mark, matched)
	case pg_query.JoinType_JOIN_LEFT:
		p.confine(rightMark, matched)
		facts, right = left.facts, right.nullable()
	case pg_query.JoinType_JOIN_RIGHT:
		p.confineBetween(mark, rightMark, matched)
		facts, left = right.facts, left.nullable()
	case pg_query.JoinType_JOIN_FULL:
		left, right = left.nullable(), right.nullable()
	default:
		p.widen(unknownSyntax)
	}

	out := source{item: joined(j.GetJointype(), shared, left.item, right.item), facts: facts}
	if j.GetIsNatural() && (left.uncertain() || right.uncertain()) {
		// Which columns merged is not known, nor are their places.
		out.item, out.ragged = out.renewed(map[*variable]*variable{}), true
	}
	if j.GetAlias() != nil {
		return p.named(out, j.GetAlias())
	}
	out.tables = slices.Concat(left.tables, right.tables)
	if alias := j.GetJoinUsingAlias(); alias != nil {
		out.tables = append(out.tables, &item{name: alias.GetAliasname(), columns: out.columns[:len(shared)]})
	}
	return out
}

// nullable returns s as seen above an outer join. A row that fails a condition
// there still matters: without it, a row of nulls would appear.
func (s source) nullable() source {
	renamed := map[*variable]*variable{}
	out := source{item: s.derived(renamed)}
	for _, it := range s.tables {
		out.tables = append(out.tables, it.derived(renamed))
	}
	return out
}

// sharedNames returns the columns of USING, or those known to be NATURAL.
func (p *planner) sharedNames(j *pg_query.JoinExpr, left, right *item) []string {
	shared := names(j.GetUsingClause())
	if !j.GetIsNatural() {
		return shared
	}
	if left.uncertain() || right.uncertain() {
		p.useAll(left)
		p.useAll(right)
		p.operator([]string{"="}, term{}, term{})
	}
	for _, c := range left.columns {
		if c.name != "" && right.find(c.name) != nil {
			shared = append(shared, c.name)
		}
	}
	return shared
}

func (p *planner) equalOn(shared []string, left, right *item) *fact {
	var facts []*fact
	for _, name := range shared {
		var sides [2]term
		for i, it := range [...]*item{left, right} {
			if c := it.find(name); c != nil {
				p.use(c)
				sides[i] = c.term
			} else if p.useWhole(it); !it.uncertain() {
				p.result.Traits |= stmt.UnknownName
			}
		}
		facts = append(facts, p.comparison([]string{"="}, sides[0], sides[1], true))
	}
	return allOf(facts...)
}

// joined returns the columns of a join: first the shared ones, merged.
func joined(kind pg_query.JoinType, shared []string, left, right *item) *item {
	out := &item{ragged: left.ragged || right.ragged, scans: slices.Concat(left.scans, right.scans)}
	for _, name := range shared {
		merged := column{name: name}
		if l, r := left.find(name), right.find(name); l != nil && r != nil && l.term.sameType(r.term) {
			switch kind {
			case pg_query.JoinType_JOIN_INNER, pg_query.JoinType_JOIN_LEFT:
				merged.term = l.term
			case pg_query.JoinType_JOIN_RIGHT:
				merged.term = r.term
			default:
			}
		} else if l != nil && r != nil && kind == pg_query.JoinType_JOIN_INNER {
			merged.term = l.term.commonWith(r.term)
		}
		out.columns = append(out.columns, merged)
	}
	for _, c := range slices.Concat(left.columns, right.columns) {
		if !slices.Contains(shared, c.name) {
			out.columns = append(out.columns, c)
		}
	}
	return out
}

package planner

import (
	"cmp"
	"slices"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/internal/stmt"
)

// subquery walks a query whose result another query draws on. Its constants are
// dropped: the server has given them types by then.
func (p *planner) subquery(outer *level, n *node) source {
	if n.GetSelectStmt() == nil {
		p.widen(unknownSyntax)
		return opaqueSource("")
	}
	s := p.query(outer, n.GetSelectStmt())
	for i := range s.columns {
		if t := &s.columns[i].term; t.variable == nil {
			*t = term{tokens: t.tokens}
		}
	}
	return s
}

// query walks a SELECT. The columns that it merely passes on are not yet used.
func (p *planner) query(outer *level, q *pg_query.SelectStmt) source {
	l := &level{outer: outer}
	p.with(l, q.GetWithClause())
	mark, effects := len(p.open), p.effects
	if len(q.GetLockingClause()) > 0 {
		p.result.Traits |= stmt.ExplicitLocks | stmt.Rechecks
	}

	var out source
	switch {
	case q.GetLarg() != nil:
		out = p.setOperation(l, q)
	case len(q.GetValuesLists()) > 0:
		out = p.values(l, q.GetValuesLists())
	default:
		out = p.simpleSelect(l, q)
	}
	if q.GetLarg() != nil || len(q.GetValuesLists()) > 0 {
		l.add(sourceOf(out.item))
		p.detached(func() { p.keys(l, out.item, q.GetSortClause()) })
	}
	limit := p.expression(l, q.GetLimitCount())
	p.expression(l, q.GetLimitOffset())
	if p.effects == effects && q.GetLarg() == nil {
		p.endAtLastRow(l, q, out.item, limit)
	}

	distinctOn := len(q.GetDistinctClause()) > 0 && q.GetDistinctClause()[0].GetNode() != nil
	if q.GetLimitCount() != nil || q.GetLimitOffset() != nil || distinctOn || l.windowed || p.effects != effects {
		// A row that is filtered out later still counts here.
		out.item, out.facts = out.derived(map[*variable]*variable{}), nil
	}
	if p.effects != effects {
		p.open = p.open[:mark]
	}
	return out
}

func (p *planner) simpleSelect(l *level, q *pg_query.SelectStmt) source {
	mark, before := len(p.open), p.startPicking()
	sources, facts := p.fromList(l, q.GetFromClause())
	facts = p.confineIfPure(mark, allOf(facts, p.predicate(l, q.GetWhereClause(), true)), before.effects)
	settleLocks := p.lockRows(l, q, before)

	outputMark := len(p.open)
	out := source{item: p.targets(l, q.GetTargetList()), facts: facts}
	if len(sources) == 1 {
		out.through, out.base = sources[0].through, sources[0].base
	}
	if len(q.GetDistinctClause()) > 0 {
		p.useAll(out.item)
	}
	p.keys(l, out.item, slices.Concat(q.GetDistinctClause(), q.GetGroupClause(), q.GetSortClause()))
	p.expressions(l, q.GetWindowClause())
	p.expression(l, q.GetHavingClause())
	settleLocks(out.item)

	// Such groups have a row even if no row falls in them, and nulls for keys.
	groups := q.GetGroupClause()
	if slices.ContainsFunc(groups, func(n *node) bool { return n.GetGroupingSet() != nil }) ||
		len(groups) == 0 && (l.aggregated || q.GetHavingClause() != nil) {
		out.item, out.facts = out.renewed(map[*variable]*variable{}), nil
	} else {
		p.confine(outputMark, facts)
	}
	return out
}

// targets walks a select list or a RETURNING list.
func (p *planner) targets(l *level, list []*node) *item {
	out := new(item)
	for _, n := range list {
		target := n.GetResTarget()
		value := target.GetVal()
		var c column
		switch ref := value.GetColumnRef(); {
		case isStar(value) && ref != nil:
			p.star(l, names(ref.GetFields()), out)
			continue
		case isStar(value):
			p.expression(l, value)
			out.ragged = true
			continue
		case ref != nil:
			c = p.reference(l, ref)
		default:
			c = column{name: outputName(value), term: p.expression(l, value)}
		}
		c.name = cmp.Or(target.GetName(), c.name)
		out.columns = append(out.columns, c)
	}
	return out
}

// isStar reports whether an expression in a list expands to many.
func isStar(n *node) bool {
	parts := n.GetColumnRef().GetFields()
	if parts == nil {
		parts = n.GetAIndirection().GetIndirection()
	}
	return len(parts) > 0 && parts[len(parts)-1].GetAStar() != nil
}

func (p *planner) star(l *level, parts []string, out *item) {
	items := l.visible
	if qualifier := parts[:len(parts)-1]; len(qualifier) > 0 {
		it, _ := l.table(qualifier)
		if it == nil || p.isVariable(qualifier[0]) {
			p.variableField(l, qualifier, "")
			out.ragged = true
			return
		}
		items = []*item{it}
	}
	for _, it := range items {
		out.columns = append(out.columns, it.columns...)
		out.ragged = out.ragged || it.ragged
	}
}

// keys walks the items of ORDER BY, GROUP BY or DISTINCT ON, which may name or
// number the result's columns.
func (p *planner) keys(l *level, out *item, list []*node) {
	for _, n := range list {
		if sort := n.GetSortBy(); sort != nil {
			p.sortOperator(sort)
			n = sort.GetNode()
		}
		fields := n.GetColumnRef().GetFields()
		switch {
		case n.GetGroupingSet() != nil:
			p.keys(l, out, n.GetGroupingSet().GetContent())
		case n.GetRowExpr() != nil:
			p.keys(l, out, n.GetRowExpr().GetArgs())
		case n.GetAConst() != nil:
			p.useAll(out) // the number differs between the statements that share the plan
		case len(fields) == 1 && (out.find(names(fields)[0]) != nil || out.uncertain()):
			name := names(fields)[0]
			if c := out.find(name); c != nil {
				p.use(c)
			}
			// The name may mean an input instead, but need not.
			c := p.unqualified(&level{outer: l, visible: []*item{{ragged: true}}}, name)
			p.use(&c)
		default:
			p.expression(l, n)
		}
	}
}

func (p *planner) values(l *level, rows []*node) source {
	for _, row := range rows {
		p.expressions(l, row.GetList().GetItems())
	}
	first := rows[0].GetList().GetItems()
	return source{item: &item{columns: make([]column, len(first)), ragged: slices.ContainsFunc(first, isStar)}}
}

// setOperation lets a condition on the result confine both sides.
func (p *planner) setOperation(l *level, q *pg_query.SelectStmt) source {
	mark := len(p.open)
	left := p.query(l, q.GetLarg())
	rightMark := len(p.open)
	right := p.query(l, q.GetRarg())
	p.useAll(left.item)
	p.useAll(right.item)

	out := &item{ragged: left.ragged, columns: make([]column, len(left.columns))}
	aligned := !left.ragged && !right.ragged && len(left.columns) == len(right.columns)
	var leftLinks, rightLinks []*fact
	for i, c := range left.columns {
		out.columns[i].name = c.name
		if aligned && c.term.sameType(right.columns[i].term) {
			v := &variable{typ: c.term.typ}
			out.columns[i].term = term{variable: v, typ: v.typ}
			leftLinks = append(leftLinks, same(v, c.term.variable))
			rightLinks = append(rightLinks, same(v, right.columns[i].term.variable))
		}
	}
	p.confine(rightMark, allOf(rightLinks...))
	p.confineBetween(mark, rightMark, allOf(leftLinks...))
	return source{item: out}
}

// cte is a query of a WITH clause.
type cte struct {
	*pg_query.CommonTableExpr
	// level and frame are those of its definition.
	level *level
	frame *frame
	// shared is its result once it has been walked for all its references.
	shared *item
}

func (l *level) cte(name string) *cte {
	for ; l != nil; l = l.outer {
		for _, c := range l.ctes {
			if c.GetCtename() == name {
				return c
			}
		}
	}
	return nil
}

func (p *planner) with(l *level, clause *pg_query.WithClause) {
	for _, n := range clause.GetCtes() {
		earlier := &level{outer: l.outer, ctes: slices.Clip(l.ctes)}
		l.ctes = append(l.ctes, &cte{CommonTableExpr: n.GetCommonTableExpr(), level: earlier, frame: p.frame})
	}
	if clause.GetRecursive() {
		for _, c := range l.ctes {
			c.level.ctes = l.ctes
		}
	}
	for _, c := range l.ctes {
		// A write runs whether or not anything refers to it.
		if clause.GetRecursive() || c.GetCtequery().GetSelectStmt() == nil {
			p.share(c)
		}
	}
}

// share walks a CTE once for all its references.
func (p *planner) share(c *cte) {
	if c.shared != nil {
		return
	}
	c.shared = &item{ragged: true} // as it sees itself
	p.detached(func() {
		p.within(c.frame, func() {
			result := p.rows(c.level, c.GetCtequery(), false)
			p.useAll(result)
			c.shared = &item{ragged: result.ragged || c.GetSearchClause() != nil || c.GetCycleClause() != nil}
			for _, resultColumn := range result.columns {
				c.shared.columns = append(c.shared.columns, column{name: resultColumn.name})
			}
			p.expression(c.level, c.GetCycleClause().GetCycleMarkValue())
			p.expression(c.level, c.GetCycleClause().GetCycleMarkDefault())
		})
	})
}

func (p *planner) cteSource(c *cte) source {
	s := opaqueSource("")
	if c.shared == nil && p.repeats < maxRepeats && p.nesting < maxNesting/2 {
		p.repeats++
		p.within(c.frame, func() { s = p.subquery(c.level, c.GetCtequery()) })
	} else {
		p.share(c)
		s.item = c.shared
	}
	out := sourceOf(p.aliased(s.item, c.GetCtename(), c.GetAliascolnames()))
	out.facts = s.facts
	return out
}

package planner

import (
	"slices"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// target is what an INSERT, UPDATE, DELETE or MERGE names.
type target struct {
	source
	// table is where the rows land. It is nil if they land in no shared table,
	// or if rules or triggers on a view take them.
	table *catalog.Relation
	only  bool
	// counted is set if the statement's row count is that of the rows it writes there.
	counted bool
	// viewDefaults is set if a view may supply the values that are left out.
	viewDefaults bool
	// scanned are the scans that reading it takes, base among them.
	scanned []*scan
}

// target opens the relation that a statement writes, and records the work of
// the views and rules on the way to its table.
func (p *planner) target(v *rangeVar, events catalog.Events, counted bool) *target {
	t := &target{source: opaqueSource(v.GetRelname()), only: !v.GetInh()}
	r, temporary := p.relation(v.GetSchemaname(), v.GetRelname())
	p.effects++
	switch {
	case temporary:
		p.result.Traits |= stmt.LocalEffects
	case r != nil && r.System:
		p.result.Traits |= stmt.ChangesSchema | stmt.ChangesScope
		p.widen(systemTableWrite)
	case r != nil:
		first, effects := len(p.scans), p.effects
		p.detached(func() { t.source = p.read(r) })
		t.scanned = slices.Clone(p.scans[first:])
		for _, s := range t.scanned {
			// CHECK OPTION and RETURNING run a view's subqueries on rows that it does not show.
			// A view's condition or a policy may have effects on rows that the statement leaves out.
			s.whole = s.whole || s != t.base || p.effects != effects
		}
		if t.base != nil {
			p.open = append(p.open, t.base)
		}
		t.counted = counted
		p.descend(t, events)
	}
	t.source = p.named(t.source, v.GetAlias())
	return t
}

func (p *planner) descend(t *target, events catalog.Events) {
	replaced := false
	for _, r := range t.through {
		for _, rule := range r.Rules {
			if rule.Enabled && rule.Events.Has(events) {
				p.rule(r, rule)
				p.exposeRows(t, true)
				replaced = replaced || rule.Instead
			}
		}
		if r.Kind != catalog.View {
			if t.table = r; r.System {
				p.widen(systemTableWrite)
			}
			return
		}
		t.only = false
		t.viewDefaults = t.viewDefaults || slices.ContainsFunc(r.Columns, func(c *catalog.Column) bool { return c.Default != "" })
		instead := p.viewTriggers(r, events)
		if instead != 0 || t.viewDefaults {
			// The server drops the condition of a security barrier above such a view.
			p.exposeRows(t, r != t.through[0])
		}
		if events &^= instead; events == 0 {
			return
		}
	}
	if !replaced {
		p.widen(viewNotWritable)
	}
}

// exposeRows is for a rule or a trigger on the way down, which sees columns that
// the views above it hide, and perhaps any row.
func (p *planner) exposeRows(t *target, anyRow bool) {
	p.useWhole(t.item)
	for _, s := range t.scanned {
		s.columns, s.whole = conflict.AllColumns, s.whole || anyRow
		p.valuesOf(s.relation.RowType)
	}
	p.allDefaults(t)
	t.counted = false
}

func (t *target) columnNames() []string {
	list := make([]string, len(t.columns))
	for i, c := range t.columns {
		list[i] = c.name
	}
	return list
}

// stored returns the table's column that a name of the target stands for, or nil.
func (p *planner) stored(t *target, name string) *catalog.Column {
	if t.table == nil {
		return nil
	}
	c := t.find(name)
	if c == nil {
		p.notFound()
		return nil
	}
	if len(c.origins) != 1 || c.origins[0].scan != t.base {
		return nil // a view computes it, so the server refuses a value for it
	}
	return c.origins[0].column
}

// unread takes the target's scan out of the plan, for a statement that reads no old rows.
func (p *planner) unread(t *target) {
	p.scans = slices.DeleteFunc(p.scans, func(s *scan) bool { return s == t.base })
}

// returningList walks RETURNING. Its rows are not those that the scans' facts describe.
func (p *planner) returningList(l *level, list []*node) (out *item) {
	renamed := map[*variable]*variable{}
	after := &level{outer: l.outer, ctes: l.ctes}
	for _, it := range l.tables {
		after.tables = append(after.tables, it.renewed(renamed))
	}
	if p.Catalog.ServerVersion() >= 180000 {
		// These hide the variables and rule rows of the same names.
		for _, name := range []string{"old", "new"} {
			if it, _ := after.table([]string{name}); it == nil {
				after.tables = append(after.tables, p.aliased(after.tables[0].renewed(map[*variable]*variable{}), name, nil))
			}
		}
	}
	for _, it := range l.visible {
		after.visible = append(after.visible, it.renewed(renamed))
	}
	p.detached(func() { out = p.targets(after, list) })
	p.useAll(out)
	return out
}

// matching walks the FROM and WHERE of an UPDATE or a DELETE.
func (p *planner) matching(l *level, t *target, mark int, from []*node, where *node) *fact {
	l.add(t.source)
	before := p.startPicking()
	_, facts := p.fromList(l, from)
	facts = p.confineIfPure(mark, allOf(t.facts, facts, p.predicate(l, where, true)), before.effects)
	p.lockTarget(t, before, facts)
	return facts
}

func (p *planner) oldRows(t *target) *template.Cond {
	if t.base == nil {
		return nil
	}
	return p.rowsOf(t.base)
}

func (p *planner) update(outer *level, u *pg_query.UpdateStmt, counted bool) *item {
	l := &level{outer: outer}
	p.with(l, u.GetWithClause())
	mark := len(p.open)
	t := p.target(u.GetRelation(), catalog.OnUpdate, counted)
	facts := p.matching(l, t, mark, u.GetFromClause(), u.GetWhereClause())
	setMark := len(p.open)
	var c *change
	p.rechecking(func() { c = p.assignments(l, t, u.GetTargetList(), nil) })
	p.confine(setMark, facts)
	c.before = p.oldRows(t)
	c.ask = p.asking(t, len(u.GetReturningList()) > 0)
	p.write(t, c)
	p.noteCounted(t)
	return p.returningList(l, u.GetReturningList())
}

func (p *planner) delete(outer *level, d *pg_query.DeleteStmt, counted bool) *item {
	l := &level{outer: outer}
	p.with(l, d.GetWithClause())
	mark := len(p.open)
	t := p.target(d.GetRelation(), catalog.OnDelete, counted)
	p.matching(l, t, mark, d.GetUsingClause(), d.GetWhereClause())
	p.write(t, &change{event: catalog.OnDelete, before: p.oldRows(t), ask: p.asking(t, len(d.GetReturningList()) > 0)})
	p.noteCounted(t)
	return p.returningList(l, d.GetReturningList())
}

func (p *planner) noteCounted(t *target) {
	if t.counted && t.table != nil {
		p.result.Counted = t.table.Table
	}
}

// assignments walks a SET list. keeps, if not nil, tells the assignments that
// leave a column's value as it is.
func (p *planner) assignments(l *level, t *target, list []*node, keeps func(*catalog.Column, term) bool) *change {
	c := &change{event: catalog.OnUpdate}
	var values []*template.Cond
	var row []term
	for _, n := range list {
		set := n.GetResTarget()
		var value term
		source := set.GetVal()
		if multiple := source.GetMultiAssignRef(); multiple == nil {
			value = p.expression(l, source)
		} else {
			i, fields := int(multiple.GetColno())-1, multiple.GetSource().GetRowExpr().GetArgs()
			if i == 0 {
				row = p.operands(l, multiple.GetSource())
			}
			if len(row) == int(multiple.GetNcolumns()) && len(fields) == len(row) {
				source, value = fields[i], row[i]
			}
		}
		p.indirection(l, set.GetIndirection())
		column := p.stored(t, set.GetName())
		if column == nil {
			continue
		}
		c.assigned |= column.Number.Set()
		p.valuesOf(column.DeclaredType)
		if source.GetSetToDefault() != nil || source.GetMultiAssignRef() != nil {
			// Through a view, DEFAULT is the view's, and not the table's.
			if byDefault := p.defaultOf(t, column); source.GetSetToDefault() != nil && t.through[0] == t.table {
				value = byDefault
			}
		}
		switch {
		case len(set.GetIndirection()) > 0:
			p.use(t.find(set.GetName()))
		case keeps != nil && keeps(column, value):
			continue
		default:
			values = append(values, p.assigned(column, value), p.assignedTokens(t.table, column, value))
		}
		c.altered |= column.Number.Set()
	}
	c.values = template.AllOf(values...)
	return c
}

// assigned returns what a column holds once it is given a constant.
func (p *planner) assigned(c *catalog.Column, value term) *template.Cond {
	t := p.typeOf(c)
	value.infer(t, false)
	switch {
	case value.value == nil || !t.Bounded():
		return nil
	case value.value == nullValue:
		return &template.Cond{Op: template.IsNull, Column: c.Number}
	}
	return &template.Cond{Op: template.Assigned, Column: c.Number, Type: t, Values: []*template.Value{value.value}}
}

func (p *planner) merge(outer *level, m *pg_query.MergeStmt, counted bool) {
	l := &level{outer: outer}
	p.with(l, m.GetWithClause())
	p.result.Traits, p.opaqueRecheck = p.result.Traits|stmt.Rechecks, true
	var events catalog.Events
	for _, n := range m.GetMergeWhenClauses() {
		events |= mergeEvents[n.GetMergeWhenClause().GetCommandType()]
	}
	mark := len(p.open)
	t := p.target(m.GetRelation(), events, counted)
	effects := p.effects
	var from source
	p.detached(func() {
		first := len(p.open)
		from = p.from(l, m.GetSourceRelation())
		p.confineIfPure(first, nil, effects)
	})
	unmatched := &level{outer: outer, ctes: l.ctes}
	unmatched.add(from)
	l.add(from)
	l.add(t.source)
	p.confineIfPure(mark, allOf(from.facts, t.facts, p.predicate(l, m.GetJoinCondition(), true)), effects)

	for _, n := range m.GetMergeWhenClauses() {
		when := n.GetMergeWhenClause()
		if !when.GetMatched() {
			p.expression(unmatched, when.GetCondition())
		} else {
			p.expression(l, when.GetCondition())
		}
		switch mergeEvents[when.GetCommandType()] {
		case catalog.OnUpdate:
			c := p.assignments(l, t, when.GetTargetList(), nil)
			c.before = p.oldRows(t)
			p.write(t, c)
		case catalog.OnDelete:
			p.write(t, &change{event: catalog.OnDelete, before: p.oldRows(t)})
		case catalog.OnInsert:
			listed := p.insertColumns(unmatched, t, when.GetTargetList())
			rows := [][]term{p.valuesRow(unmatched, t, listed, when.GetValues())}
			p.write(t, p.insertion(t, listed, rows, from.facts, when.GetOverride() == pg_query.OverridingKind_OVERRIDING_USER_VALUE))
		default:
		}
	}
}

var mergeEvents = map[pg_query.CmdType]catalog.Events{
	pg_query.CmdType_CMD_INSERT: catalog.OnInsert,
	pg_query.CmdType_CMD_UPDATE: catalog.OnUpdate,
	pg_query.CmdType_CMD_DELETE: catalog.OnDelete,
}

// writeAnyhow records a write of which only the kind is known.
func (p *planner) writeAnyhow(t *target, event catalog.Events) {
	p.useWhole(t.item)
	p.allDefaults(t)
	if t.table != nil {
		for _, c := range t.table.Columns {
			p.valuesOf(c.DeclaredType)
		}
	}
	p.write(t, &change{event: event, assigned: conflict.AllColumns, altered: conflict.AllColumns})
}

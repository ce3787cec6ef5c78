package planner

import (
	"slices"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// change is one kind of write to the rows of one table.
type change struct {
	event catalog.Events
	// before holds for the rows that are updated or deleted.
	before *template.Cond
	// values holds for what the statement puts in the columns that it sets.
	values *template.Cond
	// assigned are the columns that an UPDATE sets, and altered those of them
	// that may come to compare differently.
	assigned, altered conflict.Columns
	// newness says how new the values of an INSERT are.
	newness map[conflict.Column]newness
	// copies has the columns that an INSERT ... SELECT fills with a value unchanged.
	copies map[conflict.Column]*variable
	// speculative marks an INSERT that also checks rows which it does not return.
	speculative bool
	// stepsRound marks DO NOTHING, which does not lock such a row.
	stepsRound bool
	// returnsAll marks one that returns them all, with their keys unchanged.
	returnsAll bool
	// isOneRow marks an INSERT of one row of VALUES.
	isOneRow bool
	// arbiters are the columns by which it may find a row in conflict.
	arbiters conflict.Columns
	// cause is the foreign key whose action this is, if it need not be checked again.
	cause uint32
	// ask, if not nil, lets the change add a hidden RETURNING list.
	ask *asking

	// The rest is set by apply.

	table *catalog.Relation
	// members are the table and the partitions or children that the write may reach.
	members []*catalog.Relation
	// after holds for the new rows, and returned for those that were written.
	after, returned *template.Cond
	// moves marks an UPDATE that may move rows between partitions.
	moves bool
	// counted is set if it changed no row when the statement counts none.
	counted bool
	// drawnKeys are the columns of the unique keys that hold a drawn value.
	drawnKeys conflict.Columns
	// reveals are the columns of the old rows that the hidden work depends on.
	reveals conflict.Columns
}

// oldRows holds for the rows that were changed, as they were.
func (c *change) oldRows() *template.Cond {
	return both(c.before, c.returned.Without(c.altered))
}

// newRows holds for the rows that were changed, as they are now.
func (c *change) newRows() *template.Cond { return both(c.after, c.returned) }

// both is a conjunction that keeps the identity of a, so that it is evaluated once.
func both(a, b *template.Cond) *template.Cond {
	if b == nil {
		return a
	}
	return template.AllOf(a, b)
}

// write records a statement's change to its target.
func (p *planner) write(t *target, c *change) {
	if t.table != nil {
		p.detached(func() { p.apply(t.table, t.only, t.counted, c) })
		if t.base.columns |= c.reveals; !c.counted {
			t.base.seal = nil
		}
	}
}

// apply records a change and all that it sets off. counted says that it changed
// no row if the statement counts none.
func (p *planner) apply(table *catalog.Relation, only, counted bool, c *change) {
	c.table, c.members, c.before = table, []*catalog.Relation{table}, c.before.ForWrite()
	if table.Kind == catalog.PartitionedTable || !only && c.event != catalog.OnInsert {
		c.members = append(c.members, table.Descendants()...)
	}
	if slices.ContainsFunc(c.members, func(r *catalog.Relation) bool { return r.Kind == catalog.ForeignTable }) {
		p.result.Traits |= stmt.Unrepeatable
		c.ask, counted = nil, false
	}
	if p.Scope.TemporaryChild && table.Kind != catalog.PartitionedTable && !only && c.event != catalog.OnInsert {
		p.widen(temporaryObject) // the catalog knows nothing of that child's triggers
	}
	p.settleNewRows(c)
	if c.mayVanish() {
		c.ask, counted = nil, false
	}
	if c.ask != nil {
		c.returned = p.hiddenReturning(c)
	}
	c.counted = counted
	p.statementTriggers(c.members[:1], c.event)
	p.rowTriggers(c, catalog.Before)

	outer := p.needsRows
	defer func() { p.needsRows = outer }()
	if c.event == catalog.OnInsert {
		// A row that is checked may yet be left out.
		p.checkRows(c)
		p.probeIndexes(c)
	}
	p.needsRows = outer || counted
	p.recordWrite(c)
	if c.event == catalog.OnUpdate {
		p.rechecking(func() { p.checkRows(c) })
		p.probeIndexes(c)
	}
	p.foreignKeys(c)
	p.rowTriggers(c, catalog.After)
}

// settleNewRows works out the new rows from what the statement, BEFORE triggers
// and generated columns put in them.
func (p *planner) settleNewRows(c *change) {
	if c.event == catalog.OnDelete {
		return
	}
	overwritten := p.setByTriggers(c, c.event)
	if c.event == catalog.OnUpdate && (c.altered|overwritten)&p.partitionKeys(c.members) != 0 {
		// The new partition checks the whole row again.
		c.moves, c.reveals = true, conflict.AllColumns
		overwritten |= p.setByTriggers(c, catalog.OnInsert)
	}
	recomputes := c.event == catalog.OnInsert || c.moves || c.firesBefore(c.event)
	for _, member := range c.members {
		for _, column := range member.Columns {
			if column.Generated == "" {
				continue
			}
			inputs := p.columnsOf(member, column.Generated)
			if recomputes || (inputs|column.Number.Set())&(c.assigned|overwritten) != 0 {
				overwritten |= column.Number.Set()
				c.reveals |= inputs
				p.valuesOf(column.DeclaredType)
			}
		}
	}
	for column := range c.newness {
		if column.Set()&overwritten != 0 {
			delete(c.newness, column)
		}
	}
	c.assigned |= overwritten
	c.altered |= overwritten
	c.after = c.values.Without(overwritten)
	if c.event == catalog.OnUpdate {
		c.after = both(c.before.Without(c.altered), c.after)
	}
}

func (p *planner) partitionKeys(tables []*catalog.Relation) (columns conflict.Columns) {
	for _, r := range tables {
		columns |= p.keyColumns(r, r.PartitionKey)
	}
	return columns
}

func (p *planner) recordWrite(c *change) {
	switch c.event {
	case catalog.OnInsert:
		p.access(template.Write, c.table, c.insertedColumns(), c.newRows()).Manner = conflict.Inserts
	case catalog.OnDelete:
		p.access(template.Write, c.table, conflict.AllColumns, c.oldRows()).Manner = conflict.Deletes
	default:
		columns, rows := c.assigned, c.oldRows()
		if c.moves {
			columns = conflict.AllColumns // to a reader of one partition, rows come and go
		}
		if c.before.Filtered()&c.altered != 0 {
			rows = template.AnyOf(rows, c.newRows())
		}
		p.access(template.Write, c.table, columns, rows)
	}
}

// checkRows records the checks and index expressions that run on new rows.
// Whether they fail tells of the columns that they use.
func (p *planner) checkRows(c *change) {
	c.reveals |= p.partitionKeys(slices.Concat(c.members, c.table.Ancestors()))
	for _, member := range c.members {
		for _, check := range member.Checks {
			c.reveals |= p.columnsOf(member, check.Expression)
		}
		for _, index := range member.Indexes {
			p.indexColumns(member, index)
		}
	}
}

// readUndoneRows counts the rows that a statement updates as read whole, if an
// exception handler may undo the update. It may have seen their other columns by
// then, and holds no lock on them afterwards.
func (p *planner) readUndoneRows() {
	if !p.result.Traits.Has(stmt.CatchesErrors) {
		return
	}
	for _, a := range p.result.Accesses {
		if a.Mode == template.Write && a.Columns&conflict.Existence == 0 {
			a.Mode, a.Columns = template.Read, conflict.AllColumns
			p.result.Accesses = append(p.result.Accesses, a)
		}
	}
}

package planner

import (
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// isRowEditor reports whether f is a compiled trigger function that only looks
// at its row.
func isRowEditor(f *catalog.Function) bool {
	if catalog.IsBuiltin(f.OID) {
		return f.Name == "suppress_redundant_updates_trigger" || strings.HasPrefix(f.Name, "tsvector_update_trigger")
	}
	return f.Extension == "moddatetime"
}

// fires reports whether a change may fire a row trigger of r on an event.
func (c *change) fires(r *catalog.Relation, t *catalog.Trigger, event catalog.Events) bool {
	if !t.Enabled || !t.ForEachRow || !t.Events.Has(event) {
		return false
	}
	return event != catalog.OnUpdate || len(t.UpdateOf) == 0 || slices.ContainsFunc(t.UpdateOf, func(name string) bool {
		column := r.Column(name)
		return column == nil || column.Generated != "" || column.Number.Set()&c.assigned != 0
	})
}

// mayVanish reports whether a row may leave one partition and be turned away by
// a trigger of the next. It is then neither counted nor returned.
func (c *change) mayVanish() bool { return c.moves && c.firesBefore(catalog.OnInsert) }

func (c *change) firesBefore(event catalog.Events) bool {
	return slices.ContainsFunc(c.members, func(r *catalog.Relation) bool {
		return slices.ContainsFunc(r.Triggers, func(t *catalog.Trigger) bool {
			// UPDATE OF keeps a trigger from firing, but not the server from preparing for it.
			return t.Timing == catalog.Before && t.ForEachRow && t.Events.Has(event)
		})
	})
}

// isGenerated reports whether any member generates the column of that name.
func (c *change) isGenerated(name string) bool {
	return slices.ContainsFunc(c.members, func(r *catalog.Relation) bool {
		column := r.Column(name)
		return column != nil && column.Generated != ""
	})
}

// setByTriggers returns the columns that BEFORE triggers may set.
func (p *planner) setByTriggers(c *change, event catalog.Events) (columns conflict.Columns) {
	for _, member := range c.members {
		for _, t := range member.Triggers {
			if t.Timing == catalog.Before && c.fires(member, t, event) {
				columns |= p.setBy(member, t)
			}
		}
	}
	return columns
}

func (p *planner) setBy(r *catalog.Relation, t *catalog.Trigger) (columns conflict.Columns) {
	f := p.Catalog.Function(t.Function)
	if f == nil {
		return conflict.AllColumns
	}
	var sets func(*catalog.Column) bool
	switch body := p.bodyOf(f); {
	case isRowEditor(f) && f.Extension == "":
		const tsvectorOID = 3614
		sets = func(c *catalog.Column) bool { return c.Type == tsvectorOID }
	case isRowEditor(f):
		sets = func(c *catalog.Column) bool { return c.Type == pgtype.TimestampOID || c.Type == pgtype.TimestamptzOID }
	case body.ReplacesNew:
		return conflict.AllColumns &^ conflict.Existence
	default:
		sets = func(c *catalog.Column) bool { return slices.Contains(body.AssignsNew, c.Name) }
	}
	for _, c := range r.Columns {
		if sets(c) {
			columns |= c.Number.Set()
			p.valuesOf(c.DeclaredType)
		}
	}
	return columns
}

// rowTriggers walks the row triggers that a change fires at one time.
func (p *planner) rowTriggers(c *change, timing catalog.Timing) {
	events := []catalog.Events{c.event}
	if c.moves {
		events = append(events, catalog.OnDelete, catalog.OnInsert)
	}
	type firing struct {
		function           uint32
		oldTable, newTable string
		deferrable         bool
		identity           string
	}
	for _, event := range events {
		seen := map[firing]bool{}
		for _, member := range c.members {
			for _, t := range member.Triggers {
				if t.Timing != timing || !c.fires(member, t, event) {
					continue
				}
				p.storedExpression(t.When, "new", "old")
				c.reveals = conflict.AllColumns
				id := firing{t.Function, t.OldTable, t.NewTable, t.Deferrable, p.identity(member, t)}
				switch {
				case id.identity != "" && member.Kind == catalog.PartitionedTable: // its partitions' copies fire
				case seen[id]:
				case t.Deferrable:
					p.result.Traits |= stmt.Defers
					p.underAnyPath(func() { p.rowTrigger(c, member, t, event) })
				default:
					p.rowTrigger(c, member, t, event)
				}
				seen[id] = true
			}
		}
	}
	// Transition tables show whole rows to statement triggers too.
	if slices.ContainsFunc(c.table.Triggers, func(t *catalog.Trigger) bool { return t.OldTable != "" || t.NewTable != "" }) {
		c.reveals = conflict.AllColumns
	}
}

// rowTrigger walks a trigger with what is known of the rows that fire it.
func (p *planner) rowTrigger(c *change, member *catalog.Relation, t *catalog.Trigger, event catalog.Events) {
	f := p.Catalog.Function(t.Function)
	if f == nil {
		p.notFound()
		return
	}
	p.valuesOf(c.table.RowType)
	oldRows, newRows := c.oldRows(), c.newRows()
	if t.Timing == catalog.Before {
		oldRows, newRows = c.before, c.after // it also sees the rows that it skips
	}
	body, inner := p.bodyOf(f), p.triggerFrame(f, member, t)
	inner.rows = map[string]*item{}
	var given []*fact
	bind := func(name string, rows *template.Cond, absent bool, assigned []string) {
		s, it := p.newScan(c.table)
		// A generated column may be NULL in a trigger's rows, whatever the table holds.
		it.columns = slices.DeleteFunc(it.columns, func(field column) bool { return slices.Contains(assigned, field.name) || c.isGenerated(field.name) })
		inner.rows[name] = it
		if !absent {
			given = append(given, &fact{kind: membership, scan: s, cond: rows})
			return
		}
		for _, column := range it.columns {
			given = append(given, column.term.is(template.IsNull))
		}
	}
	if !body.ReplacesNew {
		bind("new", newRows, event == catalog.OnDelete, body.AssignsNew)
	}
	if !body.AssignsOld {
		bind("old", oldRows, event == catalog.OnInsert, nil)
	}
	precise := p.repeat(task{kind: "trigger", oid: f.OID}, func() {
		outer := p.given
		p.given = allOf(given...)
		p.run(f, body, inner)
		p.given = outer
	})
	if !precise {
		p.trigger(member, t)
	}
}

// identity tells apart the triggers of a function whose statements may depend on which fires it.
func (p *planner) identity(r *catalog.Relation, t *catalog.Trigger) string {
	if f := p.Catalog.Function(t.Function); f == nil || len(p.bodyOf(f).Dynamic) == 0 {
		return ""
	}
	return fmt.Sprint(r.OID, " ", t.Name)
}

// trigger walks a trigger's function for any rows.
func (p *planner) trigger(r *catalog.Relation, t *catalog.Trigger) {
	p.storedExpression(t.When, "new", "old")
	f := p.Catalog.Function(t.Function)
	if f == nil {
		p.notFound()
		return
	}
	p.do(task{kind: "trigger", oid: f.OID, text: t.OldTable + "\x00" + t.NewTable + "\x00" + p.identity(r, t)}, func() {
		p.run(f, p.bodyOf(f), p.triggerFrame(f, r, t))
	})
}

func (p *planner) triggerFrame(f *catalog.Function, r *catalog.Relation, t *catalog.Trigger) *frame {
	inner := p.routineFrame(f)
	inner.transitions, inner.trigger, inner.triggerTable = []string{t.OldTable, t.NewTable}, t, r
	return inner
}

func (p *planner) statementTriggers(tables []*catalog.Relation, event catalog.Events) {
	for _, r := range tables {
		for _, t := range r.Triggers {
			if t.Enabled && !t.ForEachRow && t.Events.Has(event) {
				p.trigger(r, t)
			}
		}
	}
}

// viewTriggers walks the triggers of a view, and returns the events that they take over.
func (p *planner) viewTriggers(view *catalog.Relation, events catalog.Events) (instead catalog.Events) {
	for _, t := range view.Triggers {
		if t.Events.Has(events) {
			p.trigger(view, t)
			if t.Timing == catalog.InsteadOf {
				instead |= t.Events & events
			}
		}
	}
	return instead
}

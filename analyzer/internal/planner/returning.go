package planner

import (
	"strings"
	"unicode/utf8"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
)

// maxReturnedColumns bounds what a hidden RETURNING list adds to each row.
const maxReturnedColumns = 16

// asking says how to write a hidden RETURNING list.
type asking struct {
	qualifier string
	// continues is set if the statement has a list of its own.
	continues bool
}

// asking returns nil unless a hidden RETURNING list leaves the statement's
// meaning as it is. Under row security, one would hide or refuse rows.
func (p *planner) asking(t *target, hasList bool) *asking {
	if !t.counted || !p.frame.own || t.table == nil || t.through[0] != t.table || len(t.table.Rules) > 0 ||
		p.Catalog.Role != p.Scope.Role || p.Catalog.Privileges(t.table).RowSecurity || !p.canSpell(t.name) {
		return nil
	}
	return &asking{qualifier: t.name, continues: hasList}
}

// canSpell reports whether a name reads the same in the session's encoding.
func (p *planner) canSpell(name string) bool {
	return !p.Scope.ForeignEncoding || utf8.RuneCountInString(name) == len(name)
}

// hiddenReturning asks for the columns that would sharpen a change, and returns
// the condition that they give.
func (p *planner) hiddenReturning(c *change) *template.Cond {
	indexed, keys := keyedColumns(c.table)
	wanted := indexed | p.Filtered(c.table.Table)
	if c.event != catalog.OnUpdate {
		wanted |= keys
	}
	privileges := p.Catalog.Privileges(c.table)
	var fields []*template.Cond
	var list []string
	for _, column := range c.table.Columns {
		set, t := column.Number.Set(), p.typeOf(column)
		var useful bool
		switch {
		case c.event == catalog.OnInsert:
			// Of several proposed rows, some may be turned away.
			useful = wanted&set != 0 && !c.after.Pins(column.Number) || keys&set != 0 && c.stepsRound && !c.isOneRow
		case c.altered&set == 0:
			useful = wanted&set != 0 && !c.before.Pins(column.Number)
		default:
			// A new value is of use to a probe, or where the old one is known too.
			useful = (keys&set != 0 || wanted&set != 0 && c.before.Pins(column.Number)) && !c.after.Pins(column.Number)
		}
		if !useful || !t.Bounded() || column.Virtual || !privileges.CanSelect(column.Name) ||
			!p.canSpell(column.Name) || len(fields) == maxReturnedColumns {
			continue
		}
		fields = append(fields, &template.Cond{Op: template.Field, Column: column.Number, Type: t, Index: int32(len(fields))})
		list = append(list, quote(c.ask.qualifier)+"."+quote(column.Name))
		p.result.ReturningTypes = append(p.result.ReturningTypes, column.Type)
	}
	if len(fields) == 0 {
		return nil
	}
	lead := " RETURNING "
	if c.ask.continues {
		lead = ", "
	}
	p.result.Returning, p.result.Width = lead+strings.Join(list, ", "), len(fields)
	return template.ReturnedRows(fields)
}

// keyedColumns returns the columns that a table indexes, and those in its unique and foreign keys.
func keyedColumns(r *catalog.Relation) (indexed, keys conflict.Columns) {
	for _, index := range r.Indexes {
		for _, part := range index.Keys {
			c := r.Column(part.Column)
			switch {
			case c == nil:
			case index.Unique || index.Exclusion:
				keys |= c.Number.Set()
				indexed |= c.Number.Set()
			case index.Method == "btree" || index.Method == "hash":
				indexed |= c.Number.Set()
			}
		}
	}
	for _, key := range r.ForeignKeys {
		keys |= setOf(key.FromColumns)
	}
	return indexed, keys
}

func quote(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

package planner

import (
	"strings"
	"unicode/utf8"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgvalue"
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
	wanted, _ := p.Filtered(c.table.Table)
	if wanted |= indexed; c.event != catalog.OnUpdate {
		wanted |= keys
	}
	privileges, wantedTokens := p.Catalog.Privileges(c.table), p.wantedTokens(c.table)
	var fields []*template.Cond
	var list []string
	for _, column := range c.table.Columns {
		if column.Virtual || !privileges.CanSelect(column.Name) || !p.canSpell(column.Name) || len(list) == maxReturnedColumns {
			continue
		}
		before, field := len(fields), template.Cond{Op: template.Field, Index: int32(len(list))}
		if t := p.typeOf(column); t.Bounded() && c.gains(column.Number, wanted, keys) {
			value := field
			value.Column, value.Type = column.Number, t
			fields = append(fields, &value)
		}
		field.Column, field.Tokenizer = pgvalue.TokenColumn(column.Number), p.tokenizerOf(column)
		if field.Tokenizer.Kind != 0 && c.gains(field.Column, wantedTokens, wantedTokens) {
			fields = append(fields, &field)
		}
		if len(fields) > before {
			list = append(list, quote(c.ask.qualifier)+"."+quote(column.Name))
			p.result.ReturningTypes = append(p.result.ReturningTypes, column.Type)
		}
	}
	if len(fields) == 0 {
		return nil
	}
	lead := " RETURNING "
	if c.ask.continues {
		lead = ", "
	}
	p.result.Returning, p.result.Width = lead+strings.Join(list, ", "), len(list)
	return template.ReturnedRows(fields)
}

// gains reports whether returning a column would sharpen the change.
func (c *change) gains(column conflict.Column, wanted, keys conflict.Columns) bool {
	switch set := column.Set(); {
	case c.event == catalog.OnInsert:
		// Of several proposed rows, some may be turned away.
		return wanted&set != 0 && !c.after.Pins(column) || keys&set != 0 && c.stepsRound && !c.isOneRow
	case c.altered&set == 0:
		return wanted&set != 0 && !c.before.Pins(column)
	default:
		// A new value is of use to a probe, or where the old one is known too.
		return (keys&set != 0 || wanted&set != 0 && c.before.Pins(column)) && !c.after.Pins(column)
	}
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

package planner

import (
	"slices"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// The server can be asked for a column of a temporary table just before a statement, as for
// the keys of a join. They bound the rows that equal it, and the checks of an INSERT ... ON
// CONFLICT that copies it, provided that:
//
//   - The table is plain, and the role may read it.
//   - The column is an integer, a uuid or text. Text is compared directly.
//   - The statement's own query reads both sides: not a routine or a cursor, and no rule applies.
//
// Nobody else can change the table, so what is asked is not a read.

// temporaryRows opens a plain temporary table, if its columns are known.
func (p *planner) temporaryRows(name string) source {
	columns := p.Scope.TemporaryColumns[name]
	if columns == nil || !p.frame.own || p.hidden || !p.caller.own {
		return opaqueSource(name)
	}
	table, it := &catalog.Relation{Schema: catalog.TemporarySchema, Name: name}, &item{name: name}
	for _, c := range columns {
		var value term
		if isKeyType(c.Type) {
			key := &catalog.Column{Name: c.Name, Type: c.Type, DeclaredType: c.Type, Typmod: c.Typmod, Collation: catalog.Collation{Deterministic: true}}
			if t := p.typeOf(key); t.Bounded() {
				value = term{variable: &variable{typ: t}, typ: t}
				p.staged[value.variable] = template.Join{Table: table, Column: key}
			}
		}
		it.columns = append(it.columns, column{name: c.Name, term: value})
	}
	return sourceOf(it)
}

// amongStaged says that a column has a value that v may have, other than NULL. It
// returns nil unless v comes from a temporary table.
func (p *planner) amongStaged(c conflict.Column, v *variable) *template.Cond {
	for v.from != nil {
		v = v.from
	}
	join, ok := p.staged[v]
	if !ok || p.result.Traits.Has(stmt.OpensCursor) {
		return nil
	}
	i := slices.Index(p.result.Joins, join)
	if i < 0 {
		if i = len(p.result.Joins); i >= maxJoins {
			return nil
		}
		p.result.Joins = append(p.result.Joins, join)
	}
	return &template.Cond{Op: template.Joined, Column: c, Type: v.typ, Index: int32(i)}
}

// askForStaged bounds the scans that are joined to temporary tables.
func (p *planner) askForStaged() {
	if len(p.staged) == 0 || p.metRule() {
		return
	}
	for _, s := range p.scans {
		if all := allOf(s.facts...); all != nil && s.onSnapshot && !s.whole && p.keyOfScan(s) == nil {
			s.joined = p.stagedBound(s, all)
		}
	}
}

// stagedBound prefers a column of a key, which tells rows apart best.
func (p *planner) stagedBound(s *scan, all *fact) *template.Cond {
	j := projection{planner: p, onto: s}
	facts := j.conjuncts(nil, all, map[*fact]bool{})
	j = j.knowing(facts)
	_, keys := keyedColumns(s.relation)
	for _, wanted := range [...]conflict.Columns{keys, conflict.AllColumns} {
		for _, f := range facts {
			if f.kind != sameness {
				continue
			}
			for _, v := range [...]*variable{f.v, f.w} {
				for _, c := range j.columns(v) {
					if c.column.Set()&wanted == 0 || p.rowsOf(s).Pins(c.column) || isText(c.typ.OID) && c != f.v && c != f.w {
						continue
					}
					if bound := p.amongStaged(c.column, v); bound != nil {
						return bound
					}
				}
			}
		}
	}
	return nil
}

// stagedKeys returns what is known of the keys that an INSERT has copied from temporary tables.
func (p *planner) stagedKeys(c *change, key []conflict.Column) (rows *template.Cond) {
	for _, column := range key {
		if v := c.copies[column]; v != nil && column.Set()&c.altered == 0 {
			if bound := p.amongStaged(column, v); bound != nil {
				rows = template.AllOf(rows, template.AnyOf(bound, &template.Cond{Op: template.IsNull, Column: column}))
			}
		}
	}
	return rows
}

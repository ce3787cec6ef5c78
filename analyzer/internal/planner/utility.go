package planner

import (
	"slices"

	"github.com/unskew/unskew/analyzer/internal/ddl"
	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// utility records a statement that ddl has classified.
//
// The plan of a schema change writes only definitions, and seldom looks up the tables
// that it alters. Whoever used those has read the definitions, and cannot commit after
// it. What it saw of their rows still holds at its commit, as it has them locked.
func (p *planner) utility(e ddl.Effects) {
	if e.Locks {
		p.result.Traits |= stmt.ExplicitLocks
	}
	if e.LooksUp {
		p.readDefinitions(template.Probe)
	}
	if e.Everything {
		p.widen(schemaChange)
		return
	}
	for _, query := range e.Queries {
		p.statement(query, false)
	}
	if e.Change == ddl.Schema {
		p.schemaChange(e)
	}
	if !e.Truncates && (e.Change == ddl.Schema || len(e.Writes) > 0) {
		p.callAll(p.Catalog.EventTriggers())
	}
	if p.Scope.TemporaryChild && len(e.Writes) > 0 {
		p.widen(temporaryObject)
	}

	// Stored expressions run as the table's owner.
	p.underAnyPath(func() {
		l := &level{visible: []*item{{ragged: true}}}
		for _, v := range e.Writes {
			l.tables = append(l.tables, &item{name: v.GetRelname(), ragged: true})
		}
		p.expressions(l, e.Expressions)
		reevaluated := e.Samples
		if e.Reevaluates || len(e.Expressions) > 0 && len(p.Catalog.Casts()) > 0 {
			reevaluated = slices.Concat(e.Samples, e.Writes)
		}
		for _, r := range p.existing(reevaluated, e.MissingOK) {
			p.reevaluate(r)
		}
	})

	switch {
	case e.Change != ddl.Schema:
		p.replaceRows(e)
	case p.result.Traits.Has(stmt.CatchesErrors):
		// A handler that undoes it also releases its locks.
		for _, r := range p.existing(e.Writes, true) {
			p.access(template.Probe, r, conflict.AllColumns, nil)
		}
	}
}

// replaceRows records TRUNCATE and its kin, which change no definition.
func (p *planner) replaceRows(e ddl.Effects) {
	tables := p.existing(e.Writes, e.MissingOK)
	if e.Cascades {
		tables = p.withReferrers(tables)
	}
	for _, r := range tables {
		if len(e.Rewrites) > 0 {
			p.result.Traits |= stmt.ChangesStorage
		}
		p.access(template.Read, r, conflict.AllColumns, nil)
		p.access(template.Probe, r, conflict.AllColumns, nil)
		p.access(template.Write, r, conflict.AllColumns, nil)
		if e.Truncates {
			p.statementTriggers(append(r.Descendants(), r), catalog.OnTruncate)
		}
		if e.Refreshes != nil {
			p.underAnyPath(func() { p.useAll(p.view(r).item) })
		}
	}
}

func (p *planner) schemaChange(e ddl.Effects) {
	p.effects++
	p.redefines = p.redefines || p.frame.routine
	if p.isPrivate(e) {
		p.result.Traits |= stmt.LocalEffects | stmt.ChangesScope
		return
	}
	p.result.Traits |= stmt.ChangesSchema
	if e.Wide || e.Cascades || e.CreatesTemporary || len(p.Scope.Temporary) > 0 || slices.Contains(p.frame.scope.Schemas, "pg_temp") {
		p.result.Traits |= stmt.ChangesScope
	}
	p.writeDefinitions(e)
}

// isPrivate reports whether a schema change concerns only the session's temporary objects.
func (p *planner) isPrivate(e ddl.Effects) bool {
	if !e.Confined || len(e.Creates) > 0 && !e.CreatesTemporary {
		return false
	}
	missing := false
	for _, v := range e.Writes {
		switch schema, name := v.GetSchemaname(), v.GetRelname(); {
		case p.Catalog.IsTemporary(p.frame.scope, schema, name):
		case e.MissingOK && !p.Catalog.Exists(p.frame.scope, schema, name):
			missing = true
		default:
			return false
		}
	}
	if missing {
		p.result.Traits |= stmt.UnknownName
	}
	return true
}

// existing finds the shared relations that a utility statement names. An index
// stands for its table.
func (p *planner) existing(list []*rangeVar, missingOK bool) (found []*catalog.Relation) {
	scope := p.frame.scope
	for _, v := range list {
		schema, name := v.GetSchemaname(), v.GetRelname()
		r := p.Catalog.Indexed(scope, schema, name)
		switch {
		case r != nil:
		case p.Catalog.IsTemporary(scope, schema, name):
			p.result.Traits |= stmt.LocalEffects
			fallthrough
		case !missingOK || p.Catalog.Exists(scope, schema, name):
			r, _ = p.relation(schema, name)
		default:
			p.result.Traits |= stmt.UnknownName
		}
		if r != nil {
			found = append(found, r)
		}
	}
	return found
}

// withReferrers adds the tables that refer to those given, at any distance.
func (p *planner) withReferrers(tables []*catalog.Relation) []*catalog.Relation {
	for i := 0; i < len(tables); i++ {
		for _, member := range slices.Concat(tables[i:i+1], tables[i].Descendants(), tables[i].Ancestors()) {
			for _, key := range member.ReferencedBy {
				if key = p.joined(key); key != nil && !slices.Contains(tables, key.From) {
					tables = append(tables, key.From)
				}
			}
		}
	}
	return tables
}

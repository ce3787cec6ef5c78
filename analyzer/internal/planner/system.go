package planner

import (
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/analyzer/internal/ddl"
	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

// The system catalogs count as two tables: definitions and large objects. No plan
// lists the definitions that it merely uses: package footprint has every
// transaction read them all.

// readSystem records a query on one of PostgreSQL's own relations.
func (p *planner) readSystem(r *catalog.Relation) {
	if strings.HasPrefix(r.Name, "pg_largeobject") {
		p.useLargeObjects(false)
	} else {
		p.readDefinitions(template.Read)
	}
}

// readDefinitions records a look at any definition.
func (p *planner) readDefinitions(mode template.Mode) {
	p.accessTable(mode, catalog.Definitions, conflict.AllColumns, nil)
}

// namesObjects tells regclass and its kin, whose values are read and written by
// looking names up.
func (p *planner) namesObjects(oid uint32) bool {
	if !catalog.IsBuiltin(oid) {
		return false
	}
	t := p.Catalog.Type(oid)
	return t != nil && strings.HasPrefix(strings.TrimPrefix(t.Name, "_"), "reg")
}

// writeDefinitions records the names that a schema change may give another meaning.
// Whether it succeeds depends on what they mean at that moment, not in its snapshot.
func (p *planner) writeDefinitions(e ddl.Effects) {
	var written []string
	define := func(schema, name string) {
		if schema != "" {
			written = append(written, schema+"."+name)
			return
		}
		for _, schema := range p.frame.scope.Schemas {
			if schema != "pg_catalog" && schema != "pg_temp" {
				written = append(written, schema+"."+name)
			}
		}
	}
	for _, v := range slices.Concat(e.Creates, e.Writes) {
		if define(v.GetSchemaname(), v.GetRelname()); e.NewName != "" {
			define(v.GetSchemaname(), e.NewName)
		}
	}
	for _, parts := range e.Defines {
		define(qualified(names(parts)))
	}
	var rows *template.Cond
	switch {
	case e.DefinesAny:
	case len(written) == 0:
		rows = definitionsNamed([]string{"."}) // which meets only those who read any definition
	default:
		rows = definitionsNamed(written)
		p.accessTable(template.Probe, catalog.Definitions, conflict.AllColumns, rows)
	}
	p.accessTable(template.Write, catalog.Definitions, conflict.AllColumns, rows)
}

func definitionsNamed(names []string) *template.Cond {
	values := make([]*template.Value, len(names))
	for i, name := range names {
		values[i] = &template.Value{Source: template.Fixed, Literal: &stmt.Literal{Kind: stmt.String, Value: name}}
	}
	text := pgvalue.Type{OID: pgtype.TextOID, Typmod: pgvalue.NoTypmod, Deterministic: true}
	return &template.Cond{Op: template.In, Column: catalog.NameColumn, Type: text, Values: values}
}

// useLargeObjects probes for a write, which acts on the latest version of an object.
func (p *planner) useLargeObjects(write bool) {
	p.accessTable(template.Read, catalog.LargeObjects, conflict.AllColumns, nil)
	if write {
		p.accessTable(template.Write, catalog.LargeObjects, conflict.AllColumns, nil)
		p.accessTable(template.Probe, catalog.LargeObjects, conflict.AllColumns, nil)
	}
}

// openLargeObject records that a descriptor sees past the snapshot, unless its
// mode is INV_READ alone. The probe's region is empty for that mode. No other
// access to large objects has a region, so its column does not matter.
func (p *planner) openLargeObject(mode term) {
	var unlessReadOnly *template.Cond
	if mode.value != nil {
		integer := pgvalue.Type{OID: pgtype.Int4OID, Typmod: pgvalue.NoTypmod}
		mode.infer(integer, false)
		read := &template.Value{Source: template.Fixed, Literal: &stmt.Literal{Kind: stmt.Number, Value: "262144"}}
		unlessReadOnly = template.AllOf(
			&template.Cond{Op: template.Equal, Column: 1, Type: integer, Values: []*template.Value{mode.value}},
			&template.Cond{Op: template.NotIn, Column: 1, Type: integer, Values: []*template.Value{read}})
	}
	p.accessTable(template.Probe, catalog.LargeObjects, conflict.AllColumns, unlessReadOnly)
}

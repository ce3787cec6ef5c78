package planner

import (
	"slices"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// origin is a table's column that is read if some result's column is used.
type origin struct {
	scan   *scan
	column *catalog.Column
}

// column is a column of a table or of a result.
type column struct {
	// name is "" if it is not known.
	name    string
	term    term
	origins []origin
}

// item is something in a FROM clause, or a query's result.
type item struct {
	name string
	// relation is set if the item goes by the relation's own name.
	relation *catalog.Relation
	columns  []column
	// ragged is set if it may have more columns, at any position.
	ragged bool
	// scans are the tables whose system columns it has.
	scans []*scan
}

// level is the names of one query.
type level struct {
	outer *level
	// tables can qualify a column. visible give their columns to unqualified names.
	tables, visible []*item
	ctes            []*cte

	references           int
	aggregated, windowed bool
	// unnested is the last call of unnest that was understood, and elements its columns.
	unnested *pg_query.FuncCall
	elements []term
}

func (l *level) add(s source) {
	l.tables = append(slices.Clip(l.tables), s.tables...)
	l.visible = append(slices.Clip(l.visible), s.item)
}

func levelOf(outer *level, it *item) *level {
	return &level{outer: outer, tables: []*item{it}, visible: []*item{it}}
}

// uncertain reports whether it may have columns under names that are not known.
func (it *item) uncertain() bool {
	return it.ragged || slices.ContainsFunc(it.columns, func(c column) bool { return c.name == "" })
}

func (it *item) find(name string) *column {
	for i := range it.columns {
		if it.columns[i].name == name {
			return &it.columns[i]
		}
	}
	return nil
}

// renewed returns it with new variables, of which nothing is known.
func (it *item) renewed(renamed map[*variable]*variable) *item {
	out := *it
	out.columns = slices.Clone(it.columns)
	for i := range out.columns {
		t := &out.columns[i].term
		if t.tokens = nil; t.variable == nil {
			continue
		}
		if renamed[t.variable] == nil {
			renamed[t.variable] = &variable{typ: t.variable.typ, among: t.variable.among}
		}
		t.variable = renamed[t.variable]
	}
	return &out
}

// aliased returns it under another name, and with its first columns renamed.
func (p *planner) aliased(it *item, name string, columnNames []*node) *item {
	out := *it
	out.name, out.relation = name, nil
	if len(columnNames) == 0 {
		return &out
	}
	if it.ragged {
		p.useAll(it)
		out.columns = nil
	}
	out.columns = slices.Clone(out.columns)
	for i, name := range names(columnNames) {
		if i == len(out.columns) {
			out.columns = append(out.columns, column{})
		}
		out.columns[i].name = name
	}
	return &out
}

func (p *planner) use(c *column) {
	for _, o := range c.origins {
		p.useColumns(o.scan, o.column.Number.Set())
		p.valuesOf(o.column.DeclaredType)
	}
}

func (p *planner) useAll(it *item) {
	for i := range it.columns {
		p.use(&it.columns[i])
	}
}

// useWhole records a use of whole rows, or of their place or version.
func (p *planner) useWhole(it *item) {
	p.useAll(it)
	for _, s := range it.scans {
		p.useColumns(s, conflict.AllColumns)
	}
}

func (p *planner) useColumns(s *scan, columns conflict.Columns) {
	if s.columns |= columns; p.depth > s.depth {
		s.shared |= columns
	}
}

func isSystemColumn(name string) bool {
	return slices.Contains([]string{"ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"}, name)
}

// table finds the item that a qualifier names.
func (l *level) table(qualifier []string) (*item, *level) {
	schema, name := qualified(qualifier)
	for ; l != nil; l = l.outer {
		for _, it := range l.tables {
			if it.name == name && (schema == "" || it.relation != nil && it.relation.Schema == schema) {
				return it, l
			}
		}
	}
	return nil, nil
}

func (p *planner) isVariable(name string) bool { return slices.Contains(p.frame.variables, name) }

// reference resolves a column reference. The caller decides whether it is used.
func (p *planner) reference(l *level, ref *pg_query.ColumnRef) column {
	parts := names(ref.GetFields())
	qualifier, name := parts[:len(parts)-1], parts[len(parts)-1]
	if p.frame.arguments != nil {
		if value := p.argumentNamed(l, parts); value.value != nil || value.variable != nil {
			return column{name: name, term: value}
		}
	}
	var found column
	if len(qualifier) == 0 {
		found = p.unqualified(l, name)
	} else if it, owner := l.table(qualifier); it != nil {
		owner.references++
		found = p.field(l, it, name)
	} else {
		return p.variableField(l, qualifier, name)
	}
	if p.isVariable(parts[0]) {
		found.term = term{}
	}
	found.name = name
	return found
}

// field resolves table.name, where the name "" is a star.
func (p *planner) field(l *level, it *item, name string) column {
	if c := it.find(name); c != nil && name != "" {
		return *c
	}
	p.useWhole(it)
	// Otherwise t.f means f(t).
	if name != "" && !isSystemColumn(name) && !p.fieldCall(l, name) && !it.uncertain() && !p.isVariable(it.name) {
		p.result.Traits |= stmt.UnknownName
	}
	return column{}
}

// variableField resolves a reference whose qualifier names no table.
func (p *planner) variableField(l *level, qualifier []string, name string) column {
	if row := p.frame.rows[qualifier[0]]; row != nil && len(qualifier) == 1 && name != "" {
		if c := row.find(name); c != nil {
			return column{name: name, term: c.term}
		}
	}
	if it, _ := l.table(qualifier[len(qualifier)-1:]); it != nil {
		p.useWhole(it) // such as pg_temp.t.a
	} else if !p.isVariable(qualifier[0]) {
		p.notFound()
	}
	p.fieldCall(l, name)
	return column{name: name}
}

func (p *planner) unqualified(start *level, name string) column {
	certain := true
	for l := start; l != nil; l = l.outer {
		for _, it := range l.visible {
			if c := it.find(name); c != nil {
				l.references++
				if !certain {
					return column{origins: c.origins}
				}
				return *c
			}
		}
		for _, it := range l.visible {
			if isSystemColumn(name) {
				p.useWhole(it)
			}
			if it.uncertain() || isSystemColumn(name) {
				certain = false
			}
		}
	}
	if it, owner := start.table([]string{name}); it != nil {
		owner.references++
		p.useWhole(it)
	} else if certain && !p.isVariable(name) {
		// The column may be newer than the catalog.
		p.result.Traits |= stmt.UnknownName
		for l := start; l != nil; l = l.outer {
			for _, it := range l.visible {
				p.useWhole(it)
			}
		}
	}
	return column{}
}

// relation finds a relation. It gives nil for one that needs no further look:
// a temporary table, or one for which the plan has been widened.
func (p *planner) relation(schema, name string) (r *catalog.Relation, temporary bool) {
	scope := p.frame.scope
	if p.Catalog.IsTemporary(scope, schema, name) {
		if !scope.Temporary[name] {
			p.widen(temporaryObject)
		}
		return nil, true
	}
	if r = p.Catalog.Relation(scope, schema, name); r == nil {
		p.notFound()
		return nil, false
	}
	p.resolved(schema, r.Schema, name)
	return r, false
}

// resolved follows the lookup of a relation or a type, whose schema was written or
// not. Only the session's own path is known to hold no schema that the role may not use.
func (p *planner) resolved(written, found, name string) {
	if written != "" || p.frame.stored {
		return
	}
	var candidates []string
	if p.frame.anyPath {
		candidates = p.Catalog.TypeSchemas(nil, name)
	} else if p.frame.scope != p.Scope {
		candidates = p.Catalog.TypeSchemas(p.frame.scope.Schemas, name)
	}
	if slices.ContainsFunc(candidates, func(other string) bool { return other != found }) {
		p.widen(ambiguousName)
	}
}

// outputName returns the name that the server gives an expression, or "" if unsure.
func outputName(n *node) string {
	const anonymous = "?column?"
	switch e := n.GetNode().(type) {
	case *pg_query.Node_ColumnRef:
		_, name := qualified(names(e.ColumnRef.GetFields()))
		return name
	case *pg_query.Node_FuncCall:
		_, name := qualified(names(e.FuncCall.GetFuncname()))
		return name
	case *pg_query.Node_TypeCast:
		if name := outputName(e.TypeCast.GetArg()); name != anonymous {
			return name
		}
	case *pg_query.Node_CoalesceExpr:
		return "coalesce"
	case *pg_query.Node_AConst, *pg_query.Node_ParamRef, *pg_query.Node_BoolExpr, *pg_query.Node_NullTest:
		return anonymous
	case *pg_query.Node_AExpr:
		if e.AExpr.GetKind() != pg_query.A_Expr_Kind_AEXPR_NULLIF {
			return anonymous
		}
	}
	return ""
}

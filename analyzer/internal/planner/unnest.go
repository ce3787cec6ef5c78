package planner

import (
	"cmp"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/internal/catalog"
)

// Bulk statements pass their keys as arrays, and join with unnest of those. Its value is
// an element of the array, or NULL where a longer array or an outer join pads it. That
// holds wherever the value goes, if the array is a constant with a cast to its type.

// elementOf returns what is known of unnest(array), and whether that gives just one column.
func (p *planner) elementOf(array term) (_ term, single bool) {
	if array.value == nil || array.value.Source != template.ArrayCast {
		return term{}, false
	}
	typ := array.value.Type
	if typ.Deterministic = true; !typ.Bounded() || p.isRecast(typ.OID, catalog.Assignment) {
		t := p.Catalog.Type(typ.OID)
		return term{}, t != nil && t.Kind != catalog.Composite && t.Kind != catalog.Domain && t.Kind != catalog.Pseudo
	}
	return term{variable: &variable{typ: typ, among: array.value}, typ: typ}, true
}

// bounds returns what is known of v anywhere.
func (v *variable) bounds() *fact {
	if v.among == nil {
		return nil
	}
	return anyOf(v.listed(), term{variable: v, typ: v.typ}.is(template.IsNull))
}

// listed returns what is known of v where it is not NULL.
func (v *variable) listed() *fact {
	if v.among == nil {
		return nil
	}
	return term{variable: v, typ: v.typ}.is(template.InArray, v.among)
}

// functionRows walks the functions of a FROM item.
func (p *planner) functionRows(l *level, f *pg_query.RangeFunction) source {
	var name string
	out := new(item)
	for _, function := range f.GetFunctions() {
		callAndColumns := function.GetList().GetItems()
		l.unnested = nil
		p.expressions(l, callAndColumns)
		if len(callAndColumns) == 0 {
			out.ragged = true
			continue
		}
		if name == "" {
			name = outputName(callAndColumns[0])
		}
		out.ragged = out.ragged || l.unnested == nil || l.unnested != callAndColumns[0].GetFuncCall()
		for _, element := range l.elements {
			out.columns = append(out.columns, column{term: element})
		}
	}
	p.expressions(l, f.GetColdeflist())
	if out.name = name; out.ragged || len(f.GetColdeflist()) > 0 {
		return p.named(opaqueSource(name), f.GetAlias())
	}
	if len(out.columns) == 1 {
		out.columns[0].name = cmp.Or(f.GetAlias().GetAliasname(), name)
	}
	if f.GetOrdinality() {
		out.columns = append(out.columns, column{name: "ordinality"})
	}
	return p.named(sourceOf(out), f.GetAlias())
}

// unnest follows a call of the built-in function, and returns its value in a select list.
func (p *planner) unnest(l *level, call *pg_query.FuncCall, arrays []term) term {
	l.unnested, l.elements = nil, nil
	for _, array := range arrays {
		element, single := p.elementOf(array)
		if !single {
			return term{}
		}
		l.elements = append(l.elements, element)
	}
	l.unnested = call
	return single(l.elements)
}

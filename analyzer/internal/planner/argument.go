package planner

import (
	"slices"
	"strconv"
	"strings"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgvalue"
)

// A routine's statements are confined by the arguments of a call, if the call can mean
// only that routine and passes them by position. An argument counts if it is an input,
// the body never assigns or hides it, and no column could be meant by its name.

// callWith walks a call with what is known of its arguments, and reports whether it could.
func (p *planner) callWith(schema, name string, call *pg_query.FuncCall, given []term) bool {
	candidates := p.overloads(schema, name)
	if _, builtin := p.Catalog.Builtin(name); builtin || len(candidates) != 1 || call.GetFuncVariadic() ||
		p.Catalog.TypeNamed(p.frame.scope, schema, name) != nil ||
		slices.ContainsFunc(call.GetArgs(), func(n *node) bool { return n.GetNamedArgExpr() != nil }) {
		return false
	}
	f := candidates[0]
	if f.Kind == catalog.Aggregate || f.Language != "sql" && f.Language != "plpgsql" || len(given) > len(f.Arguments) {
		return false
	}
	body, bound := p.bodyOf(f), map[string]term{}
	for i, value := range given {
		argument, number := f.Arguments[i], "$"+strconv.Itoa(i+1)
		if argument.Mode != catalog.In {
			break
		}
		value = p.passed(value, argument.Type)
		if (value.value != nil || value.variable != nil) && !body.Changes(number) && !body.Changes(argument.Name) {
			if bound[number] = value; argument.Name != "" && !body.Changes(f.Name) {
				bound[argument.Name], bound[f.Name+"."+argument.Name] = value, value
			}
		}
	}
	return len(bound) > 0 && p.repeat(task{kind: "function", oid: f.OID}, func() {
		inner := p.routineFrame(f)
		inner.arguments = bound
		p.detached(func() { p.invoke(f, inner) })
	})
}

// passed returns a value as an argument of the given type.
func (p *planner) passed(t term, oid uint32) term {
	declared := p.Catalog.Type(oid)
	array := declared != nil && declared.Kind == catalog.Array
	if array {
		declared = p.Catalog.Type(declared.Element)
	}
	if declared == nil || p.isRecast(oid, catalog.Assignment) || p.isRecast(declared.OID, catalog.Assignment) {
		return term{}
	}
	to := pgvalue.Type{OID: declared.OID, Typmod: pgvalue.NoTypmod, Enum: declared.Kind == catalog.Enum, Deterministic: true}
	switch {
	case !to.Bounded():
	case t.value != nil:
		t.infer(to, array)
		to.Deterministic = false
		return term{value: converted(t.value, to, array)}
	case t.variable != nil && !array && keepsValue(t.typ.OID, oid):
		t.typ.OID, t.typ.Typmod, t.typ.Domain = oid, pgvalue.NoTypmod, 0
		return term{variable: t.variable, typ: t.typ}
	}
	return term{}
}

// argumentNamed returns what is known of the argument that a reference can only mean.
func (p *planner) argumentNamed(l *level, parts []string) term {
	value := p.frame.arguments[strings.Join(parts, ".")]
	for ; l != nil; l = l.outer {
		if slices.ContainsFunc(l.tables, func(it *item) bool { return it.name == parts[0] }) ||
			slices.ContainsFunc(l.visible, func(it *item) bool { return it.uncertain() || it.find(parts[0]) != nil }) {
			return term{}
		}
	}
	if strings.HasPrefix(parts[0], "$") || isSystemColumn(parts[0]) || len(parts) == 1 && strings.Contains(parts[0], ".") {
		return term{}
	}
	return value
}

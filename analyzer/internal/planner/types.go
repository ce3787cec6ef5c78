package planner

import (
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/analyzer/internal/builtins"
	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/internal/catalog"
)

// typeNamed finds a type, or widens the plan and returns nil.
func (p *planner) typeNamed(parts []string) *catalog.Type {
	schema, name := qualified(parts)
	t := p.Catalog.TypeNamed(p.frame.scope, schema, name)
	if t != nil {
		p.resolved(schema, t.Schema, name)
		return t
	}
	if plain, temporary := p.frame.scope.Temporary[name]; !temporary {
		p.notFound()
	} else if !plain {
		p.widen(temporaryObject)
	}
	return nil
}

// occurs records that a type has values in the statement, which casts may convert.
func (p *planner) occurs(oid uint32) {
	if _, ok := p.types[oid]; !ok {
		p.types[oid] = false
	}
}

// convertTo records an explicit cast to a type, and so to the types of its parts.
func (p *planner) convertTo(oid uint32) {
	if !catalog.IsBuiltin(oid) { // a stored constant looks up no name
		p.valuesOf(oid)
	}
	if p.types[oid] {
		return
	}
	p.types[oid] = true
	if t := p.Catalog.Type(oid); t != nil {
		for _, part := range append([]uint32{t.Element}, t.Fields...) {
			p.convertTo(part)
		}
	}
}

// isRecast reports whether a user's cast, in that context or a laxer one, may give
// a type other values than PostgreSQL's rules would, or change how it compares.
func (p *planner) isRecast(oid uint32, context catalog.CastContext) bool {
	return slices.ContainsFunc(p.Catalog.Casts(), func(c *catalog.Cast) bool {
		converts := c.Source == oid && c.Context == catalog.Implicit && catalog.IsBuiltin(c.Target)
		makes := c.Target == oid && (c.Context != catalog.Explicit || context == catalog.Explicit)
		// Constants of other types are not understood anyway, and text read as a label is plain.
		return (converts || makes) && (catalog.IsBuiltin(c.Source) || p.isEnum(c.Source)) && (c.Function != 0 || !isText(c.Source) || !p.isEnum(c.Target))
	})
}

func (p *planner) isEnum(oid uint32) bool {
	t := p.Catalog.Type(oid)
	return t != nil && t.Kind == catalog.Enum
}

// implicitCalls records the user's functions that any expression may call: casts,
// and comparisons and operators for built-in types. Where they run is not known, so neither is
// their search path, nor the rows that they meet.
func (p *planner) implicitCalls() {
	effects := p.effects
	p.underAnyPath(func() {
		p.callAll(p.Catalog.Comparisons())
		for _, o := range p.Catalog.AllOperators() {
			// A built-in operator gains the negator or commutator that names it.
			if !builtins.HarmlessExtension(o.Extension) && slices.ContainsFunc(o.Rewrites[:], func(oid uint32) bool { return oid != 0 && catalog.IsBuiltin(oid) }) {
				p.callOperator(o)
			}
		}
		p.userCasts()
	})
	if p.effects != effects {
		p.widen(castWithEffects)
	}
}

// valuesOf records the work that the server does unasked for a type's values.
// That includes domain checks: wherever there is one value, a constant or a
// function such as jsonb_populate_record can make another.
func (p *planner) valuesOf(oid uint32) {
	if p.namesObjects(oid) {
		p.readDefinitions(template.Probe)
	}
	if catalog.IsBuiltin(oid) {
		return
	}
	p.do(task{kind: "values", oid: oid}, func() {
		t := p.Catalog.Type(oid)
		if t == nil {
			p.notFound()
			return
		}
		p.occurs(oid)
		p.occurs(t.ArrayType)
		if !builtins.HarmlessExtension(t.Extension) {
			p.callAll(t.Functions)
		}
		for _, check := range t.Checks {
			p.storedExpression(check, "value")
		}
		for _, part := range append([]uint32{t.Element}, t.Fields...) {
			p.valuesOf(part)
		}
	})
}

// userCasts records the user's casts between the types that occur. Expressions
// are not typed, so any built-in type is taken to occur.
func (p *planner) userCasts() {
	occurs := func(oid uint32) bool {
		_, ok := p.types[oid]
		return ok || catalog.IsBuiltin(oid)
	}
	pending := slices.Clone(p.Catalog.Casts())
	for before := -1; before != len(pending); {
		before = len(pending)
		pending = slices.DeleteFunc(pending, func(c *catalog.Cast) bool {
			if builtins.HarmlessExtension(c.Extension) {
				return true
			}
			// Functions such as to_json look for a cast by themselves.
			asked := c.Context != catalog.Explicit || p.types[c.Target] || isJSON(c.Target)
			if !asked || !occurs(c.Source) || !occurs(c.Target) {
				return false
			}
			p.callOID(c.Function)
			return true
		})
	}
}

func isJSON(oid uint32) bool { return oid == pgtype.JSONOID || oid == pgtype.JSONBOID }

// operator records the user's operators that a name may mean between two terms.
// If there are none, it returns the name of the built-in operator.
func (p *planner) operator(parts []string, left, right term) string {
	schema, name := qualified(parts)
	builtin := schema == "" || schema == "pg_catalog"
	candidates := p.Catalog.Operators(p.frame.scope, schema, name)
	// The server deparses IS DISTINCT FROM, NULLIF, CASE and USING without their operator's schema.
	if schema == "" && (p.frame.anyPath || p.frame.stored && name == "=") {
		candidates = p.Catalog.AllOperators()
	}
	if !builtin && len(candidates) == 0 {
		p.notFound()
	}
	for _, o := range candidates {
		if o.Name != name || !p.accepts(o.Left, left) || !p.accepts(o.Right, right) {
			continue
		}
		builtin = builtin && builtins.HarmlessExtension(o.Extension) && needsUserType(o)
		if !builtins.HarmlessExtension(o.Extension) {
			p.callOperator(o)
		}
	}
	if !builtin {
		return ""
	}
	return name
}

func (p *planner) callOperator(o *catalog.Operator) {
	p.do(task{kind: "operator", oid: o.OID}, func() {
		p.callOID(o.Function)
		for _, other := range p.Catalog.AllOperators() {
			if slices.Contains(o.Rewrites[:], other.OID) {
				p.callOperator(other)
			}
		}
	})
}

// needsUserType reports whether o cannot be chosen for operands of built-in types.
func needsUserType(o *catalog.Operator) bool {
	return !catalog.IsBuiltin(o.Left) || !catalog.IsBuiltin(o.Right)
}

// accepts reports whether t may be an operand of that type.
func (p *planner) accepts(oid uint32, t term) bool {
	if t.variable == nil || catalog.IsBuiltin(oid) || oid == t.typ.OID {
		return true
	}
	if declared := p.Catalog.Type(oid); declared == nil || declared.Kind == catalog.Domain {
		return true
	}
	return slices.ContainsFunc(p.Catalog.Casts(), func(c *catalog.Cast) bool {
		return c.Target == oid && c.Context == catalog.Implicit
	})
}

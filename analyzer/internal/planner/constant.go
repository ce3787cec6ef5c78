package planner

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/syntax"
	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

var (
	nullValue  = &template.Value{Source: template.Null}
	trueValue  = &template.Value{Source: template.True}
	falseValue = &template.Value{Source: template.False}
)

func boolValue(b bool) *template.Value {
	if b {
		return trueValue
	}
	return falseValue
}

func negated(v *template.Value) *template.Value {
	return &template.Value{Source: template.Negation, Operands: []*template.Value{v}}
}

// constants returns the values of terms, if they all have one.
func constants(terms []term) ([]*template.Value, bool) {
	values := make([]*template.Value, len(terms))
	for i, t := range terms {
		if values[i] = t.value; t.value == nil {
			return nil, false
		}
	}
	return values, true
}

// constant returns the value of c, or nil.
func (p *planner) constant(c *pg_query.A_Const) *template.Value {
	switch {
	case c.GetIsnull():
		return nullValue
	case c.GetBoolval() != nil:
		return boolValue(c.GetBoolval().GetBoolval())
	case !p.frame.own:
		if stmt.MeansNow(c.GetSval().GetSval()) {
			p.result.Traits |= stmt.Anchored
		}
		return fixed(c)
	}
	slot, negative, ok := p.slot(c.GetLocation())
	if !ok {
		return nil
	}
	v := &template.Value{Source: template.Slot, Index: int32(slot)}
	if negative {
		return negated(v)
	}
	return v
}

func fixed(c *pg_query.A_Const) *template.Value {
	var number string
	switch v := c.GetVal().(type) {
	case *pg_query.A_Const_Ival:
		number = strconv.Itoa(int(v.Ival.GetIval()))
	case *pg_query.A_Const_Fval:
		number = v.Fval.GetFval()
	case *pg_query.A_Const_Sval:
		// What a backslash means depends on the settings of whoever runs the text.
		if text := v.Sval.GetSval(); !strings.Contains(text, `\`) {
			return &template.Value{Source: template.Fixed, Literal: &stmt.Literal{Kind: stmt.String, Value: text}}
		}
		return nil
	default:
		return nil
	}
	digits, negative := strings.CutPrefix(number, "-")
	v := &template.Value{Source: template.Fixed, Literal: &stmt.Literal{Kind: stmt.Number, Value: digits}}
	if negative {
		return negated(v)
	}
	return v
}

// slot finds the literal of the constant at a location in the statement's text.
// The parser folds minus signs into a number, and then locates it at the first.
func (p *planner) slot(location int32) (slot int, negative, ok bool) {
	at, literals := int(location), p.Statement.Literals
	slot, ok = slices.BinarySearchFunc(literals, at, func(l stmt.Literal, at int) int { return cmp.Compare(l.At, at) })
	if ok || at < 0 || slot == len(literals) || literals[slot].Kind != stmt.Number || p.Statement.Text[at] != '-' {
		return slot, false, ok
	}
	signs, err := syntax.Tokens(p.Statement.Text[at:literals[slot].At], false)
	for _, t := range signs {
		if !t.IsAny("-", "(") {
			return 0, false, false
		}
		negative = negative != t.Is("-")
	}
	return slot, negative, err == nil
}

// pin returns the text of the literal at a location, which the plan then depends on.
func (p *planner) pin(location int32) (string, bool) {
	slot, negative, ok := p.slot(location)
	if !ok || negative || p.Statement.Literals[slot].Kind == stmt.Opaque {
		return "", false
	}
	return p.pinSlot(slot), true
}

func (p *planner) pinSlot(slot int) string {
	value := strings.Clone(p.Statement.Literals[slot].Value)
	p.result.Pins = append(p.result.Pins, Pin{Slot: slot, Value: value})
	return value
}

// text returns a constant as written, for a use that shapes the plan.
func (p *planner) text(n *node) (string, bool) {
	if cast := n.GetTypeCast(); cast != nil && slices.Equal(names(cast.GetTypeName().GetNames()), []string{"text"}) {
		n = cast.GetArg()
	}
	c := n.GetAConst()
	if c == nil {
		return "", false
	}
	if p.frame.own && c.GetLocation() >= 0 {
		return p.pin(c.GetLocation())
	}
	if v := fixed(c); v != nil && v.Source == template.Fixed {
		return v.Literal.Value, true
	}
	return "", false
}

// parameterUse is one place where a parameter occurs.
type parameterUse struct {
	value *template.Value
	// inferred is the type that this place gives it, if that is known.
	inferred inferredType
	// supplied is the argument of an EXECUTE, which is converted to that type.
	supplied *template.Value
}

type inferredType struct {
	oid         uint32
	enum, array bool
}

// infer records that t, if it is a parameter, is used as a typ or an array of them.
func (t term) infer(typ pgvalue.Type, array bool) {
	if t.untyped == nil {
		return
	}
	if typ.OID == pgtype.VarcharOID {
		typ.OID = pgtype.TextOID
	}
	t.untyped.inferred = inferredType{typ.OID, typ.Enum, array}
}

func (p *planner) parameter(n int32, use *parameterUse) term {
	p.parameters[n] = append(p.parameters[n], use)
	return term{value: use.value, untyped: use}
}

// argument is $n in the statement's own text.
func (p *planner) argument(n int32) term {
	if n < 1 {
		return term{}
	}
	return p.parameter(n, &parameterUse{value: &template.Value{Source: template.Argument, Index: n - 1}})
}

// settleParameters trusts an inferred type only if every use of the parameter
// agrees on it: the server infers once for the whole statement.
func (p *planner) settleParameters() {
	if len(p.parameters) == 0 {
		return
	}
	// A part that never runs, such as an unused CTE, still gives parameters their types.
	tokens, _ := syntax.Tokens(cmp.Or(p.Prepared, p.Statement.Text), false)
	skipped := slices.ContainsFunc(tokens, func(t syntax.Token) bool { return t.Kind == syntax.Parameter && !p.walkedParameters[t.At] })
	for _, uses := range p.parameters {
		inferred := uses[0].inferred
		agreed := !skipped && inferred.oid != 0 && !slices.ContainsFunc(uses, func(u *parameterUse) bool { return u.inferred != inferred })
		for _, u := range uses {
			switch {
			case u.supplied != nil && agreed:
				to := pgvalue.Type{OID: inferred.oid, Enum: inferred.enum, Typmod: pgvalue.NoTypmod}
				*u.value = *converted(u.supplied, to, inferred.array)
			case u.supplied == nil && !agreed && (skipped || len(uses) > 1):
				u.value.Source = template.TypedArgument
			}
		}
	}
}

func converted(v *template.Value, to pgvalue.Type, array bool) *template.Value {
	out := &template.Value{Source: template.Cast, Type: to, Operands: []*template.Value{v}}
	if array {
		out.Source = template.ArrayCast
	}
	return out
}

// cast returns t::name.
func (p *planner) cast(t term, name *pg_query.TypeName) term {
	return p.castWith(t, name, name.GetTypmods())
}

func (p *planner) castWith(t term, name *pg_query.TypeName, modifiers []*node) term {
	target := p.typeNamed(names(name.GetNames()))
	if target == nil {
		return term{}
	}
	if target.Kind == catalog.Domain && !catalog.IsBuiltin(target.OID) {
		p.result.Traits |= stmt.Expands
	}
	array := len(name.GetArrayBounds()) > 0
	p.convertTo(target.OID)
	if array {
		p.convertTo(target.ArrayType)
	}
	if p.namesObjects(target.OID) && (!p.frame.stored || t.value == nil) {
		p.readDefinitions(template.Probe)
	}
	if !array && len(modifiers) == 0 {
		if out, ok := p.castTokens(t, target); ok {
			return out
		}
	}
	if !catalog.IsBuiltin(target.OID) && target.Kind != catalog.Enum ||
		p.isRecast(target.OID, catalog.Explicit) || array && p.isRecast(target.ArrayType, catalog.Explicit) {
		return term{}
	}
	if t.value == nil && isTime(target.OID) && (t.variable == nil || isText(t.typ.OID)) {
		p.result.Traits |= stmt.Anchored // the text may be "now"
	}
	to := pgvalue.Type{OID: target.OID, Typmod: pgvalue.NoTypmod, Enum: target.Kind == catalog.Enum}
	if t.value != nil {
		t.infer(to, array)
		var ok bool
		if to.Typmod, ok = p.typmod(to.OID, modifiers); ok {
			return term{value: converted(t.value, to, array)}
		}
	}
	switch {
	case array || len(modifiers) > 0:
	case (t.random || t.sequence != 0) && keepsApart(to.OID):
		return term{random: t.random, sequence: t.sequence, cycles: t.cycles}
	case t.variable != nil && keepsValue(t.typ.OID, to.OID):
		t.typ.OID, t.typ.Typmod, t.typ.Domain = to.OID, pgvalue.NoTypmod, 0
		return t
	}
	return term{}
}

func isTime(oid uint32) bool {
	return slices.Contains([]uint32{pgtype.DateOID, pgtype.TimeOID, pgtype.TimetzOID, pgtype.TimestampOID, pgtype.TimestamptzOID}, oid)
}

func isText(oid uint32) bool { return oid == pgtype.TextOID || oid == pgtype.VarcharOID }

// keepsValue reports whether a cast leaves every value's encoding as it is.
func keepsValue(from, to uint32) bool {
	return from == to || isText(from) && isText(to) || integerWidth(from) > 0 && integerWidth(from) <= integerWidth(to)
}

func (p *planner) typmod(oid uint32, modifiers []*node) (int32, bool) {
	var arguments []int32
	for _, modifier := range modifiers {
		text, _ := p.text(modifier)
		n, err := strconv.ParseInt(text, 10, 32)
		if err != nil {
			return 0, false
		}
		arguments = append(arguments, int32(n))
	}
	return pgvalue.Typmod(oid, arguments...)
}

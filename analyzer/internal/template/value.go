package template

import (
	"slices"

	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

// Source says where a Value comes from.
type Source uint8

// The sources of a Value.
const (
	// Unknown is a value that cannot be told.
	Unknown Source = iota
	// Slot is the statement's literal at Index.
	Slot
	// Argument is the bound argument at Index.
	Argument
	// TypedArgument is an Argument that is only understood if it comes with its type.
	TypedArgument
	// Fixed is Literal, from text that is the same in every execution.
	Fixed
	Null
	True
	False
	// Negation is minus its one operand.
	Negation
	// Cast is its one operand as a Type, and ArrayCast as an array of that.
	Cast
	ArrayCast
	// Array is ARRAY[operands...].
	Array
	// Setting is the text of the setting at Index, and NullIfEmpty its one operand or NULL.
	Setting
	NullIfEmpty
)

// Value is a constant expression.
type Value struct {
	Source   Source
	Index    int32
	Type     pgvalue.Type
	Literal  *stmt.Literal
	Operands []*Value
}

func (v *Value) size() int {
	const valueBytes = 72
	n := valueBytes
	if v.Literal != nil {
		n += valueBytes + len(v.Literal.Value)
	}
	for _, operand := range v.Operands {
		n += operand.size()
	}
	return n
}

func (v *Value) usesSetting() bool {
	return v.Source == Setting || slices.ContainsFunc(v.Operands, (*Value).usesSetting)
}

func (e *evaluator) operand(v *Value) pgvalue.Operand {
	switch i := int(v.Index); v.Source {
	case Slot:
		if i < len(e.Literals) {
			return pgvalue.FromLiteral(e.Literals[i], e.scope)
		}
	case Argument, TypedArgument:
		if i < len(e.Arguments) && (v.Source == Argument || e.Arguments[i].Type != 0) {
			return pgvalue.FromDatum(e.Arguments[i], e.scope)
		}
	case Fixed:
		return pgvalue.FromLiteral(*v.Literal, e.scope)
	case Null:
		return pgvalue.Null()
	case True, False:
		return pgvalue.Bool(v.Source == True)
	case Negation:
		return e.operand(v.Operands[0]).Negate()
	case Cast:
		return e.operand(v.Operands[0]).Cast(v.Type)
	case ArrayCast:
		return e.operand(v.Operands[0]).CastArray(v.Type)
	case Array:
		return pgvalue.Array(e.operands(nil, v.Operands))
	case Setting:
		return e.setting(i)
	case NullIfEmpty:
		return e.operand(v.Operands[0]).NullIfEmpty()
	case Unknown:
	}
	return pgvalue.Operand{}
}

func (e *evaluator) operands(dst []pgvalue.Operand, values []*Value) []pgvalue.Operand {
	for _, v := range values {
		dst = append(dst, e.operand(v))
	}
	return dst
}

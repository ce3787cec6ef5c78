package pgvalue

import (
	"math"
	"unsafe"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/internal/stmt"
)

// Operand is a constant expression. The zero value is unsure.
type Operand struct {
	form form
	// foreign is set when only the ASCII in undecoded text can be trusted.
	foreign bool
	// oid is the type, or that of the elements of a listForm. It is untyped until
	// a cast or a column decides it.
	oid      uint32
	value    value
	elements []Operand
}

// form says how far an Operand has been understood.
type form uint8

const (
	unsureForm form = iota
	nullForm
	// textForm and binaryForm keep their undecoded bytes in value.s.
	textForm
	binaryForm
	// nullWordForm is a bare NULL in the text of an array. With array_nulls off
	// it is those four letters, for the types that accept them.
	nullWordForm
	decodedForm
	listForm
)

const (
	untyped = 0
	// firstUserOID is where the built-in types end.
	firstUserOID = 10000
	// anyArray is the type of a NULL that was cast to an array.
	anyArray = 2277
	// userElement is the type of the elements of a user-defined array type.
	userElement = math.MaxUint32
)

// value is a decoded non-null value. Its family gives the fields their meaning.
type value struct {
	// n is an integer, a boolean, a float64's bits, days or microseconds since
	// 2000, a numeric's exponent, or the first half of a uuid.
	n int64
	// m is a numeric's class, or the second half of a uuid.
	m int64
	// s is a string (without trailing blanks if bpchar), a label, a bytea's
	// bytes, or a numeric's digits.
	s string
}

func decoded(oid uint32, v value, ok bool) Operand {
	if !ok {
		return Operand{}
	}
	return Operand{form: decodedForm, oid: oid, value: v}
}

func isForeign(scope *stmt.Scope) bool { return scope == nil || scope.ForeignEncoding }

// FromLiteral returns a constant written in the SQL. A nil scope is taken to have a foreign encoding.
func FromLiteral(l stmt.Literal, scope *stmt.Scope) Operand {
	switch l.Kind {
	case stmt.String:
		return Operand{form: textForm, foreign: isForeign(scope), value: value{s: l.Value}}
	case stmt.Number:
		// 0x10 and 1_000 stay unsure: older servers read a number and an alias.
		if n, ok := parseInteger(l.Value); ok {
			if fits(n, pgtype.Int4OID) {
				return decoded(pgtype.Int4OID, value{n: n}, true)
			}
			return decoded(pgtype.Int8OID, value{n: n}, true)
		}
		v, ok := parseDecimal(l.Value)
		return decoded(pgtype.NumericOID, v, ok)
	}
	return Operand{}
}

// FromDatum returns a bound argument, valid as long as d.Bytes. A Type of 0 is
// inferred from the first cast or the column. The server infers once for the whole
// statement, so do not pass such an argument if it is also used with another type.
func FromDatum(d stmt.Datum, scope *stmt.Scope) Operand {
	// The string aliases d.Bytes. Every Value is a copy, so it goes no further than the Operand.
	o := Operand{
		form:    textForm,
		foreign: isForeign(scope),
		oid:     d.Type,
		value:   value{s: unsafe.String(unsafe.SliceData(d.Bytes), len(d.Bytes))},
	}
	if d.Type == pgtype.UnknownOID {
		o.oid = untyped
	}
	if d.Bytes == nil {
		o.form = nullForm
	} else if d.Binary {
		o.form = binaryForm
	}
	return o
}

// Bool returns TRUE or FALSE.
func Bool(b bool) Operand { return decoded(pgtype.BoolOID, boolValue(b), true) }

// Null returns NULL.
func Null() Operand { return Operand{form: nullForm} }

// Array returns ARRAY[elements...]. It keeps the slice.
func Array(elements []Operand) Operand {
	for _, e := range elements {
		if e.form == nullForm && e.oid != untyped && familyOf(e.oid) == unsupported {
			return Operand{} // a NULL array adds a dimension, and no element
		}
	}
	return Operand{form: listForm, elements: elements}
}

// Negate returns -o.
func (o Operand) Negate() Operand {
	f := familyOf(o.oid)
	if f != integers && f != numerics && f != floats {
		return Operand{}
	}
	if !o.decode(Type{}) {
		return Operand{}
	}
	if o.form == nullForm {
		return o
	}
	switch f {
	case integers:
		return decoded(o.oid, value{n: -o.value.n}, o.value.n != math.MinInt64)
	case floats:
		o.value = floatValue(-o.value.float())
	default:
		o.value = negateNumeric(o.value)
	}
	return o
}

// Cast returns o::to. OID may be a built-in array type. The collation matters
// only for a domain, which imposes its own on a comparison.
func (o Operand) Cast(to Type) Operand {
	if element, ok := elementTypes[to.OID]; ok {
		to.OID = element
		return o.CastArray(to)
	}
	if to.Domain != 0 && to.family() == texts && !to.Ordered() {
		return Operand{}
	}
	if !o.coerce(to, explicit) {
		return Operand{}
	}
	return o
}

// decode brings o to decodedForm or nullForm. The type it meets, t, is taken on
// by an untyped operand, and explains one of t's own enum or domain.
func (o *Operand) decode(t Type) bool {
	switch o.form {
	case decodedForm:
		return true
	case unsureForm, listForm:
		return false
	}
	f, typmod := familyOf(o.oid), int32(NoTypmod)
	switch {
	case o.oid == untyped, o.oid == t.OID, o.oid == userElement && t.Enum:
		o.oid, f = t.OID, t.family()
	case o.oid == t.Domain:
		// A domain's input function already applies its modifier.
		o.oid, f, typmod = t.OID, t.family(), t.Typmod
	}

	var ok bool
	switch o.form {
	case nullForm:
		// A user's cast need not turn NULL into NULL.
		return o.oid < firstUserOID || f == enums
	case nullWordForm:
		o.form = nullForm
		return f != unsupported && f != texts && f != enums && f != byteas
	case textForm:
		o.value, ok = fromText(o.value.s, f, o.oid, o.foreign)
	default:
		o.value, ok = fromBinary(o.value.s, f, o.oid, o.foreign)
	}
	o.form = decodedForm
	return ok && (typmod < 0 || o.applyTypmod(typmod, assignment))
}

package pgvalue

import (
	"math"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

// Compare returns the Value that o stands for in `column = o`, and in <, <= and
// the rest if t is Ordered.
func (t Type) Compare(o Operand) (conflict.Value, bool) {
	var scratch [64]byte // room on the stack for most Values
	encoded, ok := t.AppendCompare(scratch[:0], o)
	return conflict.Value(encoded), ok
}

// AppendCompare is Compare, appending to dst. If unsure it returns dst unchanged.
func (t Type) AppendCompare(dst []byte, o Operand) ([]byte, bool) {
	if !t.Bounded() || !o.decode(t) {
		return dst, false
	}
	if o.form != nullForm && o.oid != t.OID && !t.align(&o) {
		return dst, false
	}
	return t.encode(dst, &o), true
}

// AppendAssign appends the Value that the column holds after o is assigned to it.
func (t Type) AppendAssign(dst []byte, o Operand) ([]byte, bool) {
	if !t.Bounded() || !o.coerce(t, assignment) {
		return dst, false
	}
	return t.encode(dst, &o), true
}

// AppendReturned appends the Value of the column as the server sent it in a row.
func (t Type) AppendReturned(dst []byte, d stmt.Datum, scope *stmt.Scope) ([]byte, bool) {
	o := FromDatum(d, scope)
	// A float's text may have been rounded by extra_float_digits.
	if !t.Bounded() || o.form == textForm && t.family() == floats {
		return dst, false
	}
	if !o.decode(t) || o.oid != t.OID {
		return dst, false
	}
	return t.encode(dst, &o), true
}

// CompareList appends the Values in `column IN (list...)` or NOT IN. Use it
// rather than Compare, and pass the whole list: the server first brings it to one type.
func (t Type) CompareList(dst []conflict.Value, list []Operand) ([]conflict.Value, bool) {
	if len(list) < 2 {
		return t.compareEach(dst, list)
	}
	common := t
	for i := range list {
		if oid := list[i].oid; oid != t.Domain {
			var ok bool
			if common.OID, ok = commonType(common.OID, oid); !ok {
				return dst, false
			}
		}
	}
	out := dst
	for _, o := range list {
		if o.oid == t.Domain && o.oid != untyped && !o.decode(t) {
			return dst, false
		}
		if !o.coerce(Type{OID: common.OID, Typmod: NoTypmod, Enum: t.Enum}, assignment) {
			return dst, false
		}
		v, ok := t.Compare(o)
		if !ok {
			return dst, false
		}
		out = append(out, v)
	}
	return out, true
}

// CompareArray appends the Values in `column = ANY(array)`: Elements, then Compare.
func (t Type) CompareArray(dst []conflict.Value, array Operand) ([]conflict.Value, bool) {
	var buf [8]Operand
	elements, ok := array.Elements(buf[:0])
	if !ok {
		return dst, false
	}
	return t.compareEach(dst, elements)
}

func (t Type) compareEach(dst []conflict.Value, operands []Operand) ([]conflict.Value, bool) {
	out := dst
	for i := range operands {
		v, ok := t.Compare(operands[i])
		if !ok {
			return dst, false
		}
		out = append(out, v)
	}
	return out, t.Bounded()
}

// align restates a decoded operand of another type in t's family, if the
// operator that the server picks for the pair compares them just so. It does not
// where the server converts the column and loses something on the way.
func (t Type) align(o *Operand) bool {
	from, v := familyOf(o.oid), o.value
	switch to := t.family(); {
	case to == integers && from == integers:
		return true
	case to == integers && from == numerics:
		return isWhole(v) && o.convert(pgtype.Int8OID)
	case to == integers && from == floats:
		// From 2^53 on, several integers become one float8.
		f := v.float()
		return f == math.Trunc(f) && math.Abs(f) < 1<<53 && o.convert(pgtype.Int8OID)
	case to == floats:
		// Even a float4 column meets other numbers as float8.
		return o.convert(pgtype.Float8OID)
	case to == numerics && from == integers, to == oids, to == timestamps:
		return o.convert(t.OID)
	case to == dates && from == timestamps:
		return (v.n%microsPerDay == 0 || isInfinite(v.n)) && o.convert(t.OID)
	case to == texts && from == texts:
		if o.oid == pgtype.BPCharOID {
			// A varchar column would be compared as bpchar, ignoring its own trailing blanks.
			return t.OID == pgtype.TextOID
		}
		// Against bpchar, the operand's type decides whether its trailing blanks count.
		return t.OID != pgtype.BPCharOID || !strings.HasSuffix(v.s, " ")
	}
	return false
}

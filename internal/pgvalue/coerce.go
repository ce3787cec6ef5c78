package pgvalue

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
)

// coercion is the context of a conversion.
type coercion uint8

const (
	assignment coercion = iota
	explicit
)

// coerce turns o into a decoded value, or a NULL, of type to.
func (o *Operand) coerce(to Type, how coercion) bool {
	if to.family() == unsupported || !o.decode(to) {
		return false
	}
	if o.form == nullForm {
		o.oid = to.OID
		return true
	}
	if o.oid != to.OID {
		if how == explicit && (o.oid == pgtype.TextOID || o.oid == pgtype.VarcharOID) {
			// Casts from text go through the target's input function.
			o.form, o.oid = textForm, untyped
			if !o.decode(to) {
				return false
			}
		} else if !o.convert(to.OID) {
			return false
		}
	}
	return to.Typmod < 0 || o.applyTypmod(to.Typmod, how)
}

// convert applies the built-in cast from a decoded operand's type to another.
// It knows only casts that no setting affects.
func (o *Operand) convert(oid uint32) bool {
	from, v, ok := familyOf(o.oid), o.value, false
	switch to := familyOf(oid); {
	case to == integers:
		v.n, ok = toInteger(v, from)
		v, ok = value{n: v.n}, ok && fits(v.n, oid)
	case to == oids && from == integers:
		ok = fits(v.n, oid)
	case to == numerics:
		v, ok = toNumeric(v, o.oid)
	case to == floats:
		v, ok = toFloat(v, from, oid)
	case to == texts && from == texts:
		v, ok = stringValue(v.s, oid)
	case to == texts && from == integers:
		v, ok = stringValue(strconv.FormatInt(v.n, 10), oid)
	case to == timestamps && from == dates:
		v.n, ok = dateToTimestamp(v.n)
	case to == dates && from == timestamps:
		v.n, ok = timestampToDate(v.n), true
	}
	o.oid, o.value = oid, v
	return ok
}

func toInteger(v value, from family) (int64, bool) {
	switch from {
	case integers:
		return v.n, true
	case numerics:
		return numericToInteger(v)
	case floats:
		f := math.RoundToEven(v.float())
		return int64(f), f >= -(1<<63) && f < 1<<63
	}
	return 0, false
}

func toNumeric(v value, from uint32) (value, bool) {
	// The server keeps only the digits that a float is sure to hold: 6 or 15.
	switch from {
	case pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID:
		return parseDecimal(strconv.FormatInt(v.n, 10))
	case pgtype.Float4OID:
		return parseNumeric(strconv.FormatFloat(v.float(), 'e', 5, 64))
	case pgtype.Float8OID:
		return parseNumeric(strconv.FormatFloat(v.float(), 'e', 14, 64))
	}
	return value{}, false
}

func toFloat(v value, from family, oid uint32) (value, bool) {
	narrow := oid == pgtype.Float4OID
	switch {
	case from == integers && narrow:
		return floatValue(float64(float32(v.n))), true
	case from == integers:
		return floatValue(float64(v.n)), true
	case from == numerics:
		return parseFloat(formatNumeric(v), oid)
	case from == floats && narrow:
		return floatValue(float64(float32(v.float()))), true
	}
	return v, from == floats
}

// applyTypmod rounds or cuts a decoded operand to its type's modifier.
func (o *Operand) applyTypmod(typmod int32, how coercion) bool {
	switch o.oid {
	case pgtype.VarcharOID, pgtype.BPCharOID:
		if typmod < typmodHeader {
			return false
		}
		kept, rest := cutCharacters(o.value.s, int(typmod-typmodHeader))
		if o.oid == pgtype.BPCharOID {
			kept = strings.TrimRight(kept, " ")
		}
		o.value.s = kept
		return how == explicit || strings.TrimRight(rest, " ") == ""
	case pgtype.NumericOID:
		// The scale is the low 11 bits, signed.
		scale := (int64(typmod-typmodHeader)&0x7ff ^ 0x400) - 0x400
		o.value = roundNumeric(o.value, scale)
		return typmod >= typmodHeader
	case pgtype.TimestampOID, pgtype.TimestamptzOID, pgtype.TimeOID:
		o.value.n = roundMicros(o.value.n, typmod)
	}
	return true
}

func cutCharacters(s string, n int) (kept, rest string) {
	if len(s) > n {
		for i := range s {
			if n == 0 {
				return s[:i], s[i:]
			}
			n--
		}
	}
	return s, ""
}

// promotions are chains of types, each of which casts implicitly to the later ones only.
var promotions = [][]uint32{
	{pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.NumericOID, pgtype.Float4OID, pgtype.Float8OID},
	{pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.OIDOID},
	{pgtype.DateOID, pgtype.TimestampOID, pgtype.TimestamptzOID},
}

// commonType returns the type of a list whose items so far have type a, once an
// item of type b joins it.
func commonType(a, b uint32) (uint32, bool) {
	switch {
	case a == untyped:
		return b, true
	case b == untyped, a == b:
		return a, true
	case familyOf(a) == texts && familyOf(b) == texts:
		// The others cast implicitly both ways, so the first stays.
		return a, a == pgtype.TextOID || b == pgtype.TextOID || a != pgtype.NameOID && b != pgtype.NameOID
	}
	for _, chain := range promotions {
		if i, j := slices.Index(chain, a), slices.Index(chain, b); i >= 0 && j >= 0 {
			return chain[max(i, j)], true
		}
	}
	return untyped, false
}

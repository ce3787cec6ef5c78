package pgvalue

import (
	"encoding/binary"
	"math"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

// The bytes that follow conflict.Least, which must never change:
//
//	text, enum, bytea  the UTF-8, the label or the bytes; bpchar without trailing blanks
//	uuid               its 16 bytes
//	numeric            the class; unless zero or special, then the exponent in 4 bytes,
//	                   the digits and a NUL, all three inverted if negative
//	float4, float8     8 bytes: the float8's bits, reordered by floatRank
//	the rest           8 bytes: the integer, days or microseconds
//
// Integers are big-endian with the sign bit flipped, so that they sort as bytes.

// encode appends an operand that is NULL or decoded in t's family.
func (t Type) encode(dst []byte, o *Operand) []byte {
	if o.form == nullForm {
		return append(dst, conflict.Null...)
	}
	dst = append(dst, conflict.Least...)
	v := o.value
	switch t.family() {
	case texts, enums, byteas:
		return append(dst, v.s...)
	case uuids:
		return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(dst, uint64(v.n)), uint64(v.m))
	case numerics:
		return appendNumeric(dst, v)
	case floats:
		v.n = floatRank(v.float())
	}
	return binary.BigEndian.AppendUint64(dst, uint64(v.n^math.MinInt64))
}

// floatRank orders floats as the server does: the two zeros are one, and all
// NaNs are one value above infinity.
func floatRank(f float64) int64 {
	switch {
	case math.IsNaN(f):
		return math.MaxInt64
	case f < 0:
		return -int64(math.Float64bits(-f))
	}
	return int64(math.Float64bits(math.Abs(f)))
}

func appendNumeric(dst []byte, v value) []byte {
	dst = append(dst, byte(v.m))
	if v.s == "" {
		return dst
	}
	start := len(dst)
	dst = binary.BigEndian.AppendUint32(dst, uint32(int32(v.n)^math.MinInt32))
	dst = append(append(dst, v.s...), 0)
	if v.m == negative {
		invert(dst[start:])
	}
	return dst
}

func invert(b []byte) {
	for i := range b {
		b[i] = ^b[i]
	}
}

// Datum returns an argument that stands for v in `column = $1`, and in <, <= and
// the rest if t is Ordered. Its Type must be sent with the statement. Null, Least and
// Beyond give false, except that Least is also the empty string. With a nil scope, so does non-ASCII text.
func (t Type) Datum(v conflict.Value, scope *stmt.Scope) (stmt.Datum, bool) {
	s, ok := strings.CutPrefix(string(v), string(conflict.Least))
	if !ok || !t.Bounded() {
		return stmt.Datum{}, false
	}
	d := stmt.Datum{Bytes: []byte(s), Type: t.OID, Binary: true}
	switch f := t.family(); f {
	case texts, enums:
		ok = utf8.ValidString(s) && !strings.Contains(s, "\x00") && (!isForeign(scope) || isASCII(s))
		switch {
		case t.Enum:
			// The server has no operator for a domain over an enum.
			ok = ok && t.Domain == 0
		case t.OID == pgtype.BPCharOID:
			ok = ok && !strings.HasSuffix(s, " ")
		default:
			d.Type = pgtype.TextOID
		}
	case byteas:
	case uuids:
		ok = len(s) == width(t.OID)
	case numerics:
		d.Binary = false
		d.Bytes, ok = numericArgument(d.Bytes)
	default:
		if ok = len(s) == 8; ok {
			d, ok = t.fixedArgument(signed(s) ^ math.MinInt64)
		}
	}
	if !ok {
		return stmt.Datum{}, false
	}
	return d, true
}

// fixedArgument sends numbers in their widest type, since a column can be
// compared with values that it cannot hold.
func (t Type) fixedArgument(n int64) (stmt.Datum, bool) {
	oid, ok := t.OID, true
	switch t.family() {
	case integers:
		oid = pgtype.Int8OID
	case floats:
		oid = pgtype.Float8OID
		if n < 0 {
			n = -n | math.MinInt64
		}
	case oids:
		ok = fits(n, oid)
	case booleans:
		ok = n == 0 || n == 1
	case dates:
		ok = fits(n, pgtype.Int4OID)
	}
	b := binary.BigEndian.AppendUint64(nil, uint64(n))
	return stmt.Datum{Bytes: b[8-width(oid):], Type: oid, Binary: true}, ok
}

// numericArgument turns an encoded numeric, which it overwrites, into text.
func numericArgument(b []byte) ([]byte, bool) {
	if len(b) == 0 || b[0] < minusInfinity || b[0] > notANumber {
		return nil, false
	}
	v, b := value{m: int64(b[0])}, b[1:]
	if v.m != negative && v.m != positive {
		return []byte(formatNumeric(v)), len(b) == 0
	}
	if len(b) < 6 {
		return nil, false
	}
	if v.m == negative {
		invert(b)
	}
	var end string
	v.n = int64(int32(binary.BigEndian.Uint32(b)) ^ math.MinInt32)
	v.s, end = cutDigits(string(b[4:]))
	return []byte(formatNumeric(v)), end == "\x00" && v.n >= -maxExponent && v.n <= maxExponent
}

// Package pgvalue turns the values in a statement into [conflict.Value]s that
// compare as the server compares them, and back.
//
// Build an [Operand] from a literal or an argument, apply its casts, and hand it
// to the column's [Type]. Every answer comes with a flag that says whether it is
// sure. If it is not, the caller must leave the column unbounded. A sure answer
// may be [conflict.Null]: what comparing with NULL means is left to the caller.
// Nothing is promised about an operand that the server itself rejects.
//
// Comparisons are those of the built-in operators under the column's own
// collation.
//
// # Stability
//
// Guards are hashed from Values, so a value has one encoding in every process,
// on every platform and in every release. It depends neither on how the value was
// spelt or sent nor on the session's settings. A release may become sure of more
// operands, but must never change the bytes of a Value.
package pgvalue

import "github.com/jackc/pgx/v5/pgtype"

// NoTypmod is the Typmod of a type without a length or a precision.
const NoTypmod = -1

// Type is the type of a column, or the target of a cast.
//
// Values of two columns may be compared when [Type.SharesEncoding] says so.
type Type struct {
	// OID is the base type, with domains looked through.
	OID uint32
	// Typmod is as the catalog stores it; see [Typmod]. Beware that 0 is not
	// NoTypmod: it is the modifier of timestamp(0).
	Typmod int32
	// Domain, if not 0, is the domain that the column was declared with. It lets
	// arguments of that type be understood.
	Domain uint32
	// Deterministic is set when the collation tells apart all distinct strings.
	Deterministic bool
	// ByteOrdered is set when the collation sorts by bytes, as "C" does.
	ByteOrdered bool
	// Enum is set when OID is an enum.
	Enum bool
}

// family groups the types that share a representation and an encoding.
type family uint8

const (
	unsupported family = iota
	integers
	oids
	numerics
	floats
	booleans
	texts
	uuids
	byteas
	dates
	timestamps
	instants
	times
	enums
)

func familyOf(oid uint32) family {
	switch oid {
	case pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID:
		return integers
	case pgtype.OIDOID:
		return oids
	case pgtype.NumericOID:
		return numerics
	case pgtype.Float4OID, pgtype.Float8OID:
		return floats
	case pgtype.BoolOID:
		return booleans
	case pgtype.TextOID, pgtype.VarcharOID, pgtype.BPCharOID, pgtype.NameOID:
		return texts
	case pgtype.UUIDOID:
		return uuids
	case pgtype.ByteaOID:
		return byteas
	case pgtype.DateOID:
		return dates
	case pgtype.TimestampOID:
		return timestamps
	case pgtype.TimestamptzOID:
		return instants
	case pgtype.TimeOID:
		return times
	}
	return unsupported
}

func (t Type) family() family {
	if t.Enum {
		return enums
	}
	return familyOf(t.OID)
}

// Bounded reports whether a column of this type can be confined to points.
func (t Type) Bounded() bool {
	f := t.family()
	return f != unsupported && (f != texts || t.Deterministic)
}

// Ordered reports whether its encoding also keeps the server's order, so that
// the column can be confined to intervals.
func (t Type) Ordered() bool {
	f := t.family()
	return t.Bounded() && f != enums && (f != texts || t.ByteOrdered)
}

// IsText reports whether t is a string type, whose values a client's encoding may lack.
func (t Type) IsText() bool { return t.family() == texts }

// SharesEncoding reports whether a = b, for columns of types t and u, holds
// exactly when their Values are equal, so that a join can carry points across.
// Intervals carry over only if both types are also Ordered.
func (t Type) SharesEncoding(u Type) bool {
	if !t.Bounded() || !u.Bounded() || t.family() != u.family() {
		return false
	}
	if t.Enum || t.OID == pgtype.BPCharOID || u.OID == pgtype.BPCharOID {
		return t.OID == u.OID
	}
	return true
}

// Typmod returns the modifier of a type written with these arguments, such as
// the 10 and 2 of numeric(10, 2). It reports false if they are not understood.
func Typmod(oid uint32, args ...int32) (int32, bool) {
	if len(args) == 0 {
		return NoTypmod, true
	}
	n := args[0]
	switch oid {
	case pgtype.VarcharOID, pgtype.BPCharOID:
		return n + typmodHeader, len(args) == 1 && n >= 1 && n <= maxLength
	case pgtype.TimestampOID, pgtype.TimestamptzOID, pgtype.TimeOID:
		return min(n, 6), len(args) == 1 && n >= 0
	case pgtype.NumericOID:
		var scale int32
		if len(args) > 1 {
			scale = args[1]
		}
		ok := len(args) <= 2 && n >= 1 && n <= 1000 && scale >= -1000 && scale <= 1000
		return (n<<16 | scale&0x7ff) + typmodHeader, ok
	}
	return NoTypmod, false
}

const (
	// typmodHeader is what the server adds to lengths and numeric precisions.
	typmodHeader = 4
	// maxLength is the largest n in varchar(n).
	maxLength = 10 << 20
)

// EqualIsIdentical reports whether two equal values of this type are the same in
// every way. 1 and 1.0 are not, nor are 0 and -0, or 'a' and 'a ' as bpchar.
func (t Type) EqualIsIdentical() bool {
	f := t.family()
	return t.Bounded() && f != numerics && f != floats && t.OID != pgtype.BPCharOID
}

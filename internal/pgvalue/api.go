package pgvalue

import (
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

// Operand is a constant expression. The zero value is unsure.
type Operand struct{}

// FromLiteral returns a constant written in the SQL. A nil scope is taken to have a foreign encoding.
func FromLiteral(l stmt.Literal, scope *stmt.Scope) Operand { return Operand{} }

// FromDatum returns a bound argument, valid as long as d.Bytes. A Type of 0 is
// inferred from the first cast or the column. The server infers once for the whole
// statement, so do not pass such an argument if it is also used with another type.
func FromDatum(d stmt.Datum, scope *stmt.Scope) Operand { return Operand{} }

// Bool returns TRUE or FALSE.
func Bool(b bool) Operand { return Operand{} }

// Null returns NULL.
func Null() Operand { return Operand{} }

// Array returns ARRAY[elements...]. It keeps the slice.
func Array(elements []Operand) Operand { return Operand{} }

// IsNull reports whether o is surely NULL.
func (o Operand) IsNull() bool { return false }

// Negate returns -o.
func (o Operand) Negate() Operand { return o }

// Cast returns o::to. Only OID, Typmod and Enum matter. OID may be a built-in array type.
func (o Operand) Cast(to Type) Operand { return o }

// CastArray returns o::element[].
func (o Operand) CastArray(element Type) Operand { return o }

// Elements appends the elements of the array in `= ANY(o)` or `<> ALL(o)`, each
// fit for Compare. A NULL array gives one NULL.
func (o Operand) Elements(dst []Operand) ([]Operand, bool) { return dst, false }

// Compare returns the Value that o stands for in `column = o`, and in <, <= and
// the rest if t is Ordered.
func (t Type) Compare(o Operand) (conflict.Value, bool) { return "", false }

// CompareList appends the Values in `column IN (list...)` or NOT IN. Use it
// rather than Compare: the server first brings a list to one type.
func (t Type) CompareList(dst []conflict.Value, list []Operand) ([]conflict.Value, bool) {
	return dst, false
}

// CompareArray appends the Values in `column = ANY(array)`: Elements, then Compare.
func (t Type) CompareArray(dst []conflict.Value, array Operand) ([]conflict.Value, bool) {
	return dst, false
}

// Assign returns the Value that the column holds after o is assigned to it.
func (t Type) Assign(o Operand) (conflict.Value, bool) { return "", false }

// Returned returns the Value of the column as the server sent it in a row.
func (t Type) Returned(d stmt.Datum, scope *stmt.Scope) (conflict.Value, bool) { return "", false }

// AppendCompare is Compare, appending to dst. If unsure it returns dst unchanged.
func (t Type) AppendCompare(dst []byte, o Operand) ([]byte, bool) { return dst, false }

// AppendAssign is Assign, appending to dst.
func (t Type) AppendAssign(dst []byte, o Operand) ([]byte, bool) { return dst, false }

// AppendReturned is Returned, appending to dst.
func (t Type) AppendReturned(dst []byte, d stmt.Datum, scope *stmt.Scope) ([]byte, bool) {
	return dst, false
}

// Datum returns an argument that stands for v in `column = $1`, and in <, <= and
// the rest if t is Ordered. Its Type must be sent with the statement. Null, Least and
// Beyond give false, except that Least is also the empty string. With a nil scope, so does non-ASCII text.
func (t Type) Datum(v conflict.Value, scope *stmt.Scope) (stmt.Datum, bool) {
	return stmt.Datum{}, false
}

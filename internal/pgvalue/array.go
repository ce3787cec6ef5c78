package pgvalue

import (
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
)

var elementTypes = map[uint32]uint32{
	pgtype.Int2ArrayOID:        pgtype.Int2OID,
	pgtype.Int4ArrayOID:        pgtype.Int4OID,
	pgtype.Int8ArrayOID:        pgtype.Int8OID,
	pgtype.OIDArrayOID:         pgtype.OIDOID,
	pgtype.NumericArrayOID:     pgtype.NumericOID,
	pgtype.Float4ArrayOID:      pgtype.Float4OID,
	pgtype.Float8ArrayOID:      pgtype.Float8OID,
	pgtype.BoolArrayOID:        pgtype.BoolOID,
	pgtype.TextArrayOID:        pgtype.TextOID,
	pgtype.VarcharArrayOID:     pgtype.VarcharOID,
	pgtype.BPCharArrayOID:      pgtype.BPCharOID,
	pgtype.NameArrayOID:        pgtype.NameOID,
	pgtype.UUIDArrayOID:        pgtype.UUIDOID,
	pgtype.ByteaArrayOID:       pgtype.ByteaOID,
	pgtype.DateArrayOID:        pgtype.DateOID,
	pgtype.TimestampArrayOID:   pgtype.TimestampOID,
	pgtype.TimestamptzArrayOID: pgtype.TimestamptzOID,
	pgtype.TimeArrayOID:        pgtype.TimeOID,
}

// CastArray returns o::element[].
func (o Operand) CastArray(element Type) Operand {
	if element.family() == unsupported {
		return Operand{}
	}
	if o.form == nullForm && o.oid < firstUserOID {
		return Operand{form: nullForm, oid: anyArray}
	}
	// A cast of ARRAY[...] reaches each element before they are brought to one type.
	elements, ok := o.split(nil)
	if !ok {
		return Operand{}
	}
	for i, e := range elements {
		if e.oid == userElement {
			return Operand{} // it may be another enum, with a cast of the user's
		}
		elements[i] = e.Cast(element)
	}
	return Operand{form: listForm, oid: element.OID, elements: elements}
}

// Elements appends the elements of the array in `= ANY(o)` or `<> ALL(o)`, each
// fit for Compare. A NULL array gives one NULL.
func (o Operand) Elements(dst []Operand) ([]Operand, bool) {
	if o.form == nullForm {
		return append(dst, Null()), true
	}
	out, ok := o.split(dst)
	if !ok || o.form == listForm && o.oid == untyped && !unify(out[len(dst):]) {
		return dst, false
	}
	return out, true
}

// unify brings the elements of ARRAY[...] to one type: text, if none has any.
func unify(elements []Operand) bool {
	common := uint32(untyped)
	for i := range elements {
		var ok bool
		if common, ok = commonType(common, elements[i].oid); !ok {
			return false
		}
	}
	if common == untyped {
		common = pgtype.TextOID
	}
	for i := range elements {
		e := &elements[i]
		if e.form == listForm || e.oid != common && !e.coerce(Type{OID: common, Typmod: NoTypmod}, assignment) {
			return false
		}
	}
	return true
}

// split appends an array's elements as they stand.
func (o Operand) split(dst []Operand) ([]Operand, bool) {
	if o.form == listForm {
		return append(dst, o.elements...), true
	}
	element, known := elementTypes[o.oid]
	if o.oid >= firstUserOID {
		element = userElement
	} else if !known && o.oid != untyped {
		return dst, false
	}
	switch o.form {
	case textForm:
		// In a foreign encoding, a quote or a comma may be half of a character.
		if !o.foreign || isASCII(o.value.s) {
			return splitText(dst, o.value.s, element)
		}
	case binaryForm:
		return splitBinary(dst, o.value.s, element, o.foreign)
	}
	return dst, false
}

// splitText reads an array of one dimension, such as {a,"b c",NULL}.
func splitText(dst []Operand, s string, element uint32) ([]Operand, bool) {
	s = trimSpace(s)
	if len(s) < 2 || s[0] != '{' || s[len(s)-1] != '}' {
		return dst, false
	}
	s = trimSpace(s[1 : len(s)-1])
	for more := s != ""; more; {
		e := Operand{form: textForm, oid: element}
		var ok bool
		if strings.HasPrefix(s, `"`) {
			e.value.s, s, ok = cutQuoted(s[1:])
		} else {
			end := strings.IndexByte(s, ',')
			if end < 0 {
				end = len(s)
			}
			e.value.s, s = trimSpace(s[:end]), s[end:]
			ok = e.value.s != "" && !strings.ContainsAny(e.value.s, `{}"\`)
			if isWord(e.value.s, "null") {
				e.form = nullWordForm
			}
		}
		s, more = strings.CutPrefix(trimSpace(s), ",")
		if !ok || !more && s != "" {
			return dst, false
		}
		dst, s = append(dst, e), trimSpace(s)
	}
	return dst, true
}

// cutQuoted reads up to the closing quote, undoing backslashes.
func cutQuoted(s string) (text, rest string, ok bool) {
	var unescaped []byte
	for {
		i := strings.IndexAny(s, `"\`)
		switch {
		case i < 0, s[i] == '\\' && i+1 == len(s):
			return "", "", false
		case s[i] == '"':
			return string(unescaped) + s[:i], s[i+1:], true
		}
		unescaped = append(append(unescaped, s[:i]...), s[i+1])
		s = s[i+2:]
	}
}

// splitBinary reads the count of dimensions, flags, the element type, each
// dimension's size and lower bound, and then each element after its length.
func splitBinary(dst []Operand, s string, element uint32, foreign bool) ([]Operand, bool) {
	const header = 12
	if len(s) < header {
		return dst, false
	}
	dimensions, oid := signed(s[:4]), uint32(signed(s[8:header]))
	// A user's type with built-in elements is a domain, whose modifier is unknown.
	matches := element == untyped || element == oid || element == userElement && oid >= firstUserOID
	if !matches || oid == untyped || dimensions < 0 || header+8*dimensions > int64(len(s)) {
		return dst, false
	}
	for s = s[header+8*dimensions:]; len(s) >= 4; {
		e, size := Operand{form: nullForm, oid: oid, foreign: foreign}, signed(s[:4])
		s = s[4:]
		if size < -1 || size > int64(len(s)) {
			return dst, false
		}
		if size >= 0 {
			e.form, e.value.s, s = binaryForm, s[:size], s[size:]
		}
		dst = append(dst, e)
	}
	return dst, s == ""
}

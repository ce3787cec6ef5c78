package pgvalue

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"maps"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

// Some values cannot be compared by their bytes, but a condition on one still implies that
// it has a certain token. A write bounds a column's token column by all the tokens of its
// rows, and a read by some of which each row that it wants has one.

// TokenKind says what the tokens of a value are.
type TokenKind uint8

const (
	// Folded text has one: itself, in lower case and without spaces. Only ASCII is
	// understood, on which all locales agree.
	Folded TokenKind = iota + 1
	// Address is an inet, whose token is its address.
	Address
	// Elements are those of an array.
	Elements
	// Leaves are the strings, numbers and Booleans in a jsonb document.
	Leaves
)

// IsMany reports whether one value may have several tokens.
func (k TokenKind) IsMany() bool { return k >= Elements }

// Tokenizer is a column's way to tokens. The zero value has none.
type Tokenizer struct {
	Kind TokenKind
	// OID is the column's base type, and Element that of an array's elements.
	OID     uint32
	Element Type
}

// tokenOffset is past every real column, and keeps a column's member of conflict.Columns.
const tokenOffset = 63 * 26

// TokenColumn returns the column that holds the tokens of c.
func TokenColumn(c conflict.Column) conflict.Column { return c + tokenOffset }

// IsTokenColumn reports whether c is one of those.
func IsTokenColumn(c conflict.Column) bool { return c > tokenOffset }

// Tokenizer returns that of a column of a built-in type.
func (t Type) Tokenizer() Tokenizer {
	z := Tokenizer{OID: t.OID}
	switch element, isArray := elementTypes[t.OID]; {
	case t.OID == pgtype.TextOID && t.Deterministic, t.OID == pgtype.VarcharOID && t.Deterministic:
		z.Kind = Folded
	case t.OID == pgtype.InetOID:
		z.Kind = Address
	case t.OID == pgtype.JSONBOID:
		z.Kind = Leaves
	case isArray:
		if z.Element = (Type{OID: element, Typmod: t.Typmod, Deterministic: t.Deterministic}); z.Element.Bounded() {
			z.Kind = Elements
		}
	}
	return z
}

const (
	maxTokens        = 64
	maxDocumentBytes = 4 << 10
	// noTokens stands for a value that has none, so that its bound is not empty.
	noTokens = conflict.Null
)

// All appends the tokens of the value that a column has once o is assigned to it.
func (z Tokenizer) All(dst []conflict.Value, o Operand) ([]conflict.Value, bool) {
	out, ok := z.tokens(dst, o, z.Element)
	if len(out) == len(dst) {
		out = append(out, noTokens)
	}
	return out, ok && len(out)-len(dst) <= maxTokens
}

// Returned returns the column's value as the server sent it in a row.
func (z Tokenizer) Returned(d stmt.Datum, scope *stmt.Scope) Operand {
	// A float's text may have been rounded by extra_float_digits.
	if z.Kind == Elements && z.Element.family() == floats && !d.Binary && d.Bytes != nil {
		return Operand{}
	}
	return FromDatum(d, scope)
}

// Any appends tokens of which a value has one, if it shares an element with o.
func (z Tokenizer) Any(dst []conflict.Value, o Operand) ([]conflict.Value, bool) {
	element := z.Element
	element.Typmod = NoTypmod
	out, ok := z.tokens(dst, o, element)
	return out, ok && len(out) > len(dst)
}

// One appends a token that a value has, if it equals or contains o.
func (z Tokenizer) One(dst []conflict.Value, o Operand) ([]conflict.Value, bool) {
	out, ok := z.Any(dst, o)
	return out[:min(len(out), len(dst)+1)], ok
}

// Part appends the token that a value has, if o equals one of its elements, or the text of
// a part of it. as is the integer type to which that text is cast, or the zero Type.
func (z Tokenizer) Part(dst []conflict.Value, o Operand, as Type) ([]conflict.Value, bool) {
	if z.Kind == Elements {
		v, ok := z.Element.Compare(o)
		return append(dst, v), ok
	}
	if as.family() == integers {
		ok := o.decode(as) && o.form == decodedForm && familyOf(o.oid) == integers
		return append(dst, numberToken(float64(o.value.n))), ok
	}
	s, ok := o.text(0)
	// It may also be the text of an object or an array.
	return append(dst, leafToken(s)), ok && !strings.HasPrefix(s, "{") && !strings.HasPrefix(s, "[")
}

// Network returns the tokens between which are those of the addresses inside o.
func (z Tokenizer) Network(o Operand) (first, last conflict.Value, ok bool) {
	network, ok := o.address()
	if !ok {
		return "", "", false
	}
	end := network.Addr().AsSlice()
	for bit := network.Bits(); bit < 8*len(end); bit++ {
		end[bit/8] |= 0x80 >> (bit % 8)
	}
	return addressToken(network.Masked().Addr().AsSlice()), addressToken(end), true
}

func (z Tokenizer) tokens(dst []conflict.Value, o Operand, element Type) ([]conflict.Value, bool) {
	if o.form == nullForm {
		return dst, o.oid < firstUserOID || o.oid == z.OID
	}
	switch z.Kind {
	case Folded:
		s, ok := o.text(z.OID)
		return append(dst, conflict.Least+conflict.Value(strings.ToLower(strings.ReplaceAll(s, " ", "")))), ok && isASCII(s)
	case Address:
		address, ok := o.address()
		return append(dst, addressToken(address.Addr().AsSlice())), ok
	case Elements:
		if o.form == listForm && o.oid == untyped {
			// With no cast, ARRAY[...] first brings its elements to one type.
			var ok bool
			if o.elements, ok = o.Elements(nil); !ok {
				return dst, false
			}
		}
		list := o.CastArray(element)
		if list.form != listForm {
			return dst, list.form == nullForm
		}
		return element.compareEach(dst, list.elements)
	}
	return o.leaves(dst)
}

// text returns o, if it is a string of a built-in type or of the given one.
func (o Operand) text(oid uint32) (string, bool) {
	isText := o.oid == untyped && o.form == textForm || o.oid == pgtype.TextOID || o.oid == pgtype.VarcharOID || o.oid == oid && oid != 0
	hasBytes := o.form == textForm || o.form == binaryForm || o.form == decodedForm
	return o.value.s, isText && hasBytes && (!o.foreign || isASCII(o.value.s))
}

// NullIfEmpty returns o, or NULL if it is the empty string.
func (o Operand) NullIfEmpty() Operand {
	switch s, ok := o.text(0); {
	case o.form == nullForm || ok && s != "":
		return o
	case ok:
		return Operand{form: nullForm, oid: o.oid}
	}
	return Operand{}
}

func addressToken(address []byte) conflict.Value {
	return conflict.Least + conflict.Value(rune(len(address))) + conflict.Value(address)
}

func (o Operand) address() (netip.Prefix, bool) {
	s := o.value.s
	if o.form == binaryForm && (o.oid == pgtype.InetOID || o.oid == pgtype.CIDROID) {
		// The family, the bits of the mask, a flag and the length come first.
		const header = 4
		if len(s) < header {
			return netip.Prefix{}, false
		}
		address, _ := netip.AddrFromSlice([]byte(s[header:]))
		prefix := netip.PrefixFrom(address, int(s[1]))
		return prefix, prefix.IsValid()
	}
	if _, ok := o.text(pgtype.InetOID); !ok && (o.form != textForm || o.oid != pgtype.CIDROID) {
		return netip.Prefix{}, false
	}
	// With no mask, a cidr takes one from the address's class.
	if address, err := netip.ParseAddr(s); err == nil && o.oid != pgtype.CIDROID {
		return netip.PrefixFrom(address, address.BitLen()), address.Zone() == ""
	}
	prefix, err := netip.ParsePrefix(s)
	return prefix, err == nil
}

func (o Operand) leaves(dst []conflict.Value) ([]conflict.Value, bool) {
	s, ok := o.text(pgtype.JSONBOID)
	if !ok && o.oid == pgtype.JSONOID {
		s, ok = o.text(pgtype.JSONOID)
	} else if o.form == binaryForm && o.oid == pgtype.JSONBOID {
		s, _ = strings.CutPrefix(s, "\x01") // the version
	}
	if !ok || len(s) > maxDocumentBytes {
		return dst, false
	}
	decoder := json.NewDecoder(strings.NewReader(s))
	decoder.UseNumber()
	var document any
	if decoder.Decode(&document) != nil {
		return dst, false
	}
	return appendLeaves(dst, document)
}

// otherInteger matches what some servers read as an integer, and ParseFloat does not.
var otherInteger = regexp.MustCompile(`^\s*[-+]?(0[xXoObB]|\d+_)[\da-fA-F_]*\s*$`)

func appendLeaves(dst []conflict.Value, document any) (_ []conflict.Value, ok bool) {
	var parts []any
	switch v := document.(type) {
	case string:
		return append(dst, leafToken(v)), !otherInteger.MatchString(v)
	case json.Number:
		return append(dst, leafToken(string(v))), true
	case bool:
		return append(dst, leafToken(strconv.FormatBool(v))), true
	case []any:
		parts = v
	case map[string]any:
		for _, key := range slices.Sorted(maps.Keys(v)) {
			parts = append(parts, v[key])
		}
	}
	for _, part := range parts {
		if dst, ok = appendLeaves(dst, part); !ok {
			return dst, false
		}
	}
	return dst, true
}

// leafToken gives all the spellings of a number one token.
func leafToken(s string) conflict.Value {
	if f, err := strconv.ParseFloat(strings.TrimSpace(s), 64); err == nil || errors.Is(err, strconv.ErrRange) {
		return numberToken(f)
	}
	return conflict.Least + "s" + conflict.Value(s)
}

func numberToken(f float64) conflict.Value {
	return conflict.Least + "n" + conflict.Value(binary.BigEndian.AppendUint64(nil, uint64(floatRank(f)^math.MinInt64)))
}

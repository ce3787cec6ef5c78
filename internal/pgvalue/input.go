package pgvalue

import (
	"encoding/hex"
	"math"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/internal/stmt"
)

// maxNameBytes is where a server built with the default settings cuts a name.
const maxNameBytes = 63

// fromText does the work of a type's input function, for the spellings that mean
// the same on every server and under every setting.
func fromText(s string, f family, oid uint32, foreign bool) (value, bool) {
	if foreign && !isASCII(s) {
		return value{}, false
	}
	switch f {
	case texts, enums:
		return stringValue(s, oid)
	case uuids:
		return parseUUID(s)
	case byteas:
		return parseBytea(s)
	}
	s = trimSpace(s)
	switch f {
	case integers:
		n, ok := parseInteger(s)
		return value{n: n}, ok && fits(n, oid)
	case oids:
		// A leading zero means octal from PostgreSQL 16 on.
		n, ok := parseInteger(s)
		return value{n: n}, ok && fits(n, oid) && (len(s) == 1 || s[0] > '0')
	case numerics:
		return parseNumeric(s)
	case floats:
		return parseFloat(s, oid)
	case booleans:
		state := stmt.ParseSwitch(s)
		return boolValue(state == stmt.On), state != stmt.Unsaid
	case dates, timestamps, instants, times:
		n, ok := parseDateTime(s, f)
		return value{n: n}, ok
	}
	return value{}, false
}

// fromBinary does the work of a type's receive function.
func fromBinary(s string, f family, oid uint32, foreign bool) (value, bool) {
	switch f {
	case texts, enums:
		return fromText(s, f, oid, foreign)
	case byteas:
		return value{s: s}, true
	case numerics:
		return receiveNumeric(s)
	}
	if f == unsupported || len(s) != width(oid) {
		return value{}, false
	}
	if f == uuids {
		return value{n: signed(s[:8]), m: signed(s[8:])}, true
	}
	n := signed(s)
	switch oid {
	case pgtype.OIDOID:
		n = int64(uint32(n))
	case pgtype.BoolOID:
		return boolValue(n != 0), true
	case pgtype.Float4OID:
		return floatValue(float64(math.Float32frombits(uint32(n)))), true
	}
	return value{n: n}, true
}

// width returns the size of a fixed-size type on the wire.
func width(oid uint32) int {
	switch oid {
	case pgtype.BoolOID:
		return 1
	case pgtype.Int2OID:
		return 2
	case pgtype.Int4OID, pgtype.OIDOID, pgtype.Float4OID, pgtype.DateOID:
		return 4
	case pgtype.UUIDOID:
		return 16
	}
	return 8
}

// signed reads a big-endian integer of one to eight bytes.
func signed(s string) int64 {
	n := int64(int8(s[0]))
	for i := 1; i < len(s); i++ {
		n = n<<8 | int64(s[i])
	}
	return n
}

func fits(n int64, oid uint32) bool {
	switch oid {
	case pgtype.Int2OID:
		return n == int64(int16(n))
	case pgtype.Int4OID:
		return n == int64(int32(n))
	case pgtype.OIDOID:
		return n == int64(uint32(n))
	}
	return true
}

func stringValue(s string, oid uint32) (value, bool) {
	if oid == pgtype.BPCharOID {
		s = strings.TrimRight(s, " ")
	}
	return value{s: s}, oid != pgtype.NameOID || len(s) <= maxNameBytes
}

func boolValue(b bool) value {
	if b {
		return value{n: 1}
	}
	return value{}
}

func floatValue(f float64) value { return value{n: int64(math.Float64bits(f))} }

func (v value) float() float64 { return math.Float64frombits(uint64(v.n)) }

// parseInteger reads a plain decimal integer. Unlike strconv, it does not
// allocate when it fails, as it does for every decimal fraction.
func parseInteger(s string) (int64, bool) {
	s, minus := cutSign(s)
	var n uint64
	for i := range len(s) {
		if !isDigit(s[i]) || n > math.MaxInt64/10 {
			return 0, false
		}
		n = n*10 + uint64(s[i]-'0')
	}
	if minus {
		return -int64(n), s != "" && n <= 1<<63
	}
	return int64(n), s != "" && n < 1<<63
}

func parseFloat(s string, oid uint32) (value, bool) {
	// Hexadecimal floats depend on the server's C library.
	if strings.ContainsAny(s, "xX_") {
		return value{}, false
	}
	f, err := strconv.ParseFloat(s, 8*width(oid))
	return floatValue(f), err == nil
}

// parseUUID allows braces, and a hyphen after any group of four digits.
func parseUUID(s string) (value, bool) {
	if len(s) > 2 && s[0] == '{' && s[len(s)-1] == '}' {
		s = s[1 : len(s)-1]
	}
	var hi, lo uint64
	for group := range 8 {
		if group > 0 {
			s = strings.TrimPrefix(s, "-")
		}
		if len(s) < 4 {
			return value{}, false
		}
		digits, err := strconv.ParseUint(s[:4], 16, 16)
		if err != nil {
			return value{}, false
		}
		hi, lo = hi<<16|lo>>48, lo<<16|digits
		s = s[4:]
	}
	return value{n: int64(hi), m: int64(lo)}, s == ""
}

func parseBytea(s string) (value, bool) {
	if digits, ok := strings.CutPrefix(s, `\x`); ok {
		b, err := hex.DecodeString(strings.Join(strings.Fields(digits), ""))
		return value{s: string(b)}, err == nil
	}
	var b strings.Builder
	for {
		plain, rest, escaped := strings.Cut(s, `\`)
		b.WriteString(plain)
		switch {
		case !escaped:
			return value{s: b.String()}, true
		case strings.HasPrefix(rest, `\`):
			b.WriteByte('\\')
			s = rest[1:]
		default:
			n, err := strconv.ParseUint(rest[:min(3, len(rest))], 8, 8)
			if err != nil || len(rest) < 3 {
				return value{}, false
			}
			b.WriteByte(byte(n))
			s = rest[3:]
		}
	}
}

func cutSign(s string) (rest string, minus bool) {
	if s != "" && (s[0] == '-' || s[0] == '+') {
		return s[1:], s[0] == '-'
	}
	return s, false
}

func cutDigits(s string) (digits, rest string) {
	rest = strings.TrimLeft(s, "0123456789")
	return s[:len(s)-len(rest)], rest
}

// trimSpace removes ASCII white space only.
func trimSpace(s string) string { return strings.Trim(s, " \t\n\v\f\r") }

func isDigit(c byte) bool { return c >= '0' && c <= '9' }

// isWord matches an ASCII word in any case. Equal lengths rule out Unicode's foldings.
func isWord(s, word string) bool { return len(s) == len(word) && strings.EqualFold(s, word) }

func isASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r >= utf8.RuneSelf })
}

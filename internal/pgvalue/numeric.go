package pgvalue

import (
	"strconv"
	"strings"
)

// A numeric is a value whose m is one of these classes, which are in the server's
// order and are part of the encoding. A negative or positive one is
// 0.s times ten to the n, where s neither starts nor ends with a zero.
const (
	minusInfinity = iota + 1
	negative
	zero
	positive
	plusInfinity
	notANumber
)

// maxExponent is the largest written exponent that every server version takes.
const maxExponent = 1000

// newNumeric returns 0.digits times ten to the exponent.
func newNumeric(minus bool, digits string, exponent int64) value {
	significant := strings.TrimLeft(digits, "0")
	exponent -= int64(len(digits) - len(significant))
	significant = strings.TrimRight(significant, "0")
	switch {
	case significant == "":
		return value{m: zero}
	case minus:
		return value{m: negative, s: significant, n: exponent}
	}
	return value{m: positive, s: significant, n: exponent}
}

func parseNumeric(s string) (value, bool) {
	word, minus := cutSign(s)
	switch {
	case isWord(s, "nan"):
		return value{m: notANumber}, true
	case !isWord(word, "inf") && !isWord(word, "infinity"):
		return parseDecimal(s)
	case minus:
		return value{m: minusInfinity}, true
	}
	return value{m: plusInfinity}, true
}

func parseDecimal(s string) (value, bool) {
	s, minus := cutSign(s)
	whole, s := cutDigits(s)
	var fraction string
	if strings.HasPrefix(s, ".") {
		fraction, s = cutDigits(s[1:])
	}
	var exponent int64
	if s != "" {
		var ok bool
		exponent, ok = parseInteger(s[1:])
		if !ok || s[0] != 'e' && s[0] != 'E' || exponent < -maxExponent || exponent > maxExponent {
			return value{}, false
		}
	}
	return newNumeric(minus, whole+fraction, int64(len(whole))+exponent), whole != "" || fraction != ""
}

// receiveNumeric reads the count of base-10000 digits, the weight of the first,
// the sign, the scale and then the digits, all of 16 bits.
func receiveNumeric(s string) (value, bool) {
	if len(s) < 8 || len(s) != 8+2*int(uint16(signed(s[:2]))) {
		return value{}, false
	}
	weight, sign, scale := signed(s[2:4]), uint16(signed(s[4:6])), signed(s[6:8])
	switch sign {
	case 0xc000:
		return value{m: notANumber}, true
	case 0xd000:
		return value{m: plusInfinity}, true
	case 0xf000:
		return value{m: minusInfinity}, true
	}
	digits := make([]byte, 0, 64)
	for s = s[8:]; s != ""; s = s[2:] {
		d := signed(s[:2])
		if d < 0 || d > 9999 {
			return value{}, false
		}
		digits = append(digits, '0'+byte(d/1000), '0'+byte(d/100%10), '0'+byte(d/10%10), '0'+byte(d%10))
	}
	// The server drops the digits that the scale hides.
	exponent := 4 * (weight + 1)
	digits = digits[:max(0, min(int64(len(digits)), exponent+scale))]
	return newNumeric(sign != 0, string(digits), exponent), (sign == 0 || sign == 0x4000) && scale >= 0
}

func formatNumeric(v value) string {
	switch v.m {
	case minusInfinity:
		return "-Infinity"
	case negative:
		return "-" + formatNumeric(negateNumeric(v))
	case zero:
		return "0"
	case plusInfinity:
		return "Infinity"
	case notANumber:
		return "NaN"
	}
	return "0." + v.s + "e" + strconv.FormatInt(v.n, 10)
}

func negateNumeric(v value) value {
	if v.m != notANumber {
		v.m = 2*zero - v.m
	}
	return v
}

// roundNumeric rounds to scale places after the point, halves away from zero.
func roundNumeric(v value, scale int64) value {
	keep := v.n + scale
	switch {
	case v.s == "" || keep >= int64(len(v.s)):
		return v
	case keep < 0:
		return value{m: zero}
	case v.s[keep] < '5':
		return newNumeric(v.m == negative, v.s[:keep], v.n)
	}
	// The extra zero takes a carry out of the first digit.
	digits := []byte(strings.TrimRight("0"+v.s[:keep], "9"))
	digits[len(digits)-1]++
	return newNumeric(v.m == negative, string(digits), v.n+1)
}

func isWhole(v value) bool { return v.m == zero || v.s != "" && v.n >= int64(len(v.s)) }

func numericToInteger(v value) (int64, bool) {
	const maxDigits = 19
	v = roundNumeric(v, 0)
	if v.s == "" || v.n > maxDigits {
		return 0, v.m == zero
	}
	digits := v.s + strings.Repeat("0", int(v.n)-len(v.s))
	if v.m == negative {
		digits = "-" + digits
	}
	return parseInteger(digits)
}

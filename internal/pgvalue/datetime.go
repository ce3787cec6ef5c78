package pgvalue

import (
	"math"
	"strconv"
	"strings"
	"time"
)

const (
	microsPerSecond = 1_000_000
	secondsPerDay   = 24 * 60 * 60
	microsPerDay    = secondsPerDay * microsPerSecond
	// epochDays is 2000-01-01, from which the server counts, in days since 1970.
	epochDays = 10957
)

// parseDateTime reads ISO 8601 with a four-digit year, the one spelling that
// DateStyle leaves alone. Words such as "now", zone names, and a timestamptz
// without an offset depend on the session, and are refused.
func parseDateTime(s string, f family) (int64, bool) {
	if f != times {
		if n, ok := parseTimestampWord(s); ok {
			if f == dates {
				n = timestampToDate(n)
			}
			return n, true
		}
	}

	r := timeReader{rest: s}
	var days, micros, offset int64
	hasDate := len(s) > 4 && s[4] == '-'
	if hasDate {
		days = r.date()
	}
	// The input function of time does not take a T after a date.
	hasClock := !hasDate || r.skip(" ") || f != times && r.skip("T")
	if hasClock {
		micros = r.clock()
	}
	hasOffset := hasClock && r.rest != ""
	if hasOffset {
		offset = r.offset()
	}
	if r.failed || r.rest != "" {
		return 0, false
	}

	// The types without a zone ignore an offset, and a date ignores a clock.
	switch f {
	case dates:
		return days, hasDate
	case times:
		return micros, hasClock
	case timestamps:
		return days*microsPerDay + micros, hasDate
	}
	return days*microsPerDay + micros - offset*microsPerSecond, hasDate && hasOffset
}

func parseTimestampWord(s string) (int64, bool) {
	switch {
	case isWord(s, "infinity"):
		return math.MaxInt64, true
	case isWord(s, "-infinity"):
		return math.MinInt64, true
	}
	return -epochDays * microsPerDay, isWord(s, "epoch")
}

// timeReader consumes the fields of a timestamp. Once failed, its results mean nothing.
type timeReader struct {
	rest   string
	failed bool
}

func (r *timeReader) require(ok bool) { r.failed = r.failed || !ok }

func (r *timeReader) skip(prefix string) (found bool) {
	r.rest, found = strings.CutPrefix(r.rest, prefix)
	return found
}

// field reads a number of exactly this many digits.
func (r *timeReader) field(digits int, most int64) int64 {
	var text string
	text, r.rest = cutDigits(r.rest)
	n, _ := parseInteger(text)
	r.require(len(text) == digits && n <= most)
	return n
}

func (r *timeReader) date() (days int64) {
	year := r.field(4, 9999)
	r.require(r.skip("-"))
	month := r.field(2, 12)
	r.require(r.skip("-"))
	day := r.field(2, 31)
	t := time.Date(int(year), time.Month(month), int(day), 0, 0, 0, 0, time.UTC)
	r.require(year > 0 && month > 0 && t.Day() == int(day))
	return t.Unix()/secondsPerDay - epochDays
}

func (r *timeReader) clock() (micros int64) {
	seconds := 3600 * r.field(2, 23)
	r.require(r.skip(":"))
	seconds += 60 * r.field(2, 59)
	if !r.skip(":") {
		return seconds * microsPerSecond
	}
	seconds += r.field(2, 59)
	if start := r.rest; r.skip(".") {
		// The server, too, rounds the fraction by way of a float8.
		var digits string
		digits, r.rest = cutDigits(r.rest)
		fraction, err := strconv.ParseFloat(start[:1+len(digits)], 64)
		r.require(err == nil && len(digits) <= 9)
		micros = int64(math.RoundToEven(fraction * microsPerSecond))
	}
	return seconds*microsPerSecond + micros
}

// offset reads Z, +hh, +hhmm, +hh:mm or +hh:mm:ss.
func (r *timeReader) offset() (seconds int64) {
	r.skip(" ")
	if r.skip("Z") {
		return 0
	}
	minus := r.skip("-")
	r.require(minus || r.skip("+"))
	if digits, _ := cutDigits(r.rest); len(digits) == 4 {
		n := r.field(4, 1559)
		r.require(n%100 < 60)
		seconds = n/100*3600 + n%100*60
	} else {
		seconds = 3600 * r.field(2, 15)
		for unit := int64(60); unit > 0 && r.skip(":"); unit /= 60 {
			seconds += unit * r.field(2, 59)
		}
	}
	if minus {
		return -seconds
	}
	return seconds
}

func isInfinite(micros int64) bool { return micros == math.MaxInt64 || micros == math.MinInt64 }

// roundMicros rounds to this many places of a second, halves away from 2000-01-01.
func roundMicros(micros int64, places int32) int64 {
	if isInfinite(micros) {
		return micros
	}
	unit := int64(1)
	for range 6 - places {
		unit *= 10
	}
	if micros < 0 {
		return (micros - unit/2) / unit * unit
	}
	return (micros + unit/2) / unit * unit
}

func dateToTimestamp(days int64) (int64, bool) {
	// The day after the last timestamp, 294277-01-01.
	const endDays = 106751983
	switch days {
	case math.MaxInt32:
		return math.MaxInt64, true
	case math.MinInt32:
		return math.MinInt64, true
	}
	return days * microsPerDay, days > -endDays && days < endDays
}

func timestampToDate(micros int64) int64 {
	switch {
	case micros == math.MaxInt64:
		return math.MaxInt32
	case micros == math.MinInt64:
		return math.MinInt32
	case micros%microsPerDay < 0:
		return micros/microsPerDay - 1
	}
	return micros / microsPerDay
}

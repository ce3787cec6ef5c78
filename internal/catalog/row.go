package catalog

import (
	"fmt"
	"strconv"
	"strings"
)

// row reads the text fields of one result row from left to right. NULL reads
// as a zero value. The first failure is kept in err.
type row struct {
	fields [][]byte
	err    error
}

func (r *row) fail(format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf(format, args...)
	}
}

func (r *row) text() string {
	if len(r.fields) == 0 {
		r.fail("a row has too few fields")
		return ""
	}
	field := r.fields[0]
	r.fields = r.fields[1:]
	return string(field)
}

func (r *row) flag() bool  { return r.text() == "t" }
func (r *row) int() int    { return int(r.parse(r.text())) }
func (r *row) oid() uint32 { return uint32(r.parse(r.text())) }

func (r *row) parse(text string) int64 {
	if text == "" {
		return 0
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		r.fail("%q is not a number", text)
	}
	return n
}

// oids reads an array or a vector of OIDs, or of attribute numbers.
func (r *row) oids() []uint32 {
	var oids []uint32
	for text := range strings.FieldsFuncSeq(r.text(), func(c rune) bool { return strings.ContainsRune("{}, ", c) }) {
		oids = append(oids, uint32(r.parse(text)))
	}
	return oids
}

// texts reads a one-dimensional array without NULLs. It works on bytes, since
// the server's encoding may not be UTF-8.
func (r *row) texts() []string {
	array := r.text()
	if len(array) <= len("{}") {
		return nil
	}
	var (
		elements []string
		element  []byte
		quoted   bool
	)
	for i := 1; i < len(array)-1; i++ {
		switch c := array[i]; {
		case c == '\\':
			i++
			element = append(element, array[i])
		case c == '"':
			quoted = !quoted
		case c == ',' && !quoted:
			elements = append(elements, string(element))
			element = element[:0]
		default:
			element = append(element, c)
		}
	}
	return append(elements, string(element))
}

package wire

import (
	"bytes"
	"encoding/binary"

	"github.com/unskew/unskew/internal/stmt"
)

// The types of the messages that a client sends.
const (
	Bind         = 'B'
	Close        = 'C'
	CopyData     = 'd'
	CopyDone     = 'c'
	CopyFail     = 'f'
	Describe     = 'D'
	Execute      = 'E'
	Flush        = 'H'
	FunctionCall = 'F'
	Parse        = 'P'
	Query        = 'Q'
	Sync         = 'S'
	Terminate    = 'X'
)

// What a Describe or Close refers to.
const (
	OfStatement = 'S'
	OfPortal    = 'P'
)

// Cursor takes the fields off a message body. Past the end it yields zeros and
// sets Short.
type Cursor struct {
	Rest  []byte
	Short bool
}

// Take returns the next n bytes.
func (c *Cursor) Take(n int) []byte {
	if n < 0 || n > len(c.Rest) {
		c.Short, c.Rest = true, nil
		return nil
	}
	taken := c.Rest[:n:n]
	c.Rest = c.Rest[n:]
	return taken
}

// Uint16 returns the next count.
func (c *Cursor) Uint16() int {
	if b := c.Take(2); b != nil {
		return int(binary.BigEndian.Uint16(b))
	}
	return 0
}

// Uint32 returns the next OID or length.
func (c *Cursor) Uint32() uint32 {
	if b := c.Take(4); b != nil {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

// String returns the next string, without its terminator.
func (c *Cursor) String() []byte {
	s := c.Take(bytes.IndexByte(c.Rest, 0))
	c.Take(1)
	return s
}

// Field returns the next value, or nil for NULL.
func (c *Cursor) Field() []byte {
	n := int32(c.Uint32())
	if n < 0 {
		return nil
	}
	return c.Take(int(n))
}

// Types returns the next list of OIDs.
func (c *Cursor) Types() []uint32 {
	n := c.Uint16()
	if n == 0 {
		return nil
	}
	types := make([]uint32, n)
	for i := range types {
		types[i] = c.Uint32()
	}
	return types
}

// Formats is the format codes of a Bind: none for all text, one for all
// values, or one for each.
type Formats []byte

// AllBinary asks for every value in binary.
var AllBinary = Formats{0, 1}

// Formats returns the next list of format codes.
func (c *Cursor) Formats() Formats { return c.Take(2 * c.Uint16()) }

// Binary reports whether value i is binary.
func (f Formats) Binary(i int) bool {
	if len(f) == 2 {
		i = 0
	}
	return 2*i+1 < len(f) && f[2*i+1] == 1
}

// Arguments is the part of a Bind that holds the arguments and their formats.
// An empty one has none.
type Arguments []byte

// Arguments returns the next arguments.
func (c *Cursor) Arguments() Arguments {
	all := c.Rest
	c.Formats()
	n := c.Uint16()
	if n == 0 {
		return nil
	}
	for range n {
		c.Field()
	}
	return all[:len(all)-len(c.Rest)]
}

// AppendTo appends the arguments to data, with those of their types that are known.
func (a Arguments) AppendTo(data []stmt.Datum, types []uint32) []stmt.Datum {
	c := Cursor{Rest: a}
	formats := c.Formats()
	for i := range c.Uint16() {
		datum := stmt.Datum{Bytes: c.Field(), Binary: formats.Binary(i)}
		if i < len(types) {
			datum.Type = types[i]
		}
		data = append(data, datum)
	}
	return data
}

// Encode returns data as the arguments of a Bind and the types of a Parse.
func Encode(data []stmt.Datum) (Arguments, []uint32) {
	types := make([]uint32, len(data))
	b := appendUint16(nil, len(data))
	for i, datum := range data {
		types[i] = datum.Type
		if datum.Binary {
			b = append(b, 0, 1)
		} else {
			b = append(b, 0, 0)
		}
	}
	b = appendUint16(b, len(data))
	for _, datum := range data {
		if datum.Bytes == nil {
			b = append(b, 0xff, 0xff, 0xff, 0xff)
			continue
		}
		b = append(binary.BigEndian.AppendUint32(b, uint32(len(datum.Bytes))), datum.Bytes...)
	}
	return b, types
}

func appendUint16(b []byte, n int) []byte { return binary.BigEndian.AppendUint16(b, uint16(n)) }

func appendString(b []byte, s string) []byte { return append(append(b, s...), 0) }

func begin(b []byte, messageType byte) ([]byte, int) {
	return append(b, messageType, 0, 0, 0, 0), len(b) + 1
}

func finish(b []byte, lengthAt int) []byte {
	binary.BigEndian.PutUint32(b[lengthAt:], uint32(len(b)-lengthAt))
	return b
}

// AppendEmpty appends a message that has no body.
func AppendEmpty(b []byte, messageType byte) []byte { return append(b, messageType, 0, 0, 0, 4) }

// AppendText appends a message whose body is one string.
func AppendText(b []byte, messageType byte, text string) []byte {
	b, at := begin(b, messageType)
	return finish(appendString(b, text), at)
}

// AppendParse appends a Parse.
func AppendParse(b []byte, name, sql string, types []uint32) []byte {
	b, at := begin(b, Parse)
	b = appendUint16(appendString(appendString(b, name), sql), len(types))
	for _, oid := range types {
		b = binary.BigEndian.AppendUint32(b, oid)
	}
	return finish(b, at)
}

// AppendCloseStatement appends a Close of a prepared statement.
func AppendCloseStatement(b []byte, name string) []byte {
	return AppendText(b, Close, string(OfStatement)+name)
}

// AppendDescribeStatement appends a Describe of a prepared statement.
func AppendDescribeStatement(b []byte, name string) []byte {
	return AppendText(b, Describe, string(OfStatement)+name)
}

// AppendRun appends the Bind, optional Describe and Execute that run a prepared
// statement. If results has a code for each column, extra more are asked for in binary.
func AppendRun(b []byte, name string, args Arguments, results Formats, extra int, describe bool) []byte {
	b, at := begin(b, Bind)
	b = appendString(append(b, 0), name)
	if len(args) == 0 {
		b = append(b, 0, 0, 0, 0)
	}
	b = append(b, args...)
	if len(results) <= 2 {
		extra = 0
	}
	b = append(appendUint16(b, len(results)/2+extra), results...)
	for range extra {
		b = append(b, AllBinary...)
	}
	b = finish(b, at)
	if describe {
		b = append(b, Describe, 0, 0, 0, 6, OfPortal, 0)
	}
	return append(b, Execute, 0, 0, 0, 9, 0, 0, 0, 0, 0)
}

// Package wire frames PostgreSQL protocol messages without decoding them, so
// that rows pass from the server to pgx as bytes.
package wire

import (
	"encoding/binary"
	"errors"
	"io"
)

const (
	headerSize     = 5
	readBufferSize = 16 << 10
)

// ErrMalformed reports a message that does not follow the protocol.
var ErrMalformed = errors.New("unskew: malformed protocol message")

// Message is one whole message: its type, length and body.
type Message []byte

// Type returns the message's type byte.
func (m Message) Type() byte { return m[0] }

// Body returns what follows the header.
func (m Message) Body() []byte { return m[headerSize:] }

// size returns the size of the message that starts b, or that of a header if b
// is too short to tell.
func size(b []byte) (int, error) {
	if len(b) < headerSize {
		return headerSize, nil
	}
	n := int(int32(binary.BigEndian.Uint32(b[1:])))
	if n < 4 {
		return 0, ErrMalformed
	}
	return n + 1, nil
}

// Cut splits the first message off b.
func Cut(b []byte) (m Message, rest []byte, err error) {
	n, err := size(b)
	if err != nil || n > len(b) {
		return nil, nil, ErrMalformed
	}
	return Message(b[:n]), b[n:], nil
}

// Reader reads messages from a stream. It loses nothing when a read times out.
type Reader struct {
	source     io.Reader
	buffer     []byte
	start, end int
}

// NewReader returns a Reader of source.
func NewReader(source io.Reader) *Reader {
	return &Reader{source: source, buffer: make([]byte, readBufferSize)}
}

// Buffered reports whether Next would return without reading.
func (r *Reader) Buffered() bool {
	n, err := size(r.buffer[r.start:r.end])
	return err != nil || n <= r.end-r.start
}

// Next returns the next message, which is valid until the following call.
func (r *Reader) Next() (Message, error) {
	for {
		n, err := size(r.buffer[r.start:r.end])
		if err != nil {
			return nil, err
		}
		if n <= r.end-r.start {
			r.start += n
			return Message(r.buffer[r.start-n : r.start]), nil
		}
		if err := r.fill(n); err != nil {
			return nil, err
		}
	}
}

// fill reads once, into a buffer sized for a message of n bytes.
func (r *Reader) fill(n int) error {
	unread := r.buffer[r.start:r.end]
	if want := max(n, readBufferSize); want > len(r.buffer) || (len(unread) == 0 && want < len(r.buffer)) {
		r.buffer = make([]byte, want)
		r.start, r.end = 0, copy(r.buffer, unread)
	} else if r.start > 0 {
		r.start, r.end = 0, copy(r.buffer, unread)
	}
	read, err := r.source.Read(r.buffer[r.end:])
	r.end += read
	switch {
	case read > 0:
		return nil
	case errors.Is(err, io.EOF):
		return io.ErrUnexpectedEOF
	}
	return err
}

package session

import "github.com/unskew/unskew/internal/wire"

const (
	// streamSize is the least output worth handing over before a statement ends.
	// Shorter answers are held, which leaves the statement free to run again.
	streamSize = 4 << 10
	// heldSize is the most that is held of answers that may stream.
	heldSize = 32 << 10
	// maxUnjudged is the most that is held of an answer which its mode would rather see whole.
	maxUnjudged = 4 << 20
)

// output is the messages on their way to pgx.
type output struct {
	ready     []byte
	delivered int
	// held is dropped if the transaction runs again.
	held []byte
	// partial is set while the command in hand has answered in part.
	partial bool
}

func (o *output) deliverable() bool { return o.delivered < len(o.ready) }

func (o *output) deliver(p []byte) int {
	n := copy(p, o.ready[o.delivered:])
	if o.delivered += n; o.delivered == len(o.ready) {
		if cap(o.ready) > 4*heldSize {
			o.ready = nil
		}
		o.ready, o.delivered = o.ready[:0], 0
	}
	return n
}

func (o *output) discard() { o.held, o.partial = o.held[:0], false }

// dropLastTag follows a failed commit at the end of a simple query, whose last
// statement the server completes only after it has committed.
func (o *output) dropLastTag() {
	for m, rest, err := wire.Cut(o.held); err == nil; m, rest, err = wire.Cut(rest) {
		if len(rest) == 0 && m.Type() == wire.CommandComplete {
			o.held = o.held[:len(o.held)-len(m)]
		}
	}
}

// dropAnswer drops what is held of the answer to the command in hand.
func (s *Session) dropAnswer() {
	if s.answer.begun {
		s.out.held = s.out.held[:s.answer.start]
	}
}

// release lets the caller see every answer so far.
func (s *Session) release() {
	o := &s.out
	if len(o.ready) == 0 {
		o.ready, o.held = o.held, o.ready
	} else {
		o.ready, o.held = append(o.ready, o.held...), o.held[:0]
	}
	s.log.PartlySeen, s.answer.start = o.partial, 0
	s.log.Seen = max(s.log.Seen, s.log.Next)
}

package engine

const (
	// streamSize is the least output worth handing over before a statement ends.
	// Shorter answers are held, which leaves the statement free to run again.
	streamSize = 4 << 10
	// heldSize is the most that is held of answers that may stream.
	heldSize = 32 << 10
)

// output is the messages on their way to pgx.
type output struct {
	ready     []byte
	delivered int
	// held is dropped if the transaction runs again.
	held []byte
	// partial is set while the command in hand has answered in part, and
	// partlySeen once some of that was released.
	partial, partlySeen bool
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

// release lets the caller see every answer so far.
func (s *Session) release() {
	o := &s.out
	if len(o.ready) == 0 {
		o.ready, o.held = o.held, o.ready
	} else {
		o.ready, o.held = append(o.ready, o.held...), o.held[:0]
	}
	o.partlySeen = o.partial
	s.seen = max(s.seen, s.next)
}

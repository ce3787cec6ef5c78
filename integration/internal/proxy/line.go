package proxy

import (
	"bytes"
	"net"
	"time"
)

// maxInTransit is how many writes a delayed line carries at once.
const maxInTransit = 1024

// line carries bytes one way. Its delay adds latency without limiting throughput.
// Write errors are left to the other direction, whose read fails too.
type line struct {
	to      net.Conn
	delay   time.Duration
	pending []byte
	transit chan packet // nil if there is no delay
	drained chan struct{}
}

type packet struct {
	bytes []byte
	due   time.Time
}

func newLine(to net.Conn, delay time.Duration) *line {
	l := &line{to: to, delay: delay}
	if delay > 0 {
		l.transit, l.drained = make(chan packet, maxInTransit), make(chan struct{})
		go l.deliver()
	}
	return l
}

func (l *line) add(b []byte) { l.pending = append(l.pending, b...) }

func (l *line) flush() {
	switch {
	case len(l.pending) == 0:
	case l.transit == nil:
		_, _ = l.to.Write(l.pending)
	default:
		l.transit <- packet{bytes.Clone(l.pending), time.Now().Add(l.delay)}
	}
	l.pending = l.pending[:0]
}

func (l *line) deliver() {
	defer close(l.drained)
	for p := range l.transit {
		time.Sleep(time.Until(p.due))
		_, _ = l.to.Write(p.bytes)
	}
}

// close delivers what is in transit first.
func (l *line) close() {
	if l.transit != nil {
		close(l.transit)
		<-l.drained
	}
	_ = l.to.Close()
}

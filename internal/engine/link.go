package engine

import (
	"bytes"
	"net"

	"github.com/unskew/unskew/internal/wire"
)

// socketRoom is how much can be written without the server reading any of it.
const socketRoom = 16 << 10

// link is the connection to the server.
type link struct {
	conn   net.Conn
	reader *wire.Reader
	// status is the transaction state that the server last reported.
	status byte
	// writing is closed when the latest background write has ended.
	writing chan struct{}
}

// send writes b, which the caller may then reuse. A large one is written in the
// background, since the server stops reading when its answers go unread.
func (l *link) send(b []byte) error {
	select {
	case <-l.writing:
		l.writing = nil
	default:
	}
	if l.writing == nil && len(b) <= socketRoom {
		_, err := l.conn.Write(b)
		return err
	}
	b, before, done := bytes.Clone(b), l.writing, make(chan struct{})
	l.writing = done
	go func() {
		defer close(done)
		if before != nil {
			<-before
		}
		// The reader fails for the same reason, be it a deadline or a broken socket.
		_, _ = l.conn.Write(b)
	}()
	return nil
}

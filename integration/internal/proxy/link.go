package proxy

import (
	"encoding/binary"
	"io"
	"math"
	"net"
	"sync/atomic"

	"github.com/unskew/unskew/internal/wire"
)

const (
	// maxStartupBytes is the server's own limit.
	maxStartupBytes = 10_000
	backendKeyData  = 'K'
)

// link is one client's connection to the server.
type link struct {
	proxy          *Proxy
	client, server net.Conn
	// prepared maps statement names to their SQL. It belongs to forwardRequests.
	prepared map[string]string
	// answered is set while the server was the last to speak.
	answered atomic.Bool
	// withholding is the trap that the next answer belongs to.
	withholding atomic.Pointer[Trap]
}

func (l *link) cut() {
	_ = l.client.Close()
	_ = l.server.Close()
}

func (l *link) forwardRequests() {
	out := newLine(l.server, l.proxy.delay)
	defer out.close()
	startup, ok := readStartup(l.client)
	if !ok {
		return
	}
	out.add(startup)
	out.flush()

	var sent *Trap // springs once its statement has gone
	for reader := wire.NewReader(l.client); ; {
		m, err := reader.Next()
		if err != nil {
			return
		}
		switch trap := l.trapFor(m); {
		case trap == nil:
		case trap.moment == Before:
			out.flush()
			trap.spring()
			trap.wait()
		default:
			l.withholding.Store(trap)
			sent = trap
		}
		if out.add(m); reader.Buffered() {
			continue
		}
		if l.answered.Swap(false) && m.Type() != wire.Terminate {
			l.proxy.roundTrips.Add(1)
		}
		if out.flush(); sent != nil && sent.moment == During {
			sent.spring()
		}
		sent = nil
	}
}

func (l *link) forwardAnswers() {
	out := newLine(l.client, l.proxy.delay)
	defer out.close()
	for reader := wire.NewReader(l.server); ; {
		m, err := reader.Next()
		if err == nil {
			if m.Type() == backendKeyData && l.proxy.hidesIDs.Load() {
				binary.BigEndian.PutUint32(m.Body(), math.MaxInt32)
			}
			out.add(m)
		}
		if trap := l.withholding.Load(); trap != nil {
			if err == nil && m.Type() != wire.ReadyForQuery {
				continue
			}
			l.withholding.Store(nil)
			trap.spring()
			trap.wait()
		}
		if err != nil || !reader.Buffered() {
			l.answered.Store(true)
			out.flush()
		}
		if err != nil {
			return
		}
	}
}

// readStartup reads the first message, which alone has no type byte.
func readStartup(client io.Reader) ([]byte, bool) {
	length := make([]byte, 4)
	if _, err := io.ReadFull(client, length); err != nil {
		return nil, false
	}
	n := binary.BigEndian.Uint32(length)
	if n < 4 || n > maxStartupBytes {
		return nil, false
	}
	m := append(length, make([]byte, n-4)...)
	_, err := io.ReadFull(client, m[4:])
	return m, err == nil
}

// trapFor follows the prepared statements, and claims the armed trap if m runs
// a statement that it matches.
func (l *link) trapFor(m wire.Message) *Trap {
	body, trap := wire.Cursor{Rest: m.Body()}, l.proxy.armed.Load()
	switch m.Type() {
	case wire.Parse:
		name := string(body.String())
		l.prepared[name] = string(body.String())
	case wire.Close:
		if target := body.Take(1); len(target) == 1 && target[0] == wire.OfStatement {
			delete(l.prepared, string(body.String()))
		}
	case wire.Query:
		if trap != nil && trap.claim(l, string(body.String())) {
			return trap
		}
	case wire.Bind:
		_ = body.String() // the portal
		if trap != nil && trap.claim(l, l.prepared[string(body.String())]) {
			return trap
		}
	}
	return nil
}

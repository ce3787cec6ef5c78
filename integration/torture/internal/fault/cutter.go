package fault

import (
	"bytes"
	"context"
	"encoding/binary"
	"net"
	"sync/atomic"
	"time"
)

// Cut says when a [Cutter] closes a connection.
type Cut struct {
	// AtCommit waits for a request that holds a COMMIT. Otherwise any will do.
	AtCommit bool
	// Sent lets the server have the request, and Answered lets it answer too.
	Sent, Answered bool
}

// Cutter dials connections that it can cut, at far less cost than a proxy. The zero
// Cutter is ready.
type Cutter struct{ armed atomic.Pointer[Cut] }

// Strike arms a cut for a time, and reports whether it fell.
func (c *Cutter) Strike(cut Cut, limit time.Duration) bool {
	c.armed.Store(&cut)
	time.Sleep(limit)
	return c.armed.Swap(nil) == nil
}

// Dial is a pgconn.DialFunc. It finds a COMMIT only on a connection without TLS.
func (c *Cutter) Dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &cuttable{Conn: conn, cutter: c, commits: map[string]bool{}}, nil
}

type cuttable struct {
	net.Conn
	cutter *Cutter
	// commits holds the names under which COMMIT is prepared.
	commits map[string]bool
	deaf    atomic.Bool
}

func (c *cuttable) Write(request []byte) (int, error) {
	commits := c.findCommit(request)
	cut := c.cutter.armed.Load()
	if cut == nil || cut.AtCommit && !commits || !c.cutter.armed.CompareAndSwap(cut, nil) {
		return c.Conn.Write(request)
	}
	c.deaf.Store(true)
	if cut.Sent {
		_, _ = c.Conn.Write(request) // the next read fails either way
	}
	if !cut.Sent || !cut.Answered {
		_ = c.Close()
	}
	return len(request), nil
}

func (c *cuttable) Read(answer []byte) (int, error) {
	n, err := c.Conn.Read(answer)
	if c.deaf.Load() {
		_ = c.Close()
		return 0, net.ErrClosed
	}
	return n, err
}

// findCommit follows the messages of a request, and reports whether one runs COMMIT.
func (c *cuttable) findCommit(request []byte) (found bool) {
	isCommit := func(sql []byte) bool { return bytes.EqualFold(sql, []byte("COMMIT")) }
	for len(request) >= 5 {
		end := 1 + int(binary.BigEndian.Uint32(request[1:]))
		if end < 5 || end > len(request) {
			break
		}
		first, rest, _ := bytes.Cut(request[5:end], []byte{0})
		second, _, _ := bytes.Cut(rest, []byte{0})
		switch request[0] {
		case 'Q':
			found = found || isCommit(first)
		case 'P':
			c.commits[string(first)] = isCommit(second)
		case 'B':
			found = found || c.commits[string(second)]
		}
		request = request[end:]
	}
	return found
}

// Package backend is the protocol with the server. Statements are collected in a
// batch, which is sent in one write and answered in one round trip. It holds the
// caller's requests, whose answers go to the [Client], and unskew's own
// statements, whose answers go no further.
package backend

import (
	"bytes"
	"context"
	"math/rand/v2"
	"net"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/wire"
)

// socketRoom is how much can be written without the server reading any of it.
const socketRoom = 16 << 10

// Client is the session that a Conn works for.
type Client interface {
	// Context is that of the caller's request.
	Context() context.Context
	// Interruption returns the error with which a wait must end, if the caller has given up.
	Interruption() error
	// BeforeQuestion comes before a query of unskew's own, which may take the snapshot.
	BeforeQuestion() error
	// Answer takes one message of the answer to a request of the caller's, and
	// reports whether it was the last.
	Answer(r *Request, m wire.Message) (complete bool, err error)
	// Failed takes an error. r is nil unless that is the batch's first, and the caller's.
	Failed(r *Request, e *pgconn.PgError) error
	// Notice takes a message that answers nothing. r is the caller's request in progress, or nil.
	Notice(r *Request, m wire.Message)
}

// Conn is a connection to the server.
type Conn struct {
	Info
	Client Client
	Reader *wire.Reader
	// Status is the transaction state that the server last reported.
	Status byte

	socket net.Conn
	// writing is closed when the latest background write has ended.
	writing chan struct{}
	batch
	prepared map[string]*Prepared
	own      ownStatements
}

// NewConn takes over an idle connection.
func NewConn(socket net.Conn, info Info, client Client) *Conn {
	return &Conn{
		Info: info, Client: client, Reader: wire.NewReader(socket), Status: wire.Idle,
		socket: socket, prepared: map[string]*Prepared{},
		own: ownStatements{prefix: "unskew_" + strconv.FormatUint(uint64(rand.Uint32()), 36) + "_"},
	}
}

// Write writes b, which the caller may then reuse. A large one is written in the
// background, since the server stops reading when its answers go unread.
func (c *Conn) Write(b []byte) error {
	select {
	case <-c.writing:
		c.writing = nil
	default:
	}
	if c.writing == nil && len(b) <= socketRoom {
		_, err := c.socket.Write(b)
		return err
	}
	b, before, done := bytes.Clone(b), c.writing, make(chan struct{})
	c.writing = done
	go func() {
		defer close(done)
		if before != nil {
			<-before
		}
		// The reader fails for the same reason, be it a deadline or a broken socket.
		_, _ = c.socket.Write(b)
	}()
	return nil
}

// Sleep ends early if the caller gives up.
func (c *Conn) Sleep(d time.Duration) error {
	_, err := c.WaitFor(nil, d)
	return err
}

// WaitFor reports whether done was closed within the limit, and before the caller gave up.
func (c *Conn) WaitFor(done <-chan struct{}, limit time.Duration) (bool, error) {
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case <-done:
		return true, nil
	case <-timer.C:
	case <-c.Client.Context().Done():
	}
	return false, c.Client.Interruption()
}

// Await runs work that ignores contexts, and waits for it while ControlContext lasts.
func (c *Conn) Await(work func()) error {
	done := make(chan struct{})
	go func() {
		defer close(done)
		work()
	}()
	ctx, cancel := c.ControlContext()
	defer cancel()
	select {
	case <-done:
	case <-ctx.Done():
	}
	return c.Client.Interruption()
}

// ControlPatience bounds an open transaction's wait for the control connection
// behind a pooler, which may have given its last server connection to that
// transaction. It then does without: its footprint widens, or it fails with 40001.
const ControlPatience = 250 * time.Millisecond

// ControlContext is for one wait for work on the control connection.
func (c *Conn) ControlContext() (context.Context, context.CancelFunc) {
	if !c.Pooled || c.Status == wire.Idle {
		return c.Client.Context(), func() {}
	}
	return context.WithTimeout(c.Client.Context(), ControlPatience)
}

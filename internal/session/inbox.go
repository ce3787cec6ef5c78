package session

import (
	"context"
	"errors"
	"os"
	"sync"
	"time"

	"github.com/unskew/unskew/internal/wire"
)

// copyState says what becomes of COPY data, which pgx sends without waiting to
// hear that the server is ready for it.
type copyState uint8

const (
	copyClosed  copyState = iota // dropped, as the server would
	copyAwaited                  // waits for the request before it
	copyOpen                     // goes to the server
	copyRelayed                  // goes to the server, outside the promise
	copyEnded                    // the server has had all of it
)

// inbox is the part of a Session that pgx may use during a Read.
type inbox struct {
	mu           sync.Mutex
	bound        context.Context
	ctx          context.Context // bound when bytes were written
	bytes        []byte
	listening    bool // Read waits on the server, with nothing asked of it
	interrupted  bool
	readDeadline time.Time
	copy         copyState
	copyChanged  sync.Cond
}

var longAgo = time.Unix(1, 0)

// Bind gives the context of the requests that follow, until Unbind.
func (s *Session) Bind(ctx context.Context) {
	s.inbox.mu.Lock()
	s.inbox.bound = ctx
	s.inbox.mu.Unlock()
}

// Unbind undoes Bind.
func (s *Session) Unbind() {
	s.inbox.mu.Lock()
	s.inbox.bound = nil
	s.inbox.mu.Unlock()
}

// Write takes whole messages from pgx.
func (s *Session) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	switch p[0] {
	case wire.CopyData, wire.CopyDone, wire.CopyFail:
		return s.writeCopy(p)
	case wire.Terminate:
		s.ending.Store(true)
		return s.Conn.Write(p)
	}
	in := &s.inbox
	in.mu.Lock()
	defer in.mu.Unlock()
	in.bytes, in.ctx = append(in.bytes, p...), in.bound
	if in.copy == copyClosed {
		in.copy = copyAwaited
	}
	if in.listening {
		in.interrupted = true
		_ = s.Conn.SetReadDeadline(longAgo)
	}
	return len(p), nil
}

func (s *Session) writeCopy(p []byte) (int, error) {
	ends := false
	for m, rest, err := wire.Cut(p); err == nil; m, rest, err = wire.Cut(rest) {
		ends = m.Type() != wire.CopyData
	}
	in := &s.inbox
	in.mu.Lock()
	for in.copy == copyAwaited {
		in.copyChanged.Wait()
	}
	state := in.copy
	if ends && state != copyClosed {
		in.copy = copyEnded
	}
	in.mu.Unlock()
	if state == copyClosed || state == copyEnded {
		return len(p), nil
	}
	n, err := s.Conn.Write(p)
	if err == nil && state == copyOpen && ends {
		// The statement was sent without its Sync, which a COPY would have ignored.
		_, err = s.Conn.Write(wire.AppendEmpty(nil, wire.Sync))
	}
	return n, err
}

func (in *inbox) setCopy(state copyState) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if state == copyClosed && len(in.bytes) > 0 {
		state = copyAwaited
	}
	in.copy = state
	in.copyChanged.Broadcast()
}

// stopCopy follows an error in a batch that copies, and reports whether its
// Sync is still to be sent. More data waits, as the statement may run again.
func (in *inbox) stopCopy() bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	unsynced := in.copy != copyEnded
	in.copy = copyAwaited
	return unsynced
}

// shut drops all COPY data from now on.
func (in *inbox) shut() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.copy, in.bytes = copyClosed, nil
	in.copyChanged.Broadcast()
}

// collect takes what pgx has written. If there is nothing, it returns false and
// the caller must let go of the fence if it can, or else listen.
func (s *Session) collect() bool {
	in := &s.inbox
	in.mu.Lock()
	defer in.mu.Unlock()
	if len(in.bytes) == 0 {
		in.listening = !s.canRelease()
		return false
	}
	if open := s.inTransaction(); (!open || len(s.out.held) == 0) && s.log.Trim(open, len(s.arena), s.engine.Config.ReplayLimit) {
		s.arena = wire.Reuse(s.arena)
	}
	start := len(s.arena)
	s.arena = append(s.arena, in.bytes...)
	s.requests, s.ctx = s.arena[start:], in.ctx
	in.bytes, in.ctx = wire.Reuse(in.bytes), nil
	return true
}

// listen passes on the next message that unskew did not ask for.
func (s *Session) listen() error {
	m, err := s.server.Reader.Next()
	in := &s.inbox
	in.mu.Lock()
	interrupted := in.interrupted
	in.listening, in.interrupted = false, false
	if interrupted {
		_ = s.Conn.SetReadDeadline(in.readDeadline)
	}
	in.mu.Unlock()
	switch timeout := errors.Is(err, os.ErrDeadlineExceeded); {
	case err == nil:
		s.relayAnswer(m)
	case !timeout:
		s.abort(err)
	case !interrupted:
		return err
	}
	return nil
}

// SetDeadline implements net.Conn.
func (s *Session) SetDeadline(t time.Time) error {
	return errors.Join(s.SetReadDeadline(t), s.SetWriteDeadline(t))
}

// SetReadDeadline implements net.Conn.
func (s *Session) SetReadDeadline(t time.Time) error {
	in := &s.inbox
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.readDeadline = t; in.interrupted {
		return nil
	}
	return s.Conn.SetReadDeadline(t)
}

// Context implements backend.Client.
func (s *Session) Context() context.Context { return s.ctx }

// Interruption returns the error with which a wait must end, if the caller has
// given up. pgx turns a timeout into the context's own error.
func (s *Session) Interruption() error {
	s.inbox.mu.Lock()
	deadline := s.inbox.readDeadline
	s.inbox.mu.Unlock()
	if s.ctx.Err() != nil || s.ending.Load() || !deadline.IsZero() && time.Now().After(deadline) {
		return os.ErrDeadlineExceeded
	}
	return nil
}

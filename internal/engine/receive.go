package engine

import (
	"bytes"
	"fmt"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/wire"
)

// receive takes the flight's answers until it lands or there is output to deliver.
func (s *Session) receive() error {
	f := &s.flight
	for {
		m, err := s.link.reader.Next()
		if err != nil {
			return err
		}
		switch m.Type() {
		case wire.ReadyForQuery:
			if f.queries > 0 {
				f.queries--
				continue
			}
			f.watch.stop()
			f.airborne, s.link.status = false, m.Status()
			return s.land()
		case wire.ErrorResponse:
			err = s.receiveError(m)
		case wire.NoticeResponse:
			r := f.current()
			if r != nil && r.query && !f.bound {
				continue // the query will say it again
			}
			if r == nil || r.purpose != forCaller || !s.work[r.command].ran {
				s.out.ready = append(s.out.ready, m...)
			}
		case wire.ParameterStatus:
			s.noteParameter(m)
			fallthrough
		case wire.NotificationResponse:
			s.out.ready = append(s.out.ready, m...)
		default:
			err = s.receiveAnswer(m)
		}
		if err != nil || s.out.deliverable() {
			return err
		}
	}
}

// current returns the request being answered, or nil.
func (f *flight) current() *request {
	if f.answered == len(f.requests) {
		return nil
	}
	return &f.requests[f.answered]
}

func (s *Session) noteParameter(m wire.Message) {
	body := wire.Cursor{Rest: m.Body()}
	switch name, value := body.String(), body.String(); string(name) {
	case "standard_conforming_strings":
		s.backslashes = string(value) == "off"
	case "client_encoding", "session_authorization", "search_path":
		s.scope = nil
	}
}

func (s *Session) receiveError(m wire.Message) error {
	f := &s.flight
	e, err := wire.DecodeError(m)
	if err != nil {
		return err
	}
	if isFatal(e) {
		s.out.ready = append(s.out.ready, m...)
		return fmt.Errorf("the server ended the connection: %w", e)
	}
	if r := f.current(); f.err == nil {
		f.err, f.failed = e, request{purpose: housekeeping}
		if r != nil {
			f.failed = *r
		}
		if f.failed.purpose == forCaller {
			s.next = r.command
			s.noteFailed(&s.work[r.command], e)
		}
	}
	f.answered = len(f.requests)
	copies := f.copies
	if f.copies = false; copies && s.inbox.stopCopy() { // once: after a query, a second error follows
		return s.link.send(wire.AppendEmpty(nil, wire.Sync))
	}
	return nil
}

func (s *Session) receiveAnswer(m wire.Message) error {
	f := &s.flight
	r := f.current()
	switch {
	case r == nil:
		return nil // from the closing of the engine's own statements
	case r.purpose != forCaller:
		s.receiveOwn(r, m)
		return nil
	}
	c := &s.work[r.command]
	if c.op != opExecute {
		s.receivePreparation(r, c, m)
		return nil
	}
	if m.Type() == wire.ParseComplete && r.query {
		f.bound = true
		f.queries++
		return nil
	}
	if m.Type() == wire.ParseComplete && r.parses != "" {
		s.own.discard(c.source.sharpened)
		c.source.sharpened, c.source.clause = r.parses, r.clause
	}
	if f.err != nil {
		return s.discardAnswer(m)
	}
	s.next = r.command
	s.receiveResult(r, c, m)
	return s.stream(m)
}

// discardAnswer drains a flight whose transaction the engine has already failed.
func (s *Session) discardAnswer(m wire.Message) error {
	switch m.Type() {
	case wire.CommandComplete, wire.EmptyQueryResponse:
		s.flight.answered++
	case wire.CopyInResponse:
		return s.link.send(wire.AppendText(nil, wire.CopyFail, "the transaction has failed"))
	}
	return nil
}

func (s *Session) receiveOwn(r *request, m wire.Message) {
	f := &s.flight
	switch m.Type() {
	case wire.ParseComplete:
		if r.parses != "" {
			s.own.add(r.key, r.parses)
		}
	case wire.DataRow:
		if r.purpose == fencing {
			s.tx.serverSnapshot = snapshotIn(m)
		} else if r.purpose == readingEpoch {
			body := wire.Cursor{Rest: m.Body()}
			body.Uint16()
			s.tx.guarding.epoch, _ = strconv.ParseInt(string(body.Field()), 10, 64)
		} else if r.purpose == asking && f.row == nil {
			f.row = fieldsOf(m)
		} else if r.purpose == readingCatalog {
			f.results[f.answered] = append(f.results[f.answered], fieldsOf(m))
		}
	case wire.CommandComplete:
		switch {
		case r.purpose == fencing:
			s.tx.mode.snapshotTaken(s)
		case r.purpose == dequeueing:
			s.tx.place.global = false
		case r.purpose == handingBack:
			s.tx.carry.held = nil
		case r.purpose == committing && string(m.Body()) != "COMMIT\x00":
			f.err = errInFailed
		}
		f.answered++
	}
}

func fieldsOf(row wire.Message) (fields [][]byte) {
	body := wire.Cursor{Rest: bytes.Clone(row.Body())}
	for range body.Uint16() {
		fields = append(fields, body.Field())
	}
	return fields
}

func (s *Session) receivePreparation(r *request, c *command, m wire.Message) {
	switch m.Type() {
	case wire.ParseComplete:
		if c.op != opParse {
			return
		}
		c.sent = true
		s.remember(&prepared{name: string(c.name), statement: c.statement, types: c.types, backslashes: c.backslashes})
	case wire.ParameterDescription:
		if p := s.prepared[string(c.name)]; p != nil {
			body := wire.Cursor{Rest: m.Body()}
			p.types = body.Types()
		}
		s.out.held = append(s.out.held, m...)
		return
	case wire.CloseComplete:
		if c.op != opClose {
			return
		}
		s.forget(string(c.name))
	}
	s.out.held = append(s.out.held, m...)
	s.next = r.command + 1
	s.flight.answered++
}

// receiveResult holds one message of a statement's answer, as the caller would
// have had it from the server. In a replay, the caller already has it.
func (s *Session) receiveResult(r *request, c *command, m wire.Message) {
	f, held := &s.flight, s.out.held
	start := len(held)
	held, f.columns = append(held, f.columns...), f.columns[:0]
	switch kind := m.Type(); {
	case kind == wire.ParseComplete:
		if c.inline && !c.ran {
			s.out.held = append(held, m...)
		}
		return
	case kind == wire.BindComplete:
		if f.bound = true; !c.simple {
			held = append(held, m...)
		}
	case !f.bound: // the answer to a Describe of the engine's
	case len(r.hidden) > 0 && (kind == wire.DataRow || kind == wire.RowDescription):
		held = f.returned.strip(held, m, r)
		if len(held) == start && kind == wire.RowDescription && !c.simple {
			held = wire.AppendEmpty(held, wire.NoData)
		}
	case kind != wire.NoData || !c.simple:
		held = append(held, m...)
	}
	if c.simple && c.statement.ProtocolMatters && !r.query && m.Type() == wire.RowDescription && c.traits.Has(stmt.Writes) {
		// In a simple query, the server describes a write's rows once it has succeeded.
		held, f.columns = held[:start], append(f.columns, held[start:]...)
	}
	_, _ = f.digest.Write(held[start:])
	if c.ran {
		held = held[:start]
	}
	s.out.held, s.out.partial = held, !c.ran
	if m.Type() == wire.CommandComplete || m.Type() == wire.EmptyQueryResponse {
		s.completeResult(r, c, m)
	}
}

func (s *Session) completeResult(r *request, c *command, m wire.Message) {
	f := &s.flight
	digest := f.digest.Sum64()
	// What ran before the locks were carried read no table, and may differ freely.
	if c.ran && digest != c.digest && !c.carried {
		f.err = s.diverged()
	} else {
		c.ran, c.digest = true, digest
		outcome := stmt.Outcome{Returned: f.returned.data(r)}
		outcome.Rows, outcome.Succeeded = m.RowCount()
		s.noteSucceeded(c, outcome)
		s.next++
	}
	if s.out.partial = false; s.out.partlySeen {
		s.release() // an answer is replayed whole or not at all
	}
	f.answered++
	f.startRequest()
}

// stream releases a long answer as it comes, unless it must wait for a COMMIT.
func (s *Session) stream(m wire.Message) error {
	f, n := &s.flight, len(s.out.held)
	if m.Type() == wire.CopyInResponse {
		if !f.copies {
			return wire.ErrMalformed
		}
		s.release()
		s.inbox.setCopy(copyOpen)
		return nil
	}
	if n < streamSize || n < heldSize && s.link.reader.Buffered() || f.err != nil {
		return nil
	}
	if f.commits {
		if err := s.vouch(); err != nil {
			var ok bool
			if f.err, ok = err.(*pgconn.PgError); !ok {
				return err
			}
			return nil
		}
	}
	if s.tx == nil || s.tx.explicit || f.commits {
		s.release()
	}
	return nil
}

func (s *Session) land() error {
	f := &s.flight
	switch {
	case f.err != nil && s.refusedOwnBlock():
		return s.leaveOwnBlock()
	case f.err != nil:
		return f.err
	case f.answered < len(f.requests):
		return wire.ErrMalformed
	case f.commits:
		if err := s.vouch(); err != nil {
			return err
		}
		s.endTransaction(true)
	case s.tx == nil && s.link.status != wire.Idle:
		return errEscaped
	case s.tx != nil && s.tx.begun && !s.tx.ending && s.link.status == wire.Idle:
		return errEscaped
	case s.tx != nil && s.tx.carry.due:
		return s.carryLocks()
	}
	return nil
}

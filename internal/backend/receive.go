package backend

import (
	"bytes"
	"cmp"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/wire"
)

// Pending reports whether the batch has been sent, and more of its answer is to come.
func (c *Conn) Pending() bool { return c.pending }

// Receive takes the next message of a pending batch's answer.
func (c *Conn) Receive() error {
	m, err := c.Reader.Next()
	if err != nil {
		return err
	}
	var r *Request
	if c.answered < len(c.requests) {
		r = &c.requests[c.answered]
	}
	switch kind := m.Type(); {
	case kind == wire.ReadyForQuery && c.queries > 0:
		c.queries--
	case kind == wire.ReadyForQuery:
		c.pending, c.Status = false, m.Status()
	case kind == wire.ErrorResponse:
		return c.receiveError(r, m)
	case kind == wire.NoticeResponse && r != nil && !r.isOwn:
		if !r.Query || r.probed { // otherwise the query will say it again
			c.Client.Notice(r, m)
		}
	case kind == wire.NoticeResponse, kind == wire.ParameterStatus, kind == wire.NotificationResponse:
		c.Client.Notice(nil, m)
	case r != nil: // otherwise it is from the closing of unskew's own statements
		return c.receiveAnswer(r, m)
	}
	return nil
}

func (c *Conn) receiveError(r *Request, m wire.Message) error {
	e, err := wire.DecodeError(m)
	if err != nil {
		return err
	}
	if pgerr.IsFatal(e) {
		c.Client.Notice(nil, m)
		return fmt.Errorf("the server ended the connection: %w", e)
	}
	var ofCaller *Request
	if c.err == nil {
		if c.err, c.failed = e, r; r != nil && !r.isOwn {
			ofCaller = r
		}
	}
	c.answered = len(c.requests)
	return c.Client.Failed(ofCaller, e)
}

func (c *Conn) receiveAnswer(r *Request, m wire.Message) (err error) {
	kind := m.Type()
	if kind == wire.ParseComplete && r.parsed != nil {
		r.parsed()
	}
	complete := kind == wire.CommandComplete || kind == wire.EmptyQueryResponse
	switch {
	case kind == wire.ParseComplete && r.Query:
		r.probed = true
		c.queries++
	case r.isOwn && kind == wire.DataRow && r.own.Row != nil:
		r.own.Row(fieldsOf(m))
	case r.isOwn && complete && r.own.Done != nil:
		r.own.Done(bytes.TrimSuffix(m.Body(), []byte{0}))
	case r.isOwn:
	case c.err == nil:
		complete, err = c.Client.Answer(r, m)
	case kind == wire.CopyInResponse:
		err = c.Write(wire.AppendText(nil, wire.CopyFail, "the transaction has failed"))
	}
	if complete {
		c.answered++
	}
	return err
}

func fieldsOf(row wire.Message) (fields [][]byte) {
	body := wire.Cursor{Rest: bytes.Clone(row.Body())}
	for range body.Uint16() {
		fields = append(fields, body.Field())
	}
	return fields
}

// Discard fails the pending batch, and drops the caller's answers that are still to come.
func (c *Conn) Discard(reason error) { c.err = reason }

// CallError is the server's error for a request of the caller's.
type CallError struct {
	*pgconn.PgError
	// Returning is set if the statement was sent with a hidden RETURNING.
	Returning bool
}

func (e *CallError) Unwrap() error { return e.PgError }

// Finish starts a new batch, and returns what came of the one that has just been answered.
func (c *Conn) Finish() error {
	err, whole := c.err, c.answered == len(c.requests)
	failed := Request{isOwn: true}
	if c.failed != nil {
		failed = *c.failed
	}
	c.NewBatch()
	switch e, fromServer := err.(*pgconn.PgError); {
	case err == nil && !whole:
		return wire.ErrMalformed
	case fromServer && !failed.isOwn:
		return &CallError{e, len(failed.Hidden) > 0}
	case fromServer && failed.own.Failed != nil:
		return cmp.Or(failed.own.Failed(e), err)
	}
	return err
}

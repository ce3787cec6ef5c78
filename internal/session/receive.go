package session

import (
	"hash/maphash"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/explain"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stale"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
	"github.com/unskew/unskew/internal/wire"
)

// answer is the state of the answer to a batch with requests of the caller's.
type answer struct {
	// copying is set if it ends in COPY FROM STDIN, and has had no Sync.
	copying bool
	watch   *stale.SpinWatch

	// Of the request being answered.
	begun, bound, hasRows bool
	start                 int // in the held output, once it has begun
	failure               *pgconn.PgError
	columns               []byte // a RowDescription that waits for the first row
	digest                maphash.Hash
	returned              backend.Returned
}

func (a *answer) reset() {
	a.begun, a.bound, a.hasRows, a.failure, a.columns = false, false, false, nil, a.columns[:0]
	a.digest.Reset()
	a.returned.Reset()
}

// digestOf is the digest of an answer that ends in an error.
func (a *answer) digestOf(e *pgconn.PgError) uint64 {
	for _, field := range [...]string{e.Code, e.Message, e.Detail} {
		_, _ = a.digest.WriteString(field)
	}
	return a.digest.Sum64()
}

// receive takes the batch's answers until it ends or there is output to deliver.
func (s *Session) receive() error {
	for s.server.Pending() {
		if err := s.server.Receive(); err != nil || s.server.Pending() && s.out.deliverable() {
			return err
		}
	}
	spun := s.answer.watch.Stop()
	s.answer.copying = false
	err := s.server.Finish()
	switch e, ofCaller := err.(*backend.CallError); {
	case ofCaller && spun && e.Code == pgerr.Canceled:
		s.tx.Hints.Spins++
		return &backend.CallError{PgError: errSpinning}
	case asksToRepeat(err):
		return s.repeat()
	case ofCaller && s.refusedOwnBlock(e):
		return s.leaveOwnBlock()
	case err != nil:
		return err
	case s.committedWithReads():
		if err := s.on(txn.Deliver); err != nil {
			return err
		}
		return s.on(txn.Committed)
	case !s.inTransaction() && s.server.Status != wire.Idle, s.run.mode != nil && s.server.Status == wire.Idle:
		return errEscaped
	case s.current.relock.due:
		return s.relock()
	}
	return nil
}

// Notice implements backend.Client.
func (s *Session) Notice(r *backend.Request, m wire.Message) {
	if m.Type() == wire.ParameterStatus {
		s.noteParameter(m)
	}
	if r == nil || !s.log.Commands[r.Command].Ran {
		s.out.ready = append(s.out.ready, m...)
	}
}

func (s *Session) noteParameter(m wire.Message) {
	body := wire.Cursor{Rest: m.Body()}
	switch name, value := body.String(), body.String(); string(name) {
	case "standard_conforming_strings":
		s.backslashes = string(value) == "off"
	case "client_encoding", "session_authorization", "search_path":
		s.planner.ForgetScope()
	}
}

// Failed implements backend.Client.
func (s *Session) Failed(r *backend.Request, e *pgconn.PgError) error {
	if s.tx.Snapshot == txn.Switching {
		s.tx.Snapshot = txn.Fixed // the server skips the rest
	}
	if r != nil {
		s.log.Next = r.Command
		s.noteFailed(s.log.Current(), e)
	}
	copying := s.answer.copying
	if s.answer.copying = false; copying && s.inbox.stopCopy() { // once: after a query, a second error follows
		return s.server.Write(wire.AppendEmpty(nil, wire.Sync))
	}
	return nil
}

// Answer implements backend.Client.
func (s *Session) Answer(r *backend.Request, m wire.Message) (complete bool, err error) {
	c := &s.log.Commands[r.Command]
	if c.Op != replay.Execute {
		return s.receivePreparation(r, c, m), nil
	}
	s.log.Next = r.Command
	if s.run.awaitsSnapshot && (m.Type() == wire.DataRow || m.Type() == wire.CommandComplete) {
		s.run.awaitsSnapshot = false
		s.run.mode.SnapshotTaken()
	}
	s.hold(r, c, m)
	if complete = m.Type() == wire.CommandComplete || m.Type() == wire.EmptyQueryResponse; complete {
		err = s.completeResult(r, c, m)
	}
	if err == nil {
		err = s.stream(m)
	}
	if txn.FailsStatement(err) {
		s.server.Discard(err)
		return complete, nil
	}
	return complete, err
}

// hold keeps one message of a statement's answer, as the caller would
// have had it from the server. In a replay, the caller already has it.
func (s *Session) hold(r *backend.Request, c *replay.Command, m wire.Message) {
	a, held := &s.answer, s.out.held
	start := len(held)
	if !a.begun {
		a.begun, a.start = true, start
	}
	held, a.columns = append(held, a.columns...), a.columns[:0]
	a.hasRows = a.hasRows || m.Type() == wire.DataRow
	switch kind := m.Type(); {
	case kind == wire.ParseComplete:
		if c.Inline && !c.Ran {
			s.out.held, s.out.partial = append(held, m...), true
		}
		return
	case kind == wire.BindComplete:
		if a.bound = true; !c.Simple {
			held = append(held, m...)
		}
	case !a.bound && !r.Query: // the answer to a Describe of unskew's
	case len(r.Hidden) > 0 && (kind == wire.DataRow || kind == wire.RowDescription):
		held = a.returned.Strip(held, m, r)
		if len(held) == start && kind == wire.RowDescription && !c.Simple {
			held = wire.AppendEmpty(held, wire.NoData)
		}
	case kind != wire.NoData || !c.Simple:
		held = append(held, m...)
	}
	if c.Simple && c.Statement.ProtocolMatters && !r.Query && m.Type() == wire.RowDescription && c.Traits.Has(stmt.Writes) {
		// In a simple query, the server describes a write's rows once it has succeeded.
		held, a.columns = held[:start], append(a.columns, held[start:]...)
	}
	_, _ = a.digest.Write(held[start:])
	if c.Ran {
		held = held[:start]
	}
	s.out.held, s.out.partial = held, !c.Ran
}

func (s *Session) completeResult(r *backend.Request, c *replay.Command, m wire.Message) (err error) {
	outcome := stmt.Outcome{Returned: s.answer.returned.Data(r)}
	outcome.Rows, outcome.Succeeded = m.RowCount()
	s.log.CheckExcuses()
	switch err = s.noteSucceeded(c, outcome); {
	case err != nil:
		s.dropAnswer()
	case c.Answered(s.answer.digest.Sum64()):
		s.log.Next++
	default:
		s.run.diverged, s.current.verdict.Action = true, explain.Diverged
		err = &txn.Setback{Err: s.current.cause.Err, Kind: txn.Fatal}
	}
	if s.out.partial = false; s.log.PartlySeen && err == nil {
		s.release() // an answer is replayed whole or not at all
	}
	s.answer.reset()
	return err
}

// stream releases a long answer as it comes, unless it must wait for a COMMIT.
func (s *Session) stream(m wire.Message) error {
	switch n := len(s.out.held); {
	case m.Type() == wire.CopyInResponse && !s.answer.copying:
		return wire.ErrMalformed
	case m.Type() == wire.CopyInResponse:
		defer s.inbox.setCopy(copyOpen)
	case n < streamSize || n < heldSize && s.server.Reader.Buffered():
		return nil
	case s.committedWithReads():
		if err := s.on(txn.Deliver); err != nil {
			return err
		}
	case s.inTransaction() && !s.tx.Explicit:
		return nil
	case s.out.partial && s.tx.HasSnapshot():
		if ready, err := s.run.mode.BeforeRows(s.forMode(s.log.Current()), n >= maxUnjudged || s.log.PartlySeen); !ready {
			if err != nil {
				s.dropAnswer()
			}
			return err
		}
	}
	s.release()
	return nil
}

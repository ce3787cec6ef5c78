package session

import (
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/wire"
)

// relay is the state of work that passes through untouched. The session still
// notes what that work may have changed for the transactions that follow.
type relay struct {
	unanswered    int  // requests that end in a ReadyForQuery
	unsynced      bool // requests since the last of those
	changedSchema bool
	changedScope  bool
}

// relays reports whether the requests in hand are to pass through. A
// transaction is protected or relayed as a whole.
func (s *Session) relays() bool {
	switch {
	case s.inTransaction() || s.skipping:
		return false
	case s.relay.unanswered > 0 || s.relay.unsynced || s.server.Status != wire.Idle:
		return true
	case s.ctx == nil:
		return s.engine.Config.SharedConnections
	}
	return bypassed(s.ctx)
}

func (s *Session) relayRequests() error {
	s.doubtFence(true)
	all := s.requests
	for len(s.requests) > 0 {
		m, err := s.cutRequest()
		if err != nil {
			return err
		}
		body := wire.Cursor{Rest: m.Body()}
		s.relay.unsynced = true
		switch m.Type() {
		case wire.Query:
			s.noteRelayed(s.split(body.String())...)
			fallthrough
		case wire.Sync, wire.FunctionCall:
			s.relay.unanswered++
			s.relay.unsynced = false
		case wire.Parse:
			name := string(body.String())
			s.server.Forget(name)
			s.relayed.add(name, s.split(body.String())[0])
		case wire.Bind:
			_ = body.String()
			name := body.String()
			if p := s.server.Prepared(string(name)); p != nil {
				s.noteRelayed(p.Statement)
			} else {
				s.noteRelayed(s.relayed[string(name)])
			}
		case wire.Close:
			if target := body.Take(1); len(target) == 1 && target[0] == wire.OfStatement {
				name := string(body.String())
				s.server.Forget(name)
				delete(s.relayed, name)
			}
		}
	}
	return s.server.Write(all)
}

// relayedStatements are those whose Parse was relayed. Whether it succeeded is
// not followed, so they never stand in for prepared ones.
type relayedStatements map[string]*stmt.Statement

func (r *relayedStatements) add(name string, statement *stmt.Statement) {
	if *r == nil {
		*r = relayedStatements{}
	}
	(*r)[name] = statement
}

func (s *Session) noteRelayed(statements ...*stmt.Statement) {
	for _, statement := range statements {
		traits, analysed := s.planner.RelayedTraits(statement)
		if statement != nil {
			s.notePreparation(statement)
		}
		if !analysed {
			s.server.ForgetPreparedBySQL()
		}
		s.relay.changedScope = s.relay.changedScope || traits.Has(stmt.ScopeChanges)
		s.relay.changedSchema = s.relay.changedSchema || traits.Has(stmt.SchemaChanges)
	}
}

// relayAnswer passes on a message that no batch was waiting for.
func (s *Session) relayAnswer(m wire.Message) {
	s.out.ready = append(s.out.ready, m...)
	switch m.Type() {
	case wire.ParameterStatus:
		s.noteParameter(m)
	case wire.CopyInResponse:
		s.inbox.setCopy(copyRelayed)
	case wire.ErrorResponse:
		s.inbox.setCopy(copyClosed)
		if e, err := wire.DecodeError(m); err == nil && pgerr.IsFatal(e) {
			s.abort(e)
		}
	case wire.ReadyForQuery:
		s.server.Status = m.Status()
		if s.relay.unanswered--; s.relay.unanswered <= 0 {
			s.inbox.setCopy(copyClosed)
		}
		if s.relay.changedSchema {
			s.db.Schema.Invalidate(true)
		}
		if s.relay.changedScope {
			s.planner.ForgetScope()
		}
		if s.server.Status == wire.Idle && s.relay.unanswered <= 0 && !s.relay.unsynced {
			s.relay = relay{}
		}
	}
}

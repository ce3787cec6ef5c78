package session

import (
	"bytes"
	"strconv"
	"strings"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
	"github.com/unskew/unskew/internal/wire"
)

const lookUpSQL = `SELECT statement, pg_catalog.array_to_string(parameter_types::pg_catalog.oid[], ' '), from_sql
	FROM pg_catalog.pg_prepared_statements WHERE name OPERATOR(pg_catalog.=) $1`

// lookUp returns a prepared statement, asking the server about one that was
// prepared out of unskew's sight.
func (s *Session) lookUp(name string) (*backend.Prepared, error) {
	if p := s.server.Prepared(name); p != nil {
		return p, nil
	}
	row, err := s.server.Ask(lookUpSQL, stmt.Datum{Bytes: []byte(name)})
	if err != nil {
		return nil, err
	}
	if len(row) != 3 {
		return nil, errNoSuchStatement(name)
	}
	p := &backend.Prepared{Name: name, Backslashes: s.backslashes, FromSQL: string(row[2]) == "t"}
	for oid := range strings.FieldsSeq(string(row[1])) {
		n, _ := strconv.ParseUint(oid, 10, 32)
		p.Types = append(p.Types, uint32(n))
	}
	// For PREPARE the server keeps the whole string that it was part of.
	for _, statement := range s.split(row[0]) {
		if !p.FromSQL || statement.Kind == stmt.Prepare && statement.Name == name {
			if p.Statement != nil {
				return nil, errUnreadablePrepared(name)
			}
			p.Statement = statement
		}
	}
	if p.Statement == nil {
		return nil, errUnreadablePrepared(name)
	}
	s.server.Remember(p)
	return p, nil
}

// resolveKnown finds the statement that c executes, if that needs no question
// to the server.
func (s *Session) resolveKnown(c *replay.Command) bool {
	if c.Statement == nil {
		p := s.server.Prepared(string(c.Name))
		if p == nil || p.FromSQL {
			return false
		}
		c.Source, c.Statement, c.Types, c.Backslashes = p, p.Statement, p.Types, p.Backslashes
	}
	if c.Backslashes != s.backslashes && !c.RunsByName() {
		// The server is about to read the text again, under another setting.
		again := *s.engine.Analyzer.Split(c.Statement.Text, s.backslashes)[0]
		c.Statement, c.Backslashes = &again, s.backslashes
	}
	return true
}

func (s *Session) resolve(c *replay.Command) error {
	if s.resolveKnown(c) {
		return nil
	}
	if _, err := s.lookUp(string(c.Name)); err != nil {
		return err
	}
	if !s.resolveKnown(c) {
		return errUnreadablePrepared(string(c.Name))
	}
	return nil
}

// notePreparation forgets the prepared statements that a statement may change.
func (s *Session) notePreparation(statement *stmt.Statement) {
	switch {
	case statement.DiscardsSession, statement.Kind == stmt.Deallocate && statement.Name == "":
		s.server.ForgetAll()
	case statement.Kind == stmt.Prepare, statement.Kind == stmt.Deallocate:
		s.server.Forget(statement.Name)
	}
}

// sendPreparations sends a run of Parse, Describe and Close commands, or a ping.
func (s *Session) sendPreparations() error {
	if s.log.Current().Op == replay.Ping {
		s.server.AddMessages(s.log.Next, wire.AppendText(nil, wire.Query, ""))
		return s.sendBatch(0)
	}
	for i := s.log.Next; i < len(s.log.Commands); i++ {
		c := &s.log.Commands[i]
		if c.Op != replay.Parse && c.Op != replay.Describe && c.Op != replay.Close {
			break
		}
		mayFail := c.Op == replay.Describe || c.Op == replay.Parse && !endsTransaction(c.Statement)
		failed, needsSnapshot := mayFail && s.tx.HasFailed(), mayFail && s.needsSnapshot(i)
		if i > s.log.Next && (failed || needsSnapshot) {
			break
		} else if failed && c.Op == replay.Parse {
			return errInFailed
		} else if needsSnapshot {
			if err := s.on(txn.Query); err != nil {
				return err
			}
		}
		s.server.AddMessages(i, s.encodePreparation(i))
	}
	return s.sendBatch(wire.Sync)
}

func endsTransaction(statement *stmt.Statement) bool {
	return statement.Kind == stmt.Commit || statement.Kind == stmt.Rollback || statement.Kind == stmt.RollbackTo || statement.EndsBlock
}

// needsSnapshot reports whether the snapshot must be taken before a Parse or Describe.
// The server analyses a statement under it. Behind a pooler, only a transaction keeps
// a name on the connection that has it.
func (s *Session) needsSnapshot(i int) bool {
	c, state := &s.log.Commands[i], s.tx.State()
	if state != txn.Begun && (state != txn.Open || !s.server.Pooled || !s.tx.Explicit || len(c.Name) == 0) {
		return false
	}
	statement := c.Statement
	if c.Op == replay.Describe {
		statement = s.parsedBefore(i)
		if p := s.server.Prepared(string(c.Name)); statement == nil && p != nil {
			statement = p.Statement
		}
	}
	return statement == nil || eventOf(statement.Kind) != txn.Setting && statement.Kind != stmt.SetTransaction && statement.Kind != stmt.Begin
}

// parsedBefore returns the statement that the batch parses last under the name of command i, or nil.
func (s *Session) parsedBefore(i int) *stmt.Statement {
	for j := i - 1; j >= s.log.Next; j-- {
		if c := &s.log.Commands[j]; c.Op == replay.Parse && bytes.Equal(c.Name, s.log.Commands[i].Name) {
			return c.Statement
		}
	}
	return nil
}

func (s *Session) encodePreparation(i int) (b []byte) {
	c := &s.log.Commands[i]
	switch name := string(c.Name); {
	case c.Op == replay.Close:
		return wire.AppendCloseStatement(b, name)
	case c.Op == replay.Parse:
		if c.Sent { // before the transaction ran again
			b = wire.AppendCloseStatement(b, name)
		}
		return wire.AppendParse(b, name, c.Statement.Text, c.Types)
	case name != "" || s.parsedBefore(i) != nil:
	case s.server.Prepared(name) == nil:
		b = wire.AppendCloseStatement(b, name)
	default: // one of unskew's may have taken the place of the unnamed statement
		p := s.server.Prepared(name)
		b = wire.AppendParse(b, name, p.Statement.Text, p.Types)
	}
	return wire.AppendDescribeStatement(b, string(c.Name))
}

func (s *Session) receivePreparation(r *backend.Request, c *replay.Command, m wire.Message) (complete bool) {
	switch kind, name := m.Type(), string(c.Name); {
	case kind == wire.ParseComplete && c.Op != replay.Parse, kind == wire.CloseComplete && c.Op != replay.Close:
		return false
	case kind == wire.ParseComplete:
		c.Sent = true
		s.server.Remember(&backend.Prepared{Name: name, Statement: c.Statement, Types: c.Types, Backslashes: c.Backslashes})
	case kind == wire.CloseComplete:
		s.server.Forget(name)
	case kind == wire.ParameterDescription:
		if p := s.server.Prepared(name); p != nil {
			body := wire.Cursor{Rest: m.Body()}
			p.Types = body.Types()
		}
		s.out.held = append(s.out.held, m...)
		return false
	}
	s.out.held, s.log.Next = append(s.out.held, m...), r.Command+1
	return true
}

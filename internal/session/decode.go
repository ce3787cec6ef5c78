package session

import (
	"context"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/explain"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/wire"
)

// takeRequests decodes the requests up to the next Sync.
func (s *Session) takeRequests() error {
	if s.relays() {
		return s.relayRequests()
	}
	if s.ctx == nil {
		s.ctx = context.Background()
	}
	for len(s.requests) > 0 {
		m, err := s.cutRequest()
		if err != nil {
			return err
		}
		if err := s.decode(m); err != nil {
			return err
		}
		if n := len(s.log.Commands); n > s.log.Next && s.log.Commands[n-1].Op == replay.Sync {
			break
		}
	}
	if s.engine.Config.CallSites {
		site := explain.CallSite()
		for i := s.log.Next; i < len(s.log.Commands); i++ {
			s.log.Commands[i].Site = site
		}
	}
	return nil
}

func (s *Session) cutRequest() (m wire.Message, err error) {
	m, s.requests, err = wire.Cut(s.requests)
	return m, err
}

// takeIf takes the next request if it has the given type and body.
func (s *Session) takeIf(messageType byte, body string) bool {
	m, rest, err := wire.Cut(s.requests)
	if err != nil || m.Type() != messageType || string(m.Body()) != body {
		return false
	}
	s.requests = rest
	return true
}

func (s *Session) decode(m wire.Message) error {
	const (
		unnamedPortal = "P\x00"
		allRows       = "\x00\x00\x00\x00\x00"
	)
	body := wire.Cursor{Rest: m.Body()}
	c := replay.Command{Op: replay.Refuse, Refusal: errUnsupportedMessage, Backslashes: s.backslashes}
	switch m.Type() {
	case wire.Query:
		script := body.String()
		statements := s.split(script)
		if commitsBeforeUnparsed(statements) {
			s.log.Commands = append(s.log.Commands, replay.Command{Op: replay.CheckSyntax, Call: backend.Call{Statement: &stmt.Statement{Text: string(script)}}})
		}
		for _, statement := range statements {
			c := replay.Command{Call: backend.Call{Statement: statement, Simple: true, Describe: true}, Backslashes: s.backslashes}
			if statement.Kind == stmt.Empty {
				c.Op = replay.Ping
			}
			s.log.Commands = append(s.log.Commands, c)
		}
		c.Op = replay.Sync
	case wire.Parse:
		c.Op, c.Name = replay.Parse, body.String()
		statements := s.split(body.String())
		if c.Statement, c.Types = statements[0], body.Types(); len(statements) > 1 {
			c.Op, c.Refusal = replay.Refuse, errManyStatements
		}
	case wire.Bind:
		portal, name := body.String(), body.String()
		args, results := body.Arguments(), body.Formats()
		describe := s.takeIf(wire.Describe, unnamedPortal)
		if len(portal) > 0 || !s.takeIf(wire.Execute, allRows) {
			break
		}
		if last := len(s.log.Commands) - 1; last >= s.log.Next && len(name) == 0 && s.log.Commands[last].Op == replay.Parse && len(s.log.Commands[last].Name) == 0 {
			c, s.log.Commands = s.log.Commands[last], s.log.Commands[:last]
			c.Inline = true
		}
		c.Op, c.Name, c.Args, c.Results, c.Describe = replay.Execute, name, args, results, describe
	case wire.Describe, wire.Close:
		if target := body.Take(1); len(target) == 1 && target[0] == wire.OfStatement {
			if c.Op, c.Name = replay.Describe, body.String(); m.Type() == wire.Close {
				c.Op = replay.Close
			}
		}
	case wire.Flush:
		c.Op = replay.Flush
	case wire.Sync:
		c.Op = replay.Sync
	case wire.FunctionCall:
		s.log.Commands = append(s.log.Commands, c)
		c.Op = replay.Sync
	}
	if body.Short {
		return wire.ErrMalformed
	}
	s.log.Commands = append(s.log.Commands, c)
	return nil
}

var plainBegin, plainCommit = analyzer.New(nil).Split("begin", false), analyzer.New(nil).Split("commit", false)

func (s *Session) split(sql []byte) []*stmt.Statement {
	switch string(sql) { // as pgx spells them
	case "begin":
		return plainBegin
	case "commit":
		return plainCommit
	}
	return s.engine.Analyzer.Split(string(sql), s.backslashes)
}

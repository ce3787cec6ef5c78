package engine

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/wire"
)

type operation uint8

const (
	opExecute operation = iota
	opParse
	opDescribe
	opClose
	opPing // a simple query with no statement in it
	opFlush
	opSync
	opRefuse
	opCheckSyntax // of a whole script
)

// command is one thing that pgx asked for.
type command struct {
	op   operation
	name []byte // of the prepared statement
	// source is that statement, once looked up. An inline one has none.
	source    *prepared
	statement *stmt.Statement
	types     []uint32
	args      wire.Arguments
	results   wire.Formats
	refusal   *pgconn.PgError
	site      string // where the application sent it, if that was asked for

	inline      bool // its Parse came with it, and expects an answer
	simple      bool // part of a simple query
	describe    bool
	backslashes bool // as statement was read

	// Of the latest run.
	executes *stmt.Statement // the PREPARE behind an EXECUTE
	basis    *catalog.Basis  // nil unless it was planned under a current catalog
	plan     *analyzer.Plan
	traits   stmt.Traits
	sent     bool
	ran      bool // the caller has, or will get, an answer with this digest
	digest   uint64
	carried  bool // its advisory locks were carried to a later snapshot
}

// commandSize is about what a command takes in the work list.
const commandSize = 200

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
		if n := len(s.work); n > s.next && s.work[n-1].op == opSync {
			break
		}
	}
	if s.engine.config.CallSites {
		site := callSite()
		for i := s.next; i < len(s.work); i++ {
			s.work[i].site = site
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
	c := command{op: opRefuse, refusal: errUnsupportedMessage, backslashes: s.backslashes}
	switch m.Type() {
	case wire.Query:
		script := body.String()
		statements := s.split(script)
		if commitsBeforeUnparsed(statements) {
			s.work = append(s.work, command{op: opCheckSyntax, statement: &stmt.Statement{Text: string(script)}})
		}
		for _, statement := range statements {
			c := command{statement: statement, simple: true, describe: true, backslashes: s.backslashes}
			if statement.Kind == stmt.Empty {
				c.op = opPing
			}
			s.work = append(s.work, c)
		}
		c.op = opSync
	case wire.Parse:
		c.op, c.name = opParse, body.String()
		statements := s.split(body.String())
		if c.statement, c.types = statements[0], body.Types(); len(statements) > 1 {
			c.op, c.refusal = opRefuse, errManyStatements
		}
	case wire.Bind:
		portal, name := body.String(), body.String()
		args, results := body.Arguments(), body.Formats()
		describe := s.takeIf(wire.Describe, unnamedPortal)
		if len(portal) > 0 || !s.takeIf(wire.Execute, allRows) {
			break
		}
		if last := len(s.work) - 1; last >= s.next && len(name) == 0 && s.work[last].op == opParse && len(s.work[last].name) == 0 {
			c, s.work = s.work[last], s.work[:last]
			c.inline = true
		}
		c.op, c.name, c.args, c.results, c.describe = opExecute, name, args, results, describe
	case wire.Describe, wire.Close:
		if target := body.Take(1); len(target) == 1 && target[0] == wire.OfStatement {
			if c.op, c.name = opDescribe, body.String(); m.Type() == wire.Close {
				c.op = opClose
			}
		}
	case wire.Flush:
		c.op = opFlush
	case wire.Sync:
		c.op = opSync
	case wire.FunctionCall:
		s.work = append(s.work, c)
		c.op = opSync
	}
	if body.Short {
		return wire.ErrMalformed
	}
	s.work = append(s.work, c)
	return nil
}

func (s *Session) split(sql []byte) []*stmt.Statement {
	return s.engine.analyzer.Split(string(sql), s.backslashes)
}

// trimWork forgets the commands that cannot be needed again. Nothing is under way.
func (s *Session) trimWork() {
	if tx := s.tx; tx != nil {
		// Statements keep their own copy of the text in the arena.
		size := 2*len(s.arena) + commandSize*len(s.work)
		if size <= s.engine.config.ReplayLimit || len(s.out.held) > 0 {
			return
		}
		if slices.ContainsFunc(s.work[tx.first:], func(c command) bool { return c.ran }) {
			tx.unrepeatable = true
		}
		tx.first = 0
	}
	if clear(s.work); cap(s.work) > 256 {
		s.work = nil
	}
	s.work, s.next, s.seen, s.arena = s.work[:0], 0, 0, reuse(s.arena)
}

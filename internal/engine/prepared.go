package engine

import (
	"slices"
	"strconv"
	"strings"

	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/wire"
)

// prepared is a prepared statement of the caller's.
type prepared struct {
	name        string
	statement   *stmt.Statement
	types       []uint32
	backslashes bool
	// fromSQL marks one made by PREPARE, which is then the statement.
	fromSQL bool
	closed  bool

	// sharpened names its twin on the server that has clause as hidden RETURNING.
	sharpened, clause string
}

func (s *Session) remember(p *prepared) {
	s.forget(p.name)
	s.prepared[p.name] = p
	s.own.named = s.own.named || p.name != "" && !p.fromSQL && !s.server.pooled
}

// forget is always safe: a name that is not known is looked up on the server.
func (s *Session) forget(name string) {
	if p := s.prepared[name]; p != nil {
		p.closed = true
		s.own.discard(p.sharpened)
		delete(s.prepared, name)
	}
}

// forgetAll follows a statement that dropped every prepared statement.
func (s *Session) forgetAll() {
	for name := range s.prepared {
		s.forget(name)
	}
	s.own.discardAll()
}

// forgetPreparedBySQL follows dynamic SQL, which may have replaced them.
func (s *Session) forgetPreparedBySQL() {
	for name, p := range s.prepared {
		if p.fromSQL {
			s.forget(name)
		}
	}
}

const lookUpSQL = `SELECT statement, pg_catalog.array_to_string(parameter_types::pg_catalog.oid[], ' '), from_sql
	FROM pg_catalog.pg_prepared_statements WHERE name OPERATOR(pg_catalog.=) $1`

// lookUp returns a prepared statement, asking the server about one that was
// prepared out of the engine's sight.
func (s *Session) lookUp(name string) (*prepared, error) {
	if p := s.prepared[name]; p != nil {
		return p, nil
	}
	row, err := s.ask(lookUpSQL, stmt.Datum{Bytes: []byte(name)})
	if err != nil {
		return nil, err
	}
	if len(row) != 3 {
		return nil, errNoSuchStatement(name)
	}
	p := &prepared{name: name, backslashes: s.backslashes, fromSQL: string(row[2]) == "t"}
	for oid := range strings.FieldsSeq(string(row[1])) {
		n, _ := strconv.ParseUint(oid, 10, 32)
		p.types = append(p.types, uint32(n))
	}
	// For PREPARE the server keeps the whole string that it was part of.
	for _, statement := range s.split(row[0]) {
		if !p.fromSQL || statement.Kind == stmt.Prepare && statement.Name == name {
			if p.statement != nil {
				return nil, errUnreadablePrepared(name)
			}
			p.statement = statement
		}
	}
	if p.statement == nil {
		return nil, errUnreadablePrepared(name)
	}
	s.remember(p)
	return p, nil
}

// resolveKnown finds the statement that c executes, if that needs no question
// to the server.
func (s *Session) resolveKnown(c *command) bool {
	if c.statement == nil {
		p := s.prepared[string(c.name)]
		if p == nil || p.fromSQL {
			return false
		}
		c.source, c.statement, c.types, c.backslashes = p, p.statement, p.types, p.backslashes
	}
	if c.backslashes != s.backslashes && !c.runsByName() {
		// The server is about to read the text again, under another setting.
		again := *s.engine.analyzer.Split(c.statement.Text, s.backslashes)[0]
		c.statement, c.backslashes = &again, s.backslashes
	}
	return true
}

func (s *Session) resolve(c *command) error {
	if s.resolveKnown(c) {
		return nil
	}
	if _, err := s.lookUp(string(c.name)); err != nil {
		return err
	}
	if !s.resolveKnown(c) {
		return errUnreadablePrepared(string(c.name))
	}
	return nil
}

// runsByName reports whether the server still has c's statement. The unnamed
// one does not last, as the engine's own statements take its place.
func (c *command) runsByName() bool {
	return c.source != nil && c.source.name != "" && !c.source.closed
}

// parsedInFlight returns the statement that the flight being built parses last
// under a name, or nil.
func (s *Session) parsedInFlight(name string) *stmt.Statement {
	for _, r := range slices.Backward(s.flight.requests) {
		if r.purpose != forCaller {
			break
		}
		if c := &s.work[r.command]; c.op == opParse && string(c.name) == name {
			return c.statement
		}
	}
	return nil
}

// analysesUnderSnapshot reports whether a Parse or Describe may take the snapshot.
func (s *Session) analysesUnderSnapshot(i int) bool {
	c := &s.work[i]
	statement := c.statement
	if c.op == opDescribe {
		statement = s.parsedInFlight(string(c.name))
		if p := s.prepared[string(c.name)]; statement == nil && p != nil {
			statement = p.statement
		}
	}
	return statement == nil || takesSnapshot(statement.Kind) && statement.Kind != stmt.SetTransaction && statement.Kind != stmt.Begin
}

// addDescribe adds a Describe of the caller's. Its unnamed statement is put back
// first, as one of the engine's may have taken its place.
func (s *Session) addDescribe(name string) {
	f := &s.flight
	if name == "" && s.parsedInFlight(name) == nil {
		if p := s.prepared[name]; p != nil {
			f.bytes = wire.AppendParse(f.bytes, name, p.statement.Text, p.types)
		} else {
			f.bytes = wire.AppendCloseStatement(f.bytes, name)
		}
	}
	f.bytes = wire.AppendDescribeStatement(f.bytes, name)
}

// ownStatements names the statements that the engine prepares for itself.
type ownStatements struct {
	// named is set once the caller has used a name, and never behind a pooler.
	named bool
	// lasting is set unless a pooler may lose them.
	lasting bool
	prefix  string
	count   int
	byKey   map[ownKey]string
	garbage []string // to be closed with the next flight
}

type ownKey struct {
	sql   string
	types uint64 // a hash of the arguments' types
}

const maxOwnStatements = 512

func (o *ownStatements) newName() string {
	o.count++
	return o.prefix + strconv.Itoa(o.count)
}

func (o *ownStatements) add(key ownKey, name string) {
	if len(o.byKey) >= maxOwnStatements {
		o.discardAll()
	}
	if o.byKey == nil {
		o.byKey = map[ownKey]string{}
	}
	o.discard(o.byKey[key])
	o.byKey[key] = name
}

func (o *ownStatements) discard(name string) {
	if name != "" {
		o.garbage = append(o.garbage, name)
	}
}

func (o *ownStatements) discardAll() {
	for _, name := range o.byKey {
		o.discard(name)
	}
	o.byKey = nil
}

func (o *ownStatements) appendCloses(b []byte) []byte {
	for _, name := range o.garbage {
		b = wire.AppendCloseStatement(b, name)
	}
	o.garbage = o.garbage[:0]
	return b
}

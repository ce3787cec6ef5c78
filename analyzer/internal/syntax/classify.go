package syntax

import (
	"slices"
	"strings"

	"github.com/unskew/unskew/internal/stmt"
)

// cursor reads one statement, token by token.
type cursor struct {
	lexer lexer
	token Token
}

func newCursor(l lexer) cursor {
	c := cursor{lexer: l}
	c.advance()
	return c
}

// advance returns the current token and moves to the next.
func (c *cursor) advance() Token {
	t := c.token
	c.token = c.lexer.next()
	return t
}

func (c *cursor) done() bool { return c.token.Kind == EOF }

// take passes a sequence of keywords and symbols, or nothing if it is not all there.
func (c *cursor) take(sequence ...string) bool {
	ahead := *c
	for _, text := range sequence {
		if !ahead.token.Is(text) {
			return false
		}
		ahead.advance()
	}
	*c = ahead
	return true
}

// takeAny passes one of the given keywords and symbols.
func (c *cursor) takeAny(texts ...string) bool {
	if !c.token.IsAny(texts...) {
		return false
	}
	c.advance()
	return true
}

// find moves past the first of the given keywords, and returns it. After a dot,
// a keyword is a name and does not count.
func (c *cursor) find(keywords ...string) Token {
	for !c.done() {
		if t := c.advance(); t.Is(".") {
			c.advance()
		} else if t.IsAny(keywords...) {
			return t
		}
	}
	return c.token
}

// name passes a name that needs no quotes or has them. It returns "" for anything else.
func (c *cursor) name() string {
	t := c.advance()
	if name := t.Name(); t.Kind != Word || !slices.Contains(reserved, name) {
		return name
	}
	return ""
}

// lastName reads a name that ends the statement, after an optional keyword that
// may also be the name itself.
func (c *cursor) lastName(optional string) string {
	if ahead := *c; ahead.take(optional) && !ahead.done() {
		*c = ahead
	}
	if name := c.name(); c.done() {
		return name
	}
	return ""
}

// reserved holds the keywords that no supported server takes as a savepoint's name.
var reserved = strings.Fields(`all analyse analyze and any array as asc asymmetric
	authorization binary both case cast check collate collation column concurrently constraint
	create cross current_catalog current_date current_role current_schema current_time
	current_timestamp current_user default deferrable desc distinct do else end except false
	fetch for foreign freeze from full grant group having ilike in initially inner intersect
	into is isnull join lateral leading left like limit localtime localtimestamp natural not
	notnull null offset on only or order outer overlaps placing primary references returning
	right select session_user similar some symmetric table tablesample then to trailing true
	union unique user using variadic verbose when where window with`)

// classify sets the Kind of s and the fields that go with it. What it does not
// recognise in full stays a Query.
func classify(s *stmt.Statement, backslashEscapes bool) {
	c := newCursor(lexer{src: s.Text, backslashEscapes: backslashEscapes})
	if c.token.Kind != Word {
		return
	}
	switch verb := fold(c.advance().Text); verb {
	case "begin":
		c.takeAny("work", "transaction")
		setModes(s, &c, stmt.Begin, "BEGIN")
	case "start":
		if c.take("transaction") {
			setModes(s, &c, stmt.Begin, "START TRANSACTION")
		}
	case "commit", "end", "rollback", "abort":
		classifyEnd(s, &c, verb)
	case "savepoint":
		if name := c.name(); c.done() {
			setNamed(s, stmt.Savepoint, name)
		}
	case "release":
		setNamed(s, stmt.Release, c.lastName("savepoint"))
	case "prepare":
		classifyPrepare(s, &c)
	case "execute":
		if name := c.name(); c.done() || c.token.Is("(") {
			setNamed(s, stmt.Execute, name)
		}
	case "deallocate":
		if all := c; (all.take("all") || all.take("prepare", "all")) && all.done() {
			s.Kind = stmt.Deallocate
		} else {
			setNamed(s, stmt.Deallocate, c.lastName("prepare"))
		}
	case "set":
		classifySet(s, &c)
	case "reset":
		classifyReset(s, &c)
	case "show", "listen", "unlisten", "notify", "checkpoint":
		s.Kind = stmt.Setting
	case "declare":
		c.advance()
		c.find("cursor")
		s.NeedsBlock = c.take("for") || c.take("without", "hold")
	case "lock":
		s.Kind = stmt.Lock
	case "copy":
		// The server takes STDOUT for STDIN here.
		s.CopiesIn = !c.token.Is("(") && c.find("from", "to").Is("from") && c.token.IsAny("stdin", "stdout")
	case "discard":
		if c.take("all") && c.done() {
			s.Kind, s.ChangesScope, s.DiscardsSession = stmt.Unwrapped, true, true
		}
	case "vacuum":
		s.Kind = stmt.Unwrapped
		for !c.done() && !s.ChangesSchema {
			s.ChangesSchema = c.advance().Name() == "full"
		}
	default:
		if refusesTransaction(&c, verb) {
			s.Kind, s.ChangesSchema = stmt.Unwrapped, true
		}
	}
}

func setNamed(s *stmt.Statement, kind stmt.Kind, name string) {
	if name != "" {
		s.Kind, s.Name = kind, name
	}
}

func refuse(s *stmt.Statement, why string) { s.Kind, s.Refusal = stmt.Refused, why }

const refusalTwoPhase = "two-phase commit is not supported"

func classifyEnd(s *stmt.Statement, c *cursor, verb string) {
	if (verb == "commit" || verb == "rollback") && c.take("prepared") {
		if c.token.Kind == String {
			refuse(s, refusalTwoPhase)
		}
		return
	}
	c.takeAny("work", "transaction")
	if verb == "rollback" && c.take("to") {
		setNamed(s, stmt.RollbackTo, c.lastName("savepoint"))
		return
	}
	chain := !c.take("and", "no", "chain") && c.take("and", "chain")
	if !c.done() {
		return
	}
	s.Kind, s.Chain = stmt.Rollback, chain
	if verb == "commit" || verb == "end" {
		s.Kind = stmt.Commit
	}
}

func classifyPrepare(s *stmt.Statement, c *cursor) {
	if ahead := *c; ahead.take("transaction") && ahead.token.Kind == String {
		refuse(s, refusalTwoPhase)
		ahead.advance()
		s.EndsBlock = ahead.done()
	} else if name := c.name(); c.token.IsAny("as", "(") {
		setNamed(s, stmt.Prepare, name)
	}
}

// setModes gives s its kind if the rest of it is a list of transaction modes.
func setModes(s *stmt.Statement, c *cursor, kind stmt.Kind, tag string) {
	var modes stmt.Modes
	for first := true; !c.done(); first = false {
		if !first {
			c.take(",")
		}
		switch {
		case c.take("isolation", "level"):
			switch {
			case c.take("serializable"), c.take("repeatable", "read"):
				modes.Fixed = stmt.On
			case c.take("read", "committed"), c.take("read", "uncommitted"):
				modes.Fixed = stmt.Off
			default:
				return
			}
		case c.take("read", "only"):
			modes.ReadOnly = stmt.On
		case c.take("read", "write"):
			modes.ReadOnly = stmt.Off
		case c.take("deferrable"):
			modes.Deferrable = stmt.On
		case c.take("not", "deferrable"):
			modes.Deferrable = stmt.Off
		default:
			return
		}
	}
	s.Kind, s.Modes, s.Tag = kind, modes, tag
}

// refusesTransaction recognises the DDL that cannot run in a transaction block.
func refusesTransaction(c *cursor, verb string) bool {
	switch verb {
	case "create", "drop":
		c.take("unique")
		return c.token.IsAny("database", "tablespace", "subscription") || c.take("index", "concurrently")
	case "alter":
		switch t := c.advance(); {
		case t.Is("database"):
			c.advance()
			return c.find("tablespace").Kind != EOF
		case t.Is("table"):
			return c.find("concurrently").Kind != EOF && c.done()
		default:
			return t.IsAny("system", "subscription")
		}
	case "reindex":
		if ahead := *c; ahead.find("concurrently").Kind != EOF {
			return true
		}
		if c.take("(") {
			c.find(")")
		}
		return c.token.IsAny("schema", "database", "system")
	case "cluster":
		if c.take("(") {
			c.find(")")
		}
		c.take("verbose")
		return c.done()
	}
	return false
}

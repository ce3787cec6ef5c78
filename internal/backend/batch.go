package backend

import (
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/wire"
)

// Statement is one of unskew's own.
type Statement struct {
	SQL     string
	Args    []stmt.Datum
	Prepare Preparation
	// Row and Done, if set, take its rows and its command tag as they arrive.
	Row  func(fields [][]byte)
	Done func(tag []byte)
	// Failed, if set, is called when the batch has ended. It returns what the
	// statement's error means, or nil if it cannot tell.
	Failed func(*pgconn.PgError) error
}

// Preparation says whether a Statement is kept on the server under a name.
type Preparation uint8

const (
	// LikeCaller keeps it once the caller has used a name, which shows that names work.
	LikeCaller Preparation = iota
	// Never suits what is rare, or must not fail for a name that has been lost.
	Never
	// Always keeps it unless there is a pooler. It suits what is costly to plan.
	Always
)

// Call is a statement of the caller's, with its arguments.
type Call struct {
	// Source is the prepared statement that it runs. An inline one has none.
	Source    *Prepared
	Statement *stmt.Statement
	Types     []uint32
	Args      wire.Arguments
	Results   wire.Formats
	Simple    bool // part of a simple query
	Describe  bool
}

// RunsByName reports whether the server still has the statement. The unnamed one
// does not last, as unskew's own take its place.
func (c *Call) RunsByName() bool {
	return c.Source != nil && c.Source.Name != "" && !c.Source.closed
}

// Request is one statement of a batch, or one Parse, Describe or Close.
type Request struct {
	// Command is the client's number for a request of the caller's.
	Command int
	// Hidden has the types of the hidden RETURNING columns.
	Hidden       []uint32
	HiddenBinary bool
	// Query is set if it was sent as a simple query.
	Query bool

	isOwn  bool
	probed bool // the Parse before its simple query has passed
	own    Statement
	// parsed is called when the server has prepared a statement for it.
	parsed func()
}

type batch struct {
	bytes    []byte
	requests []Request
	pending  bool // sent, and not yet answered in full
	queries  int  // simple queries under way, each with a ReadyForQuery of its own
	answered int
	// err is the server's first error, or the client's reason to discard the rest.
	err error
	// failed is the request that the server's error belongs to.
	failed *Request
}

// NewBatch drops whatever has not been sent.
func (c *Conn) NewBatch() {
	c.batch = batch{bytes: wire.Reuse(c.bytes), requests: wire.Reuse(c.requests)}
}

// Commands yields the numbers of the caller's requests in the batch.
func (c *Conn) Commands(yield func(int) bool) {
	for i := range c.requests {
		if r := &c.requests[i]; !r.isOwn && !yield(r.Command) {
			return
		}
	}
}

// HasCalls reports whether the batch has any of those.
func (c *Conn) HasCalls() bool {
	return slices.ContainsFunc(c.requests, func(r Request) bool { return !r.isOwn })
}

// EndsWith reports whether no request of the caller's follows the given one in the batch.
func (c *Conn) EndsWith(command int) bool {
	for i := len(c.requests) - 1; i >= 0; i-- {
		if r := &c.requests[i]; !r.isOwn {
			return r.Command == command
		}
	}
	return false
}

// IsEmpty reports whether nothing has been added to the batch.
func (c *Conn) IsEmpty() bool { return len(c.requests) == 0 }

// Run adds a statement whose answer is of no interest.
func (c *Conn) Run(sql string, args ...stmt.Datum) { c.Add(Statement{SQL: sql, Args: args}) }

// Add adds a statement of unskew's own.
func (c *Conn) Add(s Statement) {
	var (
		encoded wire.Arguments
		types   []uint32
	)
	if len(s.Args) > 0 {
		encoded, types = wire.Encode(s.Args)
	}
	r, key := Request{isOwn: true, own: s}, keyOf(s.SQL, types)
	name, known := c.own.byKey[key]
	if !known {
		if s.Prepare == LikeCaller && c.own.named || s.Prepare == Always && !c.Pooled {
			name, r.parsed = c.own.name(key)
		}
		c.bytes = wire.AppendParse(c.bytes, name, s.SQL, types)
	}
	c.bytes = wire.AppendRun(c.bytes, name, encoded, nil, 0, false)
	c.requests = append(c.requests, r)
}

// AddParse has the server parse sql, and nothing more.
func (c *Conn) AddParse(sql string) { c.bytes = wire.AppendParse(c.bytes, "", sql, nil) }

// AddMessages adds a request of the caller's that is already encoded.
func (c *Conn) AddMessages(command int, messages []byte) {
	c.bytes, c.requests = append(c.bytes, messages...), append(c.requests, Request{Command: command})
}

// Clause is text that adds hidden columns of the given types, to be spliced in at a byte.
type Clause struct {
	Text  string
	At    int
	Types []uint32
}

// AddCall adds a statement of the caller's, with hidden columns unless the Clause is empty.
func (c *Conn) AddCall(command int, call *Call, hidden Clause) {
	clause, types := hidden.Text, hidden.Types
	// A pooler loses count if the server skips a simple query.
	if call.Simple && call.Statement.ProtocolMatters && !call.Statement.CopiesIn && clause == "" && !c.Pooled {
		c.addQuery(command, call.Statement.Text)
		return
	}
	r := Request{Command: command, Hidden: types}
	text, results, name := call.Statement.Text, call.Results, ""
	if clause != "" {
		if !strings.HasPrefix(strings.TrimSpace(clause), ",") {
			results = wire.AllBinary
		}
		r.HiddenBinary = len(results) > len(wire.AllBinary) || results.Binary(0)
	}
	spliced := func() string { return text[:hidden.At] + clause + text[hidden.At:] }
	switch source := call.Source; {
	case !call.RunsByName() || clause != "" && !c.own.named:
		if clause != "" {
			text = spliced()
		}
		c.bytes = wire.AppendParse(c.bytes, "", text, call.Types)
	case clause == "":
		name = source.Name
	case clause == source.clause:
		name = source.twin
	default:
		// The Describe fails if the columns are no longer those that the caller expects.
		name, r.parsed = c.own.nameTwin(source, clause)
		c.bytes = wire.AppendParse(wire.AppendDescribeStatement(c.bytes, source.Name), name, spliced(), call.Types)
	}
	c.bytes = wire.AppendRun(c.bytes, name, call.Args, results, len(types), call.Describe)
	c.requests = append(c.requests, r)
}

// addQuery adds a statement of the caller's as a simple query. The Parse before it
// fails in an aborted transaction, so its answer tells whether the server runs the
// query or skips it. It also fails if the text is several statements, of which one
// could be a COMMIT.
func (c *Conn) addQuery(command int, text string) {
	probe := "SELECT"
	if strings.Contains(text, ";") {
		probe = text
	}
	c.bytes = wire.AppendText(wire.AppendParse(c.bytes, "", probe, nil), wire.Query, text)
	c.requests = append(c.requests, Request{Command: command, Query: true})
}

// Send sends the batch. last is the message to end it with, or 0 for none.
func (c *Conn) Send(last byte) error {
	if last == wire.Sync {
		c.bytes = c.own.appendCloses(c.bytes)
	}
	if last != 0 {
		c.bytes = wire.AppendEmpty(c.bytes, last)
	}
	c.pending = true
	return c.Write(c.bytes)
}

// Exchange sends a batch of unskew's own statements, and waits for its end.
func (c *Conn) Exchange() error {
	err := c.Send(wire.Sync)
	for err == nil && c.pending {
		err = c.Receive()
	}
	if err != nil {
		return err
	}
	return c.Finish()
}

// Query adds a statement to the batch, exchanges that, and returns the statement's first row.
func (c *Conn) Query(sql string, args ...stmt.Datum) (row [][]byte, err error) {
	c.Add(Statement{SQL: sql, Args: args, Prepare: Never, Row: func(fields [][]byte) {
		if row == nil {
			row = fields
		}
	}})
	err = c.Exchange()
	return row, err
}

// Ask is Query in a batch of its own, at any point in a transaction.
func (c *Conn) Ask(sql string, args ...stmt.Datum) ([][]byte, error) {
	c.NewBatch()
	if err := c.Client.BeforeQuestion(); err != nil {
		return nil, err
	}
	return c.Query(sql, args...)
}

package engine

import (
	"hash/maphash"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/wire"
)

// purpose says why a statement is in a flight.
type purpose uint8

const (
	forCaller purpose = iota
	housekeeping
	queueing
	dequeueing
	awaitingPriority
	fencing
	handingBack
	upgrading
	asking
	readingEpoch
	excluding
	updatingGuards
	lockingReads
	checkingStorage
	checkingModes
	readingCatalog
	committing
)

// request is one statement of a flight, or one Parse, Describe or Close.
type request struct {
	purpose purpose
	command int // index in the work list, or among the commit's locks
	// parses is the name under which the flight prepares a statement for the
	// engine: its own with that key, or the caller's with that clause.
	parses, clause string
	key            ownKey
	hidden         []uint32 // the types of the hidden RETURNING columns
	hiddenBinary   bool
	query          bool // sent as a simple query
}

// flight is what is sent in one write and answered in one round trip.
type flight struct {
	own      *ownStatements
	bytes    []byte
	requests []request
	// end is the command that follows the flight.
	end int
	// commits marks a transaction that only reads, sent whole with its COMMIT.
	commits bool
	// copies marks a flight that ends in COPY FROM STDIN, and so in no Sync.
	copies bool
	// pooled is set behind a pooler, which loses count if the server skips a simple query.
	pooled bool

	watch    *spinWatch
	airborne bool
	queries  int // simple queries under way, each with a ReadyForQuery of its own
	answered int
	// err is the server's error, or the engine's reason to discard the rest.
	err *pgconn.PgError
	// failed is the request that the server's error belongs to.
	failed request

	// Of the request being answered.
	bound    bool
	columns  []byte // a RowDescription that waits for the first row
	digest   maphash.Hash
	returned returnedRows
	row      [][]byte // the answer to a question
	// results has the rows of each request, in a flight that reads the catalog.
	results []catalog.Rows
}

func (s *Session) newFlight() *flight {
	f := &s.flight
	f.own, f.bytes, f.requests = &s.own, reuse(f.bytes), reuse(f.requests)
	f.end, f.commits, f.copies, f.answered = s.next, false, false, 0
	f.err, f.failed, f.row, f.pooled = nil, request{}, nil, s.server.pooled
	return f
}

// addOwn adds a statement of the engine's. Its answer is not passed on.
func (f *flight) addOwn(why purpose, sql string, args ...stmt.Datum) {
	var (
		encoded wire.Arguments
		types   []uint32
	)
	if len(args) > 0 {
		encoded, types = wire.Encode(args)
	}
	r := request{purpose: why}
	key := ownKey{sql: sql}
	for _, oid := range types {
		key.types = (key.types ^ uint64(oid)) * 0x9e3779b97f4a7c15
	}
	name, known := f.own.byKey[key]
	if !known {
		if f.own.named && why != upgrading && why != asking || why == readingCatalog && f.own.lasting {
			name = f.own.newName()
			r.parses, r.key = name, key
		}
		f.bytes = wire.AppendParse(f.bytes, name, sql, types)
	}
	f.bytes = wire.AppendRun(f.bytes, name, encoded, nil, 0, false)
	f.requests = append(f.requests, r)
}

// addExecute adds a statement of the caller's. If clause is not empty, it is
// spliced in as a hidden RETURNING of columns with the given types.
func (f *flight) addExecute(index int, c *command, clause string, types []uint32) {
	if c.simple && c.statement.ProtocolMatters && !c.statement.CopiesIn && clause == "" && !f.pooled {
		f.addQuery(index, c.statement.Text)
		return
	}
	r := request{command: index, hidden: types}
	text, results, name := c.statement.Text, c.results, ""
	if clause != "" {
		if !strings.HasPrefix(strings.TrimSpace(clause), ",") {
			results = wire.AllBinary
		}
		r.hiddenBinary = len(results) > len(wire.AllBinary) || results.Binary(0)
	}
	spliced := func() string { return text[:c.statement.End] + clause + text[c.statement.End:] }
	switch {
	case !c.runsByName() || clause != "" && !f.own.named:
		if clause != "" {
			text = spliced()
		}
		f.bytes = wire.AppendParse(f.bytes, "", text, c.types)
	case clause == "":
		name = c.source.name
	case clause == c.source.clause:
		name = c.source.sharpened
	default:
		// The Describe fails if the columns are no longer those that the caller expects.
		name = f.own.newName()
		r.parses, r.clause = name, clause
		f.bytes = wire.AppendParse(wire.AppendDescribeStatement(f.bytes, c.source.name), name, spliced(), c.types)
	}
	f.bytes = wire.AppendRun(f.bytes, name, c.args, results, len(types), c.describe)
	f.requests = append(f.requests, r)
	f.end = index + 1
}

// addQuery adds a statement of the caller's as a simple query. The Parse before it
// fails in an aborted transaction, so its answer tells whether the server runs the
// query or skips it. It also fails if the text is several statements, of which one
// could be a COMMIT.
func (f *flight) addQuery(index int, text string) {
	probe := "SELECT"
	if strings.Contains(text, ";") {
		probe = text
	}
	f.bytes = wire.AppendText(wire.AppendParse(f.bytes, "", probe, nil), wire.Query, text)
	f.requests = append(f.requests, request{command: index, query: true})
	f.end = index + 1
}

func (s *Session) takeOff() error {
	if err := s.beforeSend(); err != nil {
		return err
	}
	f := &s.flight
	switch {
	case f.copies:
		f.bytes = wire.AppendEmpty(f.bytes, wire.Flush)
	case len(f.requests) == 1 && f.requests[0].purpose == forCaller && s.work[f.requests[0].command].op == opPing:
	default:
		f.bytes = wire.AppendEmpty(s.own.appendCloses(f.bytes), wire.Sync)
	}
	f.airborne = true
	f.startRequest()
	return s.link.send(f.bytes)
}

func (f *flight) startRequest() {
	f.bound, f.columns = false, f.columns[:0]
	f.digest.Reset()
	f.returned.reset()
}

// exchange sends a flight of the engine's own statements and waits for it to land.
func (s *Session) exchange() error {
	err := s.takeOff()
	for err == nil && s.flight.airborne {
		err = s.receive()
	}
	return err
}

// ask returns the first row of a query of the engine's. In a transaction that
// the server has begun, that takes the snapshot.
func (s *Session) ask(sql string, args ...stmt.Datum) ([][]byte, error) {
	f := s.newFlight()
	if s.tx != nil && s.tx.begun {
		if err := s.takeSnapshot(nil); err != nil {
			return nil, err
		}
	}
	f.addOwn(asking, sql, args...)
	err := s.exchange()
	return f.row, err
}

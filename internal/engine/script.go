package engine

import (
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/wire"
)

// commitsBeforeUnparsed reports whether a script could commit and then meet a
// syntax error. The server, which parses it whole, would run none of it.
func commitsBeforeUnparsed(script []*stmt.Statement) bool {
	i := slices.IndexFunc(script, func(s *stmt.Statement) bool { return s.Kind == stmt.Commit })
	return i >= 0 && slices.ContainsFunc(script[i+1:], func(s *stmt.Statement) bool { return !analyzer.Parses(s) })
}

// checkSyntax has the server parse a script. If the syntax is good, it objects
// only to the number of statements.
func (s *Session) checkSyntax(script string) error {
	f, open := s.newFlight(), s.link.status == wire.InTransaction
	f.bytes = wire.AppendParse(f.bytes, "", script, nil)
	err := s.exchange()
	if e, ok := err.(*pgconn.PgError); ok && e.Routine == "exec_parse_message" {
		if f.err, err = nil, nil; open { // the objection has aborted the transaction
			return newRefusal("send what follows COMMIT in this script separately")
		}
	}
	if err == nil {
		s.next++
	}
	return err
}

// dropLastTag follows a failed commit at the end of a simple query, whose last
// statement the server completes only after it has committed.
func (o *output) dropLastTag() {
	for m, rest, err := wire.Cut(o.held); err == nil; m, rest, err = wire.Cut(rest) {
		if len(rest) == 0 && m.Type() == wire.CommandComplete {
			o.held = o.held[:len(o.held)-len(m)]
		}
	}
}

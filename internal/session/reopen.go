package session

import (
	"cmp"
	"regexp"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// The server cannot lower the level of a transaction that has read. So one that is to
// go on at READ COMMITTED is ended and begun again, and its settings and savepoints
// are sent once more. Its reads are not.

const (
	// rooted is what cannot be taken to another transaction on the server.
	rooted = stmt.Anchored | stmt.OpensCursor | stmt.Defers | stmt.Writes | stmt.ExplicitLocks | stmt.SchemaChanges | stmt.Unrepeatable
)

// wantsFixed reports whether the caller has asked, in any way, for the server's own snapshot.
func (s *Session) wantsFixed() bool {
	if scope := s.planner.Scope(); scope != nil {
		s.server.FixedByDefault = scope.FixedByDefault
	}
	asked := s.tx.Modes.Fixed
	return s.engine.Config.FixedSnapshot || asked == stmt.On || asked == stmt.Unsaid && s.server.FixedByDefault
}

// sentBefore yields the run's statements before the one that the mode is being told of.
func (s *Session) sentBefore(yield func(*replay.Command) bool) {
	for i := s.log.First; &s.log.Commands[i] != s.run.statement.command; i++ {
		if c := &s.log.Commands[i]; c.Op == replay.Execute && (c.Ran || i >= max(s.log.Next, s.log.Seen)) && !yield(c) {
			return
		}
	}
}

var onlySetsConfig = regexp.MustCompile(`(?i)^\s*select\s+((pg_catalog\.)?set_config\s*\([^()]*\)(\s+as\s+\w+)?\s*,?\s*)+$`)

// carries reports whether c must be sent again.
func carries(c *replay.Command) bool {
	kind := c.Statement.Kind
	return kind == stmt.Setting || kind == stmt.Savepoint || kind == stmt.Release || c.Traits.Has(stmt.LocalEffects|stmt.ChangesScope)
}

func mentionsNow(c *replay.Command) bool {
	var room [8]stmt.Datum
	return slices.ContainsFunc(c.Statement.Literals, func(l stmt.Literal) bool { return stmt.MeansNow(l.Value) }) ||
		slices.ContainsFunc(c.Args.AppendTo(room[:0], c.Types), func(arg stmt.Datum) bool {
			return len(arg.Bytes) <= stmt.LongestTime && stmt.MeansNow(string(arg.Bytes))
		})
}

// CanReopen implements mode.Reopener.
func (s *Session) CanReopen() bool {
	if s.tx.ChecksMayBeUndone || s.log.Unrepeatable {
		return false
	}
	for c := range s.sentBefore {
		if c.Traits.Has(rooted) || c.Plan != nil && (mentionsNow(c) || carries(c) && !onlySetsConfig.MatchString(c.Statement.Shape)) {
			return false
		}
	}
	return true
}

// Reopen implements mode.Reopener.
func (s *Session) Reopen() {
	failed := func(e *pgconn.PgError) error {
		if e.Code == pgerr.NoSuchStatement {
			s.server.ForgetAll()
			return txn.NewRestart("the loss of a prepared statement")
		}
		return endsRun(e)
	}
	end := backend.Statement{SQL: "COMMIT", Failed: failed}
	var carried []backend.Statement
	for c := range s.sentBefore {
		if carries(c) {
			end.SQL = "ROLLBACK" // or a later one would not undo it
			carried = append(carried, backend.Statement{SQL: c.Statement.Text, Args: c.Args.AppendTo(nil, c.Types), Prepare: backend.Never, Failed: failed})
		}
	}
	s.tx.Snapshot = txn.Switching
	s.server.Add(end)
	s.server.Add(backend.Statement{SQL: mode.ReadCommitted + s.tx.Modes.SQL(), Failed: failed, Done: func([]byte) { s.tx.Snapshot = txn.Moving }})
	// A token that is still held has been held throughout, so nothing got in between the two fences.
	if s.run.fenced {
		s.addFence(true, func(e *pgconn.PgError) error { return cmp.Or(s.fenceFailed(e), failed(e)) })
	}
	for _, statement := range carried {
		s.server.Add(statement)
	}
}

// endsRun is for a statement of unskew's after whose failure the server's state is not known.
func endsRun(e *pgconn.PgError) error {
	return &txn.Setback{Err: e, Kind: txn.Fatal, Cause: telemetry.Error}
}

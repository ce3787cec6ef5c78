package session

import (
	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

// At READ COMMITTED, a statement that a commit has overlapped can run again by itself.
// That saves a transaction which a replay could not, since it has had a generated id
// or holds a lock.

// undo is the savepoint from which the statement in hand can run again.
type undo struct {
	// to is its name, or "" if there is none.
	to string
	// own is set while the server has one of unskew's, and made counts those.
	own  bool
	made int
}

const (
	ownSavepoint = "unskew_statement"
	// maxOwnSavepoints stays well below the 64 subtransactions past which every
	// snapshot on the server gets slower.
	maxOwnSavepoints = 24

	// outlastsUndo may do what ROLLBACK TO does not take back, and needsUndo what only that does.
	outlastsUndo = stmt.Unrepeatable | stmt.UnknownEffects | stmt.Resumes
	needsUndo    = stmt.LocalEffects | stmt.OpensCursor | stmt.ScopeChanges | stmt.SchemaChanges
)

// prepareUndo comes just before command i joins the batch.
func (s *Session) prepareUndo(i int) {
	c, u, inSavepoint := &s.log.Commands[i], &s.run.undo, s.tx.Footprint.InSavepoint()
	if s.tx.Snapshot < txn.Switching || c.Plan == nil || c.Traits.Has(outlastsUndo) || !c.Traits.Has(stmt.Touches) || !s.log.Enabled {
		return
	}
	// The caller can go on after an error only inside a savepoint.
	mayNeedOne := c.Traits.Has(stmt.Writes|needsUndo) && !c.Plan.IsSteady() || inSavepoint && c.Traits.Has(stmt.Writes|stmt.Rechecks|stmt.RunsRoutine)
	if !mayNeedOne || !inSavepoint && !c.Traits.Has(barrier) && !s.log.IsSync(i+1) && !s.log.SawData() {
		return
	}
	var previous *replay.Command
	for j := i - 1; j >= s.log.First && previous == nil; j-- {
		if before := &s.log.Commands[j]; before.Op == replay.Execute && (before.Ran || j >= s.log.Next) {
			previous = before
		}
	}
	first := (previous == nil || previous.Statement.Kind == stmt.Begin) && s.tx.Traits == 0
	switch {
	case previous != nil && previous.Statement.Kind == stmt.Savepoint:
		u.to = pgx.Identifier{previous.Statement.Name}.Sanitize()
	case first: // the whole run can start again
	case u.made < maxOwnSavepoints:
		u.to, u.own, u.made = ownSavepoint, true, u.made+1
		s.server.Run("SAVEPOINT " + ownSavepoint)
	}
}

// releaseUndo comes before the caller's next statement.
func (s *Session) releaseUndo() {
	u := &s.run.undo
	if u.own && !s.tx.HasFailed() {
		s.server.Run("RELEASE " + ownSavepoint)
	}
	u.to, u.own = "", false
}

func (s *Session) canRepeat(c *replay.Command, wrote bool) bool {
	if s.log.PartlySeen || c.Traits.Has(outlastsUndo) || !s.server.EndsWith(s.log.Next) ||
		!s.log.Enabled && c.Traits.Has(stmt.Writes|stmt.RunsRoutine) {
		return false
	}
	return s.run.undo.to != "" || !wrote && s.answer.failure == nil && !c.Traits.Has(needsUndo)
}

func asksToRepeat(err error) bool {
	setback, ok := err.(*txn.Setback)
	return ok && setback.Repeat
}

// repeat undoes the command in hand, which is then sent again.
func (s *Session) repeat() error {
	s.out.partial = false
	s.answer.reset()
	u := &s.run.undo
	if u.to == "" {
		return nil
	}
	if u.own {
		u.made--
	}
	s.server.Add(backend.Statement{SQL: "ROLLBACK TO " + u.to, Prepare: backend.Never, Failed: endsRun})
	return s.server.Exchange()
}

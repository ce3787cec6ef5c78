package engine

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/guard"
)

// classifyGuarding is classify for the statements that addChecks adds.
func (s *Session) classifyGuarding(e *pgconn.PgError, why purpose) (*pgconn.PgError, setback) {
	tx, db := s.tx, s.db
	layout, ofGuards := cmp.Or(tx.guarding.layout, db.guards.Layout()), why == updatingGuards || namesGuards(e)
	switch lost := isConflict(e) || e.Code == codeLockNotAvailable; {
	case lost && why == updatingGuards:
		return newConflict("a concurrent write under the same guard"), collision
	case lost && len(tx.guarding.Wanted) > 0:
		_ = s.arm(tx.guarding.Wanted) // an interruption ends the rerun
		return newConflict("a concurrent write to what this transaction may have read"), collision
	case e.Code == codeLockNotAvailable:
		return newConflict("an uncommitted write to what this transaction read"), collision
	case lost:
		return newConflict("a concurrent write to what this transaction read"), lostConflict
	case e.Code == codeReadOnly:
		return newRefusal("in cluster mode, a transaction that has written cannot be made read-only"), final
	case e.Code == codeNoPrivilege && ofGuards:
		e.Message = "unskew: " + e.Message + "; the owner of the guards must run: " + guard.Grants("<role>")
		return e, final
	case why != checkingStorage && (e.Code == codeInvalidText || e.Code == codeNoSuchSchema || isSchemaError(e) && ofGuards):
		term := tx.term
		_ = s.await(func() {
			if err := db.guards.Reload(layout); err != nil && !errors.Is(err, guard.ErrLocked) {
				db.presence.Lapsed(term)
			}
		})
		return newConflict("a change to the layout of the guards"), falseStart
	case e.Code == codeInvalidText || isSchemaError(e):
		db.schema.Invalidate(true)
		return errSchemaChanged, collision
	}
	return e, final
}

// namesGuards looks for the names of the guards' schema and table, which no language translates.
func namesGuards(e *pgconn.PgError) bool {
	names := strings.FieldsFunc(e.Message, isNotInName)
	return slices.Contains(names, "unskew") || slices.Contains(names, "guard")
}

// collided cannot see who inserted the key, so it has the transaction run again.
// If the same error comes back, it was no conflict.
func (clusterMode) collided(s *Session, c *command, e *pgconn.PgError) bool {
	tx := s.tx
	duplicate := e.Message + e.Detail
	if duplicate == tx.lessons.duplicate || tx.record == nil && !s.mayRerun(lostConflict) {
		return false
	}
	tx.lessons.duplicate = duplicate
	return slices.ContainsFunc(s.probesOf(c), func(probe conflict.Access) bool {
		return !ofDrawnKey(probe) && slices.ContainsFunc(tx.footprint.Current().Reads, probe.Overlaps)
	})
}

package txn

import (
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/telemetry"
)

// Kind sorts errors by what another run could do about them.
type Kind uint8

const (
	// Final would happen again.
	Final Kind = iota
	// Conflict is the work of a concurrent transaction.
	Conflict
	// Collision is a Conflict that has probably left the reads as they were.
	Collision
	// Restart is unskew's own doing.
	Restart
	// Fatal ends the transaction, savepoints or not.
	Fatal
)

// Setback is an error, with what its finder knows of it.
type Setback struct {
	// Err is what the caller gets, unless the transaction runs again.
	Err   *pgconn.PgError
	Kind  Kind
	Cause telemetry.Cause
	// Edges are the dependencies behind it. If those are not known, it may be
	// known that one of Reads has changed.
	Edges []conflict.Edge
	Reads []conflict.Access
	// InHand is set if it came of a write by the statement in hand.
	InHand bool
	// Repeat is set if that statement is to be undone and sent again, and the run goes on.
	Repeat bool
	// Rereads is set if the run has only read, and the next must repeat that even if replay is off.
	Rereads bool
	// Cured is set if the next run should not meet it, and so need not queue.
	Cured bool
	// Unlimited is set if it does not count towards the limit on runs.
	Unlimited bool
}

func (s *Setback) Error() string { return s.Err.Error() }
func (s *Setback) Unwrap() error { return s.Err }

// NewSetback returns a Setback that the caller would see as a serialization failure due to reason.
func NewSetback(kind Kind, cause telemetry.Cause, reason string) *Setback {
	return &Setback{Err: pgerr.Conflict(reason), Kind: kind, Cause: cause}
}

// NewRestart is NewSetback for unskew's own housekeeping.
func NewRestart(reason string) *Setback { return NewSetback(Restart, telemetry.Housekeeping, reason) }

// SchemaChanged is for a run that was planned under definitions which no longer hold.
func SchemaChanged(kind Kind) *Setback {
	return NewSetback(kind, telemetry.SchemaChange, "a concurrent change to the schema")
}

// ErrModeChanged is for a run whose mode is no longer in force.
var ErrModeChanged = NewSetback(Restart, telemetry.ModeChange, "a change of unskew's mode")

// SQLState returns the code of Err.
func (s *Setback) SQLState() string { return s.Err.Code }

// FailsStatement reports whether err is a Setback or an error of the server's.
// Any other error ends the connection, even if it wraps one of those.
func FailsStatement(err error) bool {
	_, ok := err.(interface{ SQLState() string })
	return ok
}

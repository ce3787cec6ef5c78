// Package mode is the contract between a session and the one mechanism that makes
// its transactions safe. Each mode is a package below this one, with its proof.
//
// A proof may rest on these promises of the session's:
//
//  1. Every transaction on the database that can overlap a run is in the same mode,
//     and in process mode in the same process. Package presence sees to that.
//  2. The server runs it at READ COMMITTED while its snapshot is [txn.Moving], and else at
//     the level in its [Rules]. A run that was READ ONLY at its snapshot writes nothing.
//     Otherwise it does not commit.
//  3. The methods of [Run] are called at the times that they state. Package txn sees to that.
//  4. By Certify, the transaction's footprint covers every row that it has read,
//     written or had a constraint check, even in statements that failed or were undone.
//     With [txn.Enforced], it does not commit if the definitions behind that have changed.
//     Unless it changes some, it also has a read of all the definitions.
package mode

import (
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/rowlock"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

// Rules is what a mode asks of the session.
type Rules struct {
	// Begin is the statement that begins a run.
	Begin      string
	Footprints txn.FootprintUse
	// Fence is the query that takes the snapshot, for a mode outside promise 1. The
	// others get one that fails unless that promise holds.
	Fence string
}

// The values of Rules.Begin.
const (
	ReadCommitted  = "BEGIN ISOLATION LEVEL READ COMMITTED"
	RepeatableRead = "BEGIN ISOLATION LEVEL REPEATABLE READ"
	Serializable   = "BEGIN ISOLATION LEVEL SERIALIZABLE"
)

// Run is a mode's part in one transaction on the server. A method refuses by
// returning a *txn.Setback, and the run then never commits.
type Run interface {
	Rules() Rules
	// BeforeBegin is called just before Rules.Begin joins the batch, with first as below.
	BeforeBegin(first Statement)
	// BeforeSnapshot is called before anything that could take the snapshot is sent.
	// first is the first statement, or nil if that is not known. A run that takes
	// no snapshot has read and written nothing, and hears only of its End.
	BeforeSnapshot(first Statement) error
	// SnapshotQueued is called when the fence has joined the batch.
	SnapshotQueued() error
	// SnapshotTaken is called when the server has answered the fence.
	SnapshotTaken()
	// BeforeStatement is called just before s joins the batch, so a lock added here comes first.
	BeforeStatement(s Statement) error
	// BeforeRows is called before the caller sees rows of a statement that has not ended.
	// They are held back if it returns false, which it may do only unless the buffer is full.
	BeforeRows(s Statement, full bool) (bool, error)
	// AfterStatement may change the footprint of one execution of s, before that joins
	// the transaction's. If it refuses, the statement does not complete. An autocommit
	// query that changes nothing is sent with its COMMIT: for it, this and AddChecks
	// come before it is sent, and Certify before the caller sees a row.
	AfterStatement(s Statement, f *conflict.Footprint, outcome stmt.Outcome) error
	// Certify is called when the footprint is complete, before COMMIT is sent.
	Certify() error
	// AddChecks adds to the batch what the server must pass just before COMMIT.
	AddChecks() error
	// AroundCommit must call commit, unless it refuses. If that succeeds, it has called End.
	AroundCommit(commit func() error) error
	// AddRelease adds what frees the locks that outlast the run, and reports whether there are any.
	// It comes after a ROLLBACK, and before a COMMIT.
	AddRelease() bool
	// End is called once, possibly on another goroutine.
	End(Outcome)

	Hindsight
}

// Outcome is how a run has ended.
type Outcome uint8

const (
	// Aborted has made no change, and never will.
	Aborted Outcome = iota
	// Committed is the server's word.
	Committed
	// Unknown is for a COMMIT that got no answer. Under promise 1 and with no pooler,
	// it is reported only once the server has ended the transaction one way or the other.
	Unknown
)

// Hindsight is what a mode can tell of a run's conflicts. It decides which error
// is reported, and when, but never whether the run commits.
type Hindsight interface {
	// Overwritten returns the concurrent writes known to meet f's reads and probes.
	// Any goroutine may call it.
	Overwritten(f conflict.Footprint) []conflict.Edge
	// Guards returns nil, or a function that picks the rows which such writes would
	// have updated. Any goroutine may call that.
	Guards() func([]conflict.Access) rowlock.Rows
	// Cancelled follows any error. It reports whether the mode has cancelled the batch, which it then no longer may.
	Cancelled() bool
	// Collided reports whether a duplicate key, met by one of probes, is one that the
	// run read as absent. mayRetry tells whether it could run again.
	Collided(e *pgconn.PgError, probes []conflict.Access, mayRetry bool) bool
}

// Statement is one of the caller's, valid for the call that it is passed to.
type Statement interface {
	// Plan is nil for one that touches no rows.
	Plan() *analyzer.Plan
	Kind() stmt.Kind
	// Draws reports whether it names a function that moves a sequence.
	Draws() bool
	Traits() stmt.Traits
	// Footprint is what it may touch, before its outcome is known.
	Footprint() conflict.Footprint
	// Expected is Footprint if it finds the rows that it asks for by key, with their locks. It
	// lasts until the next call. NarrowsLater reports whether its answer may tell of more bounds.
	Expected() conflict.Footprint
	NarrowsLater() bool
	// AsksForKeys reports whether the server is asked for the keys of its joins. Ask does that
	// ahead of time too, and sends the batch.
	AsksForKeys() bool
	Ask() error
	// Names is a read of the definitions behind its plan, and Confirm has the server say whether they still hold.
	Names() conflict.Access
	Confirm() error
	// IsNewer reports whether it rests on definitions that may be newer than the run.
	IsNewer() bool
	// Failure is the error that it ended in, or nil. answered tells whether rows came first.
	Failure() (e *pgconn.PgError, answered bool)
	// CanRepeat reports whether a refusal may ask for it to run again, given that it did or did not write.
	CanRepeat(wrote bool) bool
}

// Reopener moves a run that has only read to a new transaction on the server.
type Reopener interface {
	// CanReopen reports whether the caller could not tell.
	CanReopen() bool
	// Reopen adds that to the batch, and makes the run's snapshot [txn.Switching].
	Reopen()
}

// Server is what a mode may do with the connection. See [backend.Conn].
type Server interface {
	Add(backend.Statement)
	Run(sql string, args ...stmt.Datum)
	HasCalls() bool
	IsEmpty() bool
	Exchange() error
	Query(sql string, args ...stmt.Datum) ([][]byte, error)
	Sleep(time.Duration) error
	Await(work func()) error
	WaitFor(done <-chan struct{}, limit time.Duration) (bool, error)
}

// Plain is a Run at REPEATABLE READ that adds nothing. The modes embed it.
type Plain struct{}

func (Plain) Rules() Rules                                                      { return Rules{Begin: RepeatableRead} }
func (Plain) BeforeBegin(Statement)                                             {}
func (Plain) AddRelease() bool                                                  { return false }
func (Plain) BeforeSnapshot(Statement) error                                    { return nil }
func (Plain) SnapshotQueued() error                                             { return nil }
func (Plain) SnapshotTaken()                                                    {}
func (Plain) BeforeStatement(Statement) error                                   { return nil }
func (Plain) BeforeRows(Statement, bool) (bool, error)                          { return true, nil }
func (Plain) AfterStatement(Statement, *conflict.Footprint, stmt.Outcome) error { return nil }
func (Plain) Certify() error                                                    { return nil }
func (Plain) AddChecks() error                                                  { return nil }
func (Plain) AroundCommit(commit func() error) error                            { return commit() }
func (Plain) End(Outcome)                                                       {}
func (Plain) Overwritten(conflict.Footprint) []conflict.Edge                    { return nil }
func (Plain) Guards() func([]conflict.Access) rowlock.Rows                      { return nil }
func (Plain) Cancelled() bool                                                   { return false }
func (Plain) Collided(*pgconn.PgError, []conflict.Access, bool) bool            { return false }

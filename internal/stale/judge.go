// Package stale finds the errors that come only of an old snapshot.
//
// Constraints and the system catalogs see past the snapshot, and queries do not. So
// code that is right at READ COMMITTED can get an error, miss the row that caused
// one, or loop for ever, only because its snapshot is old. That is a conflict. What
// this package finds decides between a conflict and an error, never whether to commit.
package stale

import (
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/control"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/planning"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

// Judge serves one session.
type Judge struct {
	witness witness
	closed  <-chan struct{}
	server  *backend.Conn
	planner *planning.Planner
	tx      *txn.Txn
	log     *replay.Log

	// Of the run. snapshot is known only if it may write.
	snapshot  serverSnapshot
	duplicate *duplicate
}

// New returns a Judge that looks at the database through conn, until closed is.
func New(conn *control.Conn, closed <-chan struct{}, server *backend.Conn, planner *planning.Planner, tx *txn.Txn, log *replay.Log) *Judge {
	return &Judge{witness: witness{conn}, closed: closed, server: server, planner: planner, tx: tx, log: log}
}

// AskOutside runs a short query on the control connection.
func (j *Judge) AskOutside(sql string, args ...stmt.Datum) ([][][]byte, error) {
	return j.witness.askWithin("2s", sql, args...)
}

// SnapshotColumn ends the fence of a run that may write.
const SnapshotColumn = ", pg_catalog.txid_current_snapshot()"

// NoteFence takes the row of a fence that ends in SnapshotColumn.
func (j *Judge) NoteFence(row [][]byte) { j.snapshot = serverSnapshot(row[len(row)-1]) }

// EndRun forgets what was kept of the run.
func (j *Judge) EndRun() { j.snapshot, j.duplicate = "", nil }

// staleness is how sure it is that a newer snapshot would make a difference.
type staleness uint8

const (
	notStale staleness = iota
	maybeStale
	surelyStale
)

const (
	// maxGuesses bounds the runs that are spent on errors which were only maybeStale.
	maxGuesses = 3
	maxDoubts  = 64
	// maxLookups bounds the queries that one error costs.
	maxLookups = 8
)

func identityOf(e *pgconn.PgError) string { return e.Code + e.Message + e.Detail }

// settled reports whether the transaction has run again for e before, which makes it genuine.
func (j *Judge) settled(e *pgconn.PgError) bool {
	return len(j.tx.Hints.Doubted) >= maxDoubts || slices.Contains(j.tx.Hints.Doubted, identityOf(e))
}

// admit reports whether e is worth another run, and if so counts it.
func (j *Judge) admit(e *pgconn.PgError, how staleness) bool {
	h := &j.tx.Hints
	if how == notStale || how == maybeStale && h.Guesses >= maxGuesses {
		return false
	}
	if h.Doubted = append(h.Doubted, identityOf(e)); how == maybeStale {
		h.Guesses++
	}
	return true
}

// Classify judges an error of the command in hand that is no conflict on its face. It
// returns nil if the error is genuine, and otherwise what to report if no rerun succeeds.
func (j *Judge) Classify(e *pgconn.PgError) *pgconn.PgError {
	tx, c := j.tx, j.log.Current()
	if j.snapshot == "" || tx.Snapshot == txn.Moving || e.Routine == "exec_stmt_raise" {
		return nil
	}
	clash := pgerr.IsDuplicate(e) && e.SchemaName != "pg_catalog"
	if clash && tx.Footprint.InSavepoint() {
		j.noteDuplicate(e, c)
	}
	// A lone plain statement has the snapshot that it would have at any level.
	lone := !tx.Explicit && j.log.Next == j.log.First && !c.Traits.Has(stmt.Expands|stmt.UnknownEffects|stmt.ExplicitLocks|stmt.ChangesSchema)
	if lone || j.log.Replaying() || j.settled(e) {
		return nil
	}
	replays, how := j.log.MayRerun(tx, txn.Collision), notStale
	switch {
	case clash && (tx.Looped || replays):
		how = j.clashStaleness(e, c)
	case clash:
	case e.Code == pgerr.ForeignKeyViolation:
		how = j.referenceStaleness(e, c)
	case e.Code == pgerr.UniqueViolation:
		how = surelyStale // only a race gets past the server's own check of a name
	case namesByCode[e.Code] != nil:
		how = j.nameStaleness(e)
	case tx.Looped && c.Traits.Has(stmt.SchemaChanges) && tx.Traits.Has(stmt.ExplicitLocks|stmt.Unrepeatable) && isObjectError(e):
		// The holder of the lock that it waited for may have made this very change.
		how = j.ifAnyCommit()
	}
	// A guess must not cost the caller its error, or what a savepoint would have kept.
	switch guess := how == maybeStale && !tx.Looped; {
	case guess && (!replays || tx.Footprint.InSavepoint()), !j.admit(e, how):
		return nil
	case guess:
		return e
	}
	return pgerr.Conflict("a concurrent change to what a failed statement checked")
}

func isObjectError(e *pgconn.PgError) bool {
	return strings.HasPrefix(e.Code, "42") && e.Code != pgerr.Syntax && e.Code != pgerr.NoPrivilege || e.Code == pgerr.NoSuchSchema
}

package cluster

import (
	"iter"
	"log/slog"
	"slices"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/footprint"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

// Schema is what a session knows of the definitions.
type Schema interface {
	// Peek returns those that are loaded, and PeekOwnCatalog the same with the run's own
	// changes, or nil. Scope is the role and search path, or nil. Without them guards are wider.
	Peek() *catalog.Snapshot
	PeekOwnCatalog() *catalog.Snapshot
	Scope() *stmt.Scope
	// Bases yields the definitions behind the run's plans, and CheckDefinitions fails
	// if one has changed, as far as this process has been told by Invalidate or an epoch.
	Bases() iter.Seq[*catalog.Basis]
	CheckDefinitions() error
	Invalidate()
	// AskDeeds has the server say whether the run has written, and drops the tables that
	// it made from its footprint. It fails if a table that the run used has been replaced.
	AskDeeds() (*catalog.Deeds, error)
	ChangesCatalog() bool
}

// Mode starts the runs of one connection.
type Mode struct {
	Store   *guard.Store
	Updated *UpdatedColumns
	// Planner has the connection's settings for guards.
	Planner guard.Planner
	Login   backend.Login
	Logger  *slog.Logger
	Tx      *txn.Txn
	Server  mode.Server
	Schema  Schema
	// LimitHold ends the run if locks taken for its sake keep others waiting.
	LimitHold func()

	armed map[*analyzer.Plan]bool // the first statements whose keys need no arming
}

// Start returns a run. busy tells whether many others are open, and leaveMode ends the
// process's stay in this mode.
func (m *Mode) Start(busy bool, leaveMode func()) mode.Run {
	return &run{Mode: m, busy: busy, leaveMode: leaveMode}
}

type run struct {
	mode.Plain
	*Mode
	busy      bool
	leaveMode func()

	mayWrite bool
	// exclusive is set if no other writer could commit since before the snapshot.
	exclusive bool
	// epoch is that of the snapshot, if it was read.
	epoch   int64
	changes []guard.Change
	// writesAtCommit is set if a held cursor may write: COMMIT runs its query.
	writesAtCommit bool

	// Of a writer's commit.
	layout *guard.Layout
	commit guard.Commit
	// announces is set if the other processes must hear of a schema change.
	announces bool
}

func (r *run) Rules() mode.Rules {
	return mode.Rules{Begin: mode.RepeatableRead, Footprints: txn.Enforced}
}

func (r *run) BeforeSnapshot(first mode.Statement) error {
	tx := r.Tx
	if tx.ReadOnly {
		return nil
	}
	r.mayWrite = tx.Explicit || first == nil || first.Traits().Has(stmt.Writes)
	if first != nil && first.Plan() != nil && tx.Explicit {
		if err := r.armFor(first); err != nil {
			return err
		}
	}
	if r.starves() {
		return r.excludeWriters()
	}
	return nil
}

// SnapshotQueued reads the epoch if it may have changed, which spares a commit that would fail for that.
func (r *run) SnapshotQueued() error {
	if r.mayWrite && r.Store.InDoubt(r.busy) {
		r.addEpochQuery()
	}
	return nil
}

func (r *run) AfterStatement(s mode.Statement, f *conflict.Footprint, outcome stmt.Outcome) error {
	if s.Traits().Has(stmt.Speculates) {
		for _, probe := range f.Probes {
			if !footprint.OfDrawnKey(probe) { // for those, the footprint has the read already
				f.Reads = append(f.Reads, probe)
			}
		}
	}
	// A DECLARE reports no row count.
	r.writesAtCommit = r.writesAtCommit || !outcome.Succeeded && s.Traits().Has(stmt.Writes) && s.Traits().Has(stmt.LocalEffects)
	if table, counted := s.Plan().Counted(); counted && outcome.Rows > 0 && !r.Tx.Footprint.InSavepoint() {
		r.noteChange(table, outcome.Rows, f.Writes)
	}
	return nil
}

func (r *run) AddChecks() error {
	tx := r.Tx
	var (
		deeds *catalog.Deeds
		err   error
	)
	// New tables must leave the footprint, as no key of theirs can be armed.
	used := tx.Footprint.Current()
	sawRows := len(used.Reads) > 0 || slices.ContainsFunc(used.Probes, func(a conflict.Access) bool { return !footprint.OfSystem(a) })
	if tx.Traits.Has(stmt.UnknownEffects) || tx.Traits.Has(stmt.ChangesSchema) && sawRows {
		if deeds, err = r.Schema.AskDeeds(); err != nil {
			return err
		}
	}
	f := tx.Footprint.Whole()
	work := guard.Work{Reads: f.Reads, Writes: f.Writes, Changes: r.changes}
	for _, probe := range f.Probes {
		if tx.ChecksMayBeUndone || footprint.OfSystem(probe) {
			work.Probes = append(work.Probes, probe)
		}
	}
	switch writer, err := r.isWriter(work, deeds); {
	case err != nil:
		return err
	case writer:
		return r.addGuards(work)
	}
	return r.checkReader(work)
}

// isWriter reports whether the run needs guards. deeds may be nil.
func (r *run) isWriter(work guard.Work, deeds *catalog.Deeds) (bool, error) {
	tx := r.Tx
	triedToWrite := len(work.Writes) > 0 || tx.ChecksMayBeUndone && len(work.Probes) > 0 && tx.Traits.Has(stmt.Writes)
	switch {
	case tx.ReadOnly:
		return false, nil
	case deeds != nil:
		return triedToWrite && (deeds.Wrote || deeds.Unfinished), nil
	case tx.Explicit && slices.ContainsFunc(work.Probes, footprint.OfSystem):
		return true, nil // a statement that stands alone has no older snapshot to disagree with
	case !triedToWrite || !tx.ChecksMayBeUndone || r.writesAtCommit:
		return triedToWrite, nil
	}
	// Its writes may all have failed. A transaction that has written has an id.
	row, err := r.Server.Query("SELECT pg_catalog.txid_current_if_assigned()")
	return err == nil && row[0] != nil, err
}

func (r *run) AroundCommit(commit func() error) error {
	if !r.announces {
		return r.commitFailed(commit())
	}
	announcement := r.Store.Announce()
	if err := r.Server.Await(announcement.AwaitHold); err != nil {
		announcement.End(false)
		return err
	}
	err := commit()
	if announcement.End(!txn.FailsStatement(err)); err == nil {
		_ = r.Server.Await(announcement.Await) // it has committed, whether or not the caller still waits
	}
	return r.commitFailed(err)
}

func (r *run) End(outcome mode.Outcome) {
	if outcome != mode.Aborted && r.layout != nil {
		r.Store.Committed(r.commit.Renews)
	}
}

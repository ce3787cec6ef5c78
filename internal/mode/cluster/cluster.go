package cluster

import (
	"iter"
	"log/slog"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"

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

// Schema is what a session knows of the definitions. See planning.Planner.
type Schema interface {
	Peek() *catalog.Snapshot
	PeekAsRun() *catalog.Snapshot
	Scope() *stmt.Scope
	Bases() iter.Seq[*catalog.Basis]
	AskDeeds() (*catalog.Deeds, error)
	ChangesCatalog() bool
	Check() error
	Invalidate()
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

// Start returns a run. busy tells whether many others are open, and lapse ends the
// process's stay in this mode.
func (m *Mode) Start(busy bool, lapse func()) mode.Run {
	return &run{Mode: m, busy: busy, lapse: lapse}
}

type run struct {
	mode.Plain
	*Mode
	busy  bool
	lapse func()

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

func (r *run) AfterStatement(s mode.Statement, f *conflict.Footprint, outcome stmt.Outcome) error {
	if s.Traits().Has(stmt.Speculates) {
		for _, probe := range f.Probes {
			if !footprint.OfDrawnKey(probe) {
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

// noteChange keeps a statement's row count. Rows that it is known to have changed
// are locked already, and need no guard for reading.
func (r *run) noteChange(table conflict.TableID, rows int64, writes []conflict.Access) {
	const maxWritesSearched = 256
	earlier := r.Tx.Footprint.Current().Writes
	if len(earlier) >= maxWritesSearched {
		return
	}
	change, accesses := guard.Change{Rows: rows}, 0
	for _, write := range writes {
		if write.Table == table {
			change.Access, accesses = write, accesses+1
		}
	}
	for _, write := range earlier {
		switch {
		case write.Table != table:
		case write.Columns == 0 || write.Columns&conflict.Existence != 0:
			change.Earlier = conflict.AllColumns
		default:
			change.Earlier |= write.Columns
		}
	}
	if accesses == 1 {
		r.changes = append(r.changes, change)
	}
}

func (r *run) AddChecks() error {
	tx := r.Tx
	var (
		deeds *catalog.Deeds
		err   error
	)
	// The deeds also tell which tables are new, and so leave the footprint: no key of those can be armed.
	if tx.Traits.Has(stmt.UnknownEffects) || tx.Traits.Has(stmt.ChangesSchema) && len(tx.Footprint.Current().Reads) > 0 {
		if deeds, err = r.Schema.AskDeeds(); err != nil {
			return err
		}
	}
	f := tx.Footprint.Whole()
	work := guard.Work{Reads: f.Reads, Writes: f.Writes, Changes: r.changes}
	for _, probe := range f.Probes {
		if tx.ProbesEscaped || isOfSystem(probe) {
			work.Probes = append(work.Probes, probe)
		}
	}
	switch writer, err := r.isWriter(work, deeds); {
	case err != nil:
		return err
	case writer:
		return r.addGuards(work)
	}
	if tx.Traits.Has(stmt.UnknownEffects) {
		if err := r.checkEpoch(); err != nil {
			return err
		}
	}
	r.addReaderChecks(work.Reads)
	return nil
}

// checkEpoch is for a reader that may have used any definition and any table.
func (r *run) checkEpoch() error {
	r.Server.Run(guard.AwaitAnnouncedSQL)
	r.addEpochQuery()
	if err := r.Server.Exchange(); err != nil {
		return err
	}
	var unknown error
	if err := r.Server.Await(func() { unknown = r.Store.Check() }); err != nil {
		return err
	}
	if now := r.Store.Layout(); unknown != nil || now == nil || now.Epoch() != r.epoch {
		return txn.SchemaChanged(txn.Conflict)
	}
	return nil
}

func (r *run) addEpochQuery() {
	defer r.assumeLogin()()
	r.Server.Add(backend.Statement{
		SQL:    guard.EpochSQL,
		Row:    func(row [][]byte) { r.epoch, _ = strconv.ParseInt(string(row[0]), 10, 64) },
		Failed: func(e *pgconn.PgError) error { return r.lockFailed(e, guard.Lock{}) },
	})
}

func isOfSystem(a conflict.Access) bool {
	return a.Table == catalog.Definitions || a.Table == catalog.LargeObjects
}

// isWriter reports whether the run needs guards. deeds may be nil.
func (r *run) isWriter(work guard.Work, deeds *catalog.Deeds) (bool, error) {
	tx := r.Tx
	triedToWrite := len(work.Writes) > 0 || tx.ProbesEscaped && len(work.Probes) > 0 && tx.Traits.Has(stmt.Writes)
	switch {
	case tx.ReadOnly:
		return false, nil
	case deeds != nil:
		return triedToWrite && (deeds.Wrote || deeds.Unfinished), nil
	case tx.Explicit && slices.ContainsFunc(work.Probes, isOfSystem):
		return true, nil // a statement that stands alone has no older snapshot to disagree with
	case !triedToWrite || !tx.ProbesEscaped || r.writesAtCommit:
		return triedToWrite, nil
	}
	// Its writes may all have failed. A transaction that has written has an id.
	row, err := r.Server.Query("SELECT pg_catalog.txid_current_if_assigned()")
	return err == nil && row[0] != nil, err
}

func (r *run) addReaderChecks(reads []conflict.Access) {
	tx := r.Tx
	if check, needed := guard.StorageCheck(r.Schema.Peek(), r.Schema.Scope(), reads); needed && !tx.Traits.Has(stmt.ChangesSchema) {
		r.Server.Add(backend.Statement{SQL: check.SQL, Args: check.Args, Failed: r.checkFailed})
	}
	// The server uses the latest definitions and privileges, whatever the snapshot.
	if tx.Explicit && tx.Traits.Has(stmt.Expands|stmt.ChangesScope) {
		check := guard.DefinitionCheck(r.Schema.Bases())
		r.Server.Add(backend.Statement{SQL: check.SQL, Args: check.Args, Failed: r.checkFailed})
	}
}

func (r *run) addGuards(work guard.Work) error {
	// A write to every table starts a new epoch by itself.
	r.announces = r.Schema.ChangesCatalog() && !slices.ContainsFunc(work.Writes, func(a conflict.Access) bool { return a.Table == conflict.AllTables })
	if err := r.catchUp(); err != nil {
		return err
	}
	planner := r.planner()
	if r.layout = planner.Layout; r.layout == nil {
		r.lapse()
		return txn.ErrModeChanged
	}
	// That layout may have brought news of a schema change.
	if err := r.Schema.Check(); err != nil {
		return err
	}
	if r.exclusive {
		// Its rows may be held by writers that wait for it. The guard for everything
		// is free, and proves that the table lock did come before the snapshot.
		work.Reads, work.Probes = []conflict.Access{{Table: conflict.AllTables}}, nil
	}
	r.Updated.note(work.Writes)
	planner.Updated = r.Updated.of
	r.commit = planner.Plan(work)
	r.Tx.Tally.GuardWrites = r.commit.Updated
	r.Tx.Tally.UpgradedReads += r.commit.Upgraded

	// A guard's holder may be waiting for us somewhere that the server cannot see.
	r.Server.Run("SET LOCAL lock_timeout = '100ms'")
	defer r.assumeLogin()()
	r.Server.Add(backend.Statement{SQL: r.commit.Update.SQL, Args: r.commit.Update.Args, Failed: r.updateFailed})
	for _, lock := range r.commit.Locks {
		r.Server.Add(backend.Statement{SQL: lock.SQL, Args: lock.Args, Failed: func(e *pgconn.PgError) error { return r.lockFailed(e, lock) }})
	}
	return nil
}

func (r *run) planner() guard.Planner {
	p := r.Planner
	p.Layout, p.Catalog, p.Announces = r.Store.Layout(), r.Schema.PeekAsRun(), r.announces
	if p.Slot += r.hints().shift; r.isLogin() {
		p.Scope = r.Schema.Scope() // the login role may be unable to see another's rows, and so to lock them
	}
	return p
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

func (r *run) End(committed bool) {
	if committed && r.layout != nil {
		r.Store.Committed(r.commit.Renews)
	}
}

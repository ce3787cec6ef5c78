package cluster

import (
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/txn"
)

func (r *run) addGuards(work guard.Work) error {
	// A write to every table starts a new epoch by itself.
	r.announces = r.Schema.ChangesCatalog() && !slices.ContainsFunc(work.Writes, func(a conflict.Access) bool { return a.Table == conflict.AllTables })
	if err := r.catchUp(); err != nil {
		return err
	}
	planner := r.planner()
	if r.layout = planner.Layout; r.layout == nil {
		r.leaveMode()
		return txn.ErrModeChanged
	}
	// That layout may have brought news of a schema change.
	if err := r.Schema.CheckDefinitions(); err != nil {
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
	p.Layout, p.Catalog, p.Announces = r.Store.Layout(), r.Schema.PeekOwnCatalog(), r.announces
	if p.Slot += r.hints().shift; r.isLogin() {
		p.Scope = r.Schema.Scope() // the login role may be unable to see another's rows, and so to lock them
	}
	return p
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

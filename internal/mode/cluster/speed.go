package cluster

import (
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

// hints is what a transaction's runs that lost leave to the next.
type hints struct {
	// overtaken counts the losses that stopping the other writers would have spared it.
	overtaken int
	// shift moves the next run to other stripes of the guards.
	shift int
	// duplicate is the last unique violation that was taken for a conflict.
	duplicate string
}

func (r *run) hints() hints {
	h, _ := r.Tx.Hints.OfMode.(hints)
	return h
}

// catchUp loads the layout if the snapshot has shown another epoch.
func (r *run) catchUp() error {
	if known := r.Store.Layout(); r.epoch == 0 || known != nil && known.Epoch() == r.epoch {
		return nil
	}
	return r.Server.Await(func() { _ = r.Store.Check() })
}

// armFor arms the keys that a first statement reads by, while that costs its own
// transaction nothing.
func (r *run) armFor(s mode.Statement) error {
	const maxRemembered = 1024
	if r.armed[s.Plan()] {
		return nil
	}
	if r.armed == nil || len(r.armed) >= maxRemembered {
		r.armed = map[*analyzer.Plan]bool{}
	}
	r.armed[s.Plan()] = true
	planner := r.planner()
	if planner.Layout == nil {
		return nil
	}
	return r.arm(planner.Plan(guard.Work{Reads: s.Footprint().Reads}).Wanted)
}

// arm fails only if the caller gives up, since coarser guards are as safe.
func (r *run) arm(keys []guard.Key) error {
	if len(keys) == 0 {
		return nil
	}
	return r.Server.Await(func() {
		if err := r.Store.Arm(keys); err != nil {
			r.Logger.Warn("unskew cannot arm a key; its readers use wider guards meanwhile", "error", err)
		}
	})
}

// starves reports whether a transaction has lost often enough to stop the other
// writers. It does so on every second run only, as it may be waiting for one of them.
func (r *run) starves() bool {
	const long = 100 * time.Millisecond
	h, overtaken := &r.Tx.Hints, r.hints().overtaken
	return h.Wrote && !h.Evicted && h.Losses%2 == 0 && (overtaken >= 8 || overtaken >= 4 && h.Duration >= long)
}

// excludeWriters locks all the guards, with statements that take no snapshot.
func (r *run) excludeWriters() error {
	var timeout stmt.Datum
	r.Server.Add(backend.Statement{SQL: "SHOW lock_timeout", Prepare: backend.Never, Row: func(row [][]byte) { timeout.Bytes = row[0] }})
	r.Server.Run("SET LOCAL lock_timeout = '1s'")
	r.Server.Add(backend.Statement{SQL: "LOCK TABLE unskew.guard IN EXCLUSIVE MODE", Failed: func(e *pgconn.PgError) error {
		if !isLost(e) && e.Code != pgerr.NoSuchSchema && !pgerr.IsSchema(e) {
			return nil
		}
		r.Tx.Hints.Losses++ // so that the next run does without
		return txn.NewRestart("concurrent writers")
	}})
	if err := r.Server.Exchange(); err != nil {
		return err
	}
	r.Server.Run("SELECT pg_catalog.set_config('lock_timeout', $1, true)", timeout)
	r.exclusive = true
	r.LimitHold()
	return nil
}

// UpdatedColumns is the columns that this process has been seen to update.
type UpdatedColumns struct {
	mu      sync.Mutex
	byTable map[conflict.TableID]conflict.Columns
}

func (u *UpdatedColumns) note(writes []conflict.Access) {
	const maxTables = 1 << 16
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.byTable == nil || len(u.byTable) > maxTables {
		u.byTable = map[conflict.TableID]conflict.Columns{}
	}
	for _, write := range writes {
		if write.Columns&conflict.Existence == 0 {
			u.byTable[write.Table] |= write.Columns
		}
	}
}

func (u *UpdatedColumns) of(table conflict.TableID) conflict.Columns {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.byTable[table]
}

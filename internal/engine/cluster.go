package engine

import (
	"maps"
	"slices"
	"time"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/stmt"
)

// clusterMode relies on row locks and guards, which package guard explains.
type clusterMode struct{ plainSnapshot }

// guarding is what cluster mode keeps of a run.
type guarding struct {
	changes []guard.Change
	// writesAtCommit is set if a held cursor may write: COMMIT runs its query.
	writesAtCommit bool
	// exclusive is set if no other writer could commit since before the snapshot.
	exclusive bool
	// epoch is that of the snapshot, if it was read.
	epoch    int64
	mayWrite bool
	layout   *guard.Layout // as of the commit
	guard.Commit
	// announces is set if the other processes must hear of a schema change.
	announces bool
}

func (clusterMode) tracksFootprints() bool { return true }

func (clusterMode) beforeSnapshot(s *Session, c *command) error {
	tx := s.tx
	if tx.modes.ReadOnly == stmt.On {
		return nil
	}
	tx.guarding.mayWrite = tx.explicit || c == nil || c.traits.Has(stmt.Writes)
	if c != nil && c.plan != nil && tx.explicit {
		if err := s.armFor(c); err != nil {
			return err
		}
	}
	if tx.lessons.starves() {
		return s.excludeWriters()
	}
	return nil
}

func (clusterMode) afterFence(s *Session) error {
	if s.tx.guarding.mayWrite && s.db.guards.InDoubt(s.tx.term.Busy()) {
		defer s.server.login.assume(&s.flight, s.scope)()
		s.flight.addOwn(readingEpoch, guard.EpochSQL)
	}
	return nil
}

func (clusterMode) end(db *database, r *run, committed bool) {
	if committed && r.guarding.layout != nil {
		db.guards.Committed(r.guarding.Renews)
	}
}

// armFor arms the keys that a first statement reads by, while that costs its own
// transaction nothing.
func (s *Session) armFor(c *command) error {
	const maxRemembered = 1024
	if s.armed[c.plan] {
		return nil
	}
	if s.armed == nil || len(s.armed) >= maxRemembered {
		s.armed = map[*analyzer.Plan]bool{}
	}
	s.armed[c.plan] = true
	planner := s.guardPlanner()
	if planner.Layout == nil {
		return nil
	}
	var own conflict.Footprint
	s.footprintOf(&own, c, stmt.Outcome{})
	return s.arm(planner.Plan(guard.Work{Reads: own.Reads}).Wanted)
}

// arm fails only if the caller gives up, since coarser guards are as safe.
func (s *Session) arm(keys []guard.Key) error {
	if len(keys) == 0 {
		return nil
	}
	store, logger := s.db.guards, s.engine.config.Logger
	return s.await(func() {
		if err := store.Arm(keys); err != nil {
			logger.Warn("unskew cannot arm a key; its readers use wider guards meanwhile", "error", err)
		}
	})
}

// starves reports whether a transaction has lost often enough to stop the other
// writers. It does so on every second run only, as it may be waiting for one of them.
func (l lessons) starves() bool {
	const long = 100 * time.Millisecond
	return l.wrote && !l.evicted && l.losses%2 == 0 && (l.overtaken >= 8 || l.overtaken >= 4 && l.duration >= long)
}

// excludeWriters locks all the guards, with statements that take no snapshot.
func (s *Session) excludeWriters() error {
	f := &s.flight
	f.addOwn(asking, "SHOW lock_timeout")
	f.addOwn(housekeeping, "SET LOCAL lock_timeout = '1s'")
	f.addOwn(excluding, "LOCK TABLE unskew.guard IN EXCLUSIVE MODE")
	if err := s.exchange(); err != nil {
		return err
	}
	timeout := stmt.Datum{Bytes: f.row[0]}
	s.newFlight().addOwn(housekeeping, "SELECT pg_catalog.set_config('lock_timeout', $1, true)", timeout)
	s.tx.guarding.exclusive = true
	s.boundHold()
	return nil
}

func (clusterMode) record(s *Session, c *command, f *conflict.Footprint, outcome stmt.Outcome) {
	const maxWritesSearched = 256
	g, earlier := &s.tx.guarding, s.tx.footprint.Current().Writes
	if c.traits.Has(stmt.Speculates) {
		// Such a check fails the transaction unless the snapshot shows what it found.
		for _, probe := range f.Probes {
			if !ofDrawnKey(probe) {
				f.Reads = append(f.Reads, probe)
			}
		}
	}
	// A DECLARE reports no row count.
	g.writesAtCommit = g.writesAtCommit || !outcome.Succeeded && c.traits.Has(stmt.Writes) && c.traits.Has(stmt.LocalEffects)

	table, counted := c.plan.Counted()
	if !counted || outcome.Rows == 0 || s.tx.footprint.InSavepoint() || len(earlier) >= maxWritesSearched {
		return
	}
	change, accesses := guard.Change{Rows: outcome.Rows}, 0
	for _, write := range f.Writes {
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
		g.changes = append(g.changes, change)
	}
}

func (s *Session) guardPlanner() guard.Planner {
	tx := s.tx
	planner := guard.Planner{
		Layout: s.db.guards.Layout(), Scope: s.server.login.lockScope(s.scope), Announces: tx.guarding.announces,
		Slot: s.server.slot + tx.lessons.shift, ForUpdateOnly: s.engine.config.ForUpdateOnly, Polled: s.db.polled.has,
	}
	if private := tx.schema.private; private != nil {
		planner.Catalog = private.Peek(s.role)
	} else if !tx.traits.Has(stmt.ChangesSchema) && !tx.schema.dynamic {
		planner.Catalog = s.peek()
	}
	return planner
}

// guardTimeoutSQL bounds the waits for guards, whose holder may be waiting for us
// somewhere that the server cannot see.
const guardTimeoutSQL = "SET LOCAL lock_timeout = '100ms'"

func (clusterMode) addChecks(s *Session) error {
	tx, g := s.tx, &s.tx.guarding
	footprint := tx.footprint.Whole()
	work := guard.Work{Reads: footprint.Reads, Writes: footprint.Writes, Changes: g.changes}
	// The server holds a check that passed until the transaction ends.
	// Nothing holds what was seen of the system catalogs.
	for _, probe := range footprint.Probes {
		if tx.probesEscaped || probe.Table == catalog.Definitions || probe.Table == catalog.LargeObjects {
			work.Probes = append(work.Probes, probe)
		}
	}
	// A statement that stands alone has no older snapshot for that to disagree with.
	sawLatest := tx.explicit && tx.schema.deeds == nil && slices.ContainsFunc(work.Probes, func(a conflict.Access) bool {
		return a.Table == catalog.Definitions || a.Table == catalog.LargeObjects
	})
	wrote := !tx.readOnly && (len(work.Writes) > 0 || sawLatest || tx.probesEscaped && len(work.Probes) > 0 && tx.traits.Has(stmt.Writes))
	if deeds := tx.schema.deeds; deeds != nil {
		wrote = wrote && (deeds.Wrote || deeds.Unfinished)
	} else if wrote && tx.probesEscaped && !g.writesAtCommit && !sawLatest {
		row, err := s.ask("SELECT pg_catalog.txid_current_if_assigned()")
		if err != nil {
			return err
		}
		wrote = row[0] != nil
		s.newFlight()
	}
	f := &s.flight
	if !wrote {
		if check, needed := guard.StorageCheck(s.peek(), s.scope, work.Reads); needed && !tx.traits.Has(stmt.ChangesSchema) {
			f.addOwn(checkingStorage, check.SQL, check.Args...)
		}
		// The server uses the latest definitions and privileges, whatever the snapshot.
		if tx.explicit && tx.traits.Has(stmt.Expands|stmt.ChangesScope) {
			check := guard.DefinitionCheck(maps.Keys(tx.bases))
			f.addOwn(checkingStorage, check.SQL, check.Args...)
		}
		return nil
	}
	// A write to every table starts a new epoch by itself.
	g.announces = tx.changesCatalog() && !slices.ContainsFunc(work.Writes, func(a conflict.Access) bool { return a.Table == conflict.AllTables })

	if store := s.db.guards; g.epoch != 0 {
		if known := store.Layout(); known == nil || known.Epoch() != g.epoch {
			if err := s.await(func() { _ = store.Check() }); err != nil {
				return err
			}
		}
	}
	planner := s.guardPlanner()
	if g.layout = planner.Layout; g.layout == nil {
		s.db.presence.Lapsed(tx.term)
		return errModeChanged
	}
	// A new layout may have brought news of a schema change.
	if err := s.checkSchema(); err != nil {
		return err
	}
	if g.exclusive {
		// Its rows may be held by writers that wait for it. The guard for everything
		// is free, and proves that the table lock did come before the snapshot.
		work.Reads, work.Probes = []conflict.Access{{Table: conflict.AllTables}}, nil
	}
	s.db.updated.note(work.Writes)
	planner.Updated = s.db.updated.of
	g.Commit = planner.Plan(work)
	f.addOwn(housekeeping, guardTimeoutSQL)
	defer s.server.login.assume(f, s.scope)()
	f.addOwn(updatingGuards, g.Update.SQL, g.Update.Args...)
	for i, lock := range g.Locks {
		f.addOwn(lockingReads, lock.SQL, lock.Args...)
		f.requests[len(f.requests)-1].command = i
	}
	return nil
}

package contention

import (
	"slices"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/rowlock"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

// An upgrade is a row that the next run locks with its snapshot, so that short writers
// wait for it instead of starving it. It is only ever the row that the program itself
// locks first, so the order of locks is the program's and no deadlock is added.

// takesLocks is what may make another transaction wait for this one.
const takesLocks = stmt.Writes | stmt.ExplicitLocks | stmt.Unrepeatable | stmt.SchemaChanges

// rowWrittenBy returns the one row that c locks, if it is that simple.
func (s *Scheduler) rowWrittenBy(c *replay.Command) (row conflict.Access, ok bool) {
	if writes := s.planner.Footprint(c).Writes; len(writes) == 1 && !c.Traits.Has(takesLocks&^stmt.Writes|stmt.Expands|stmt.Speculates) {
		return writes[0], guard.IsOneRow(s.planner.Peek(), writes[0])
	}
	return row, false
}

// upgradeFor returns the upgrade that would have spared the command in hand its conflict, or nil.
func (s *Scheduler) upgradeFor(c *replay.Command) *txn.Upgrade {
	if slices.ContainsFunc(s.log.Earlier(), func(before replay.Command) bool { return before.Ran && before.Traits.Has(takesLocks) }) {
		return nil
	}
	if row, ok := s.rowWrittenBy(c); ok {
		return &txn.Upgrade{Row: row, Shape: c.Statement.Shape}
	}
	return nil
}

// AddUpgrade adds the row lock to the batch that takes the snapshot, and reports whether
// it did. It does not wait: a row that its holder then changed could not be locked anyway.
func (s *Scheduler) AddUpgrade() bool {
	h := &s.tx.Hints
	if h.Upgrade == nil || h.Evicted || s.tx.ReadOnly || !s.Upgrades || s.polled.Has(h.Upgrade.Row.Table) {
		return false
	}
	sql, args, ok := rowlock.Companion(s.planner.Peek(), s.planner.Scope(), h.Upgrade.Row, rowlock.NoKeyUpdate, true)
	if !ok {
		return false
	}
	s.upgraded = h.Upgrade
	s.tx.Tally.UpgradedReads++
	s.server.Add(backend.Statement{SQL: sql, Args: args, Prepare: backend.Never, Failed: func(e *pgconn.PgError) error {
		h.Upgrade, h.Losses = nil, h.Losses+1
		if e.Code == pgerr.LockNotAvailable || pgerr.IsConflict(e) || pgerr.IsSchema(e) {
			return txn.NewRestart("concurrent update")
		}
		return nil
	}})
	return true
}

// NoteLocks sees each statement before it is sent. It refuses one that would take a
// lock behind an upgrade, because this run has gone another way than the last.
func (s *Scheduler) NoteLocks(c *replay.Command) error {
	if c.Op != replay.Execute || !c.Traits.Has(takesLocks) {
		return nil
	}
	if c.Traits.Has(stmt.Unrepeatable) && (c.Traits.Has(stmt.Expands) || mentions(c, "advisory_lock")) {
		s.locksSession = true
	}
	// A routine's locking clauses are out of sight.
	if c.Plan != nil && c.Traits.Has(stmt.ExplicitLocks) && (c.Traits.Has(stmt.Expands) || mentions(c, "nowait") || mentions(c, "locked")) {
		s.polled.note(s.planner.Footprint(c).Reads)
	}
	if s.upgraded == nil {
		return nil
	}
	u := s.upgraded
	s.upgraded = nil
	if row, ok := s.rowWrittenBy(c); !ok || c.Statement.Shape != u.Shape || !row.Overlaps(u.Row) {
		s.tx.Hints.Upgrade = nil
		return txn.NewRestart("a row that was locked for an earlier run")
	}
	return nil
}

func mentions(c *replay.Command, word string) bool {
	return strings.Contains(strings.ToLower(c.Statement.Shape), word) ||
		c.Executes != nil && strings.Contains(strings.ToLower(c.Executes.Text), word)
}

// PolledTables is those on which this process has used NOWAIT or SKIP LOCKED. There a
// lock is an answer, so unskew takes none.
type PolledTables struct{ tables sync.Map }

func (p *PolledTables) note(reads []conflict.Access) {
	for _, read := range reads {
		if !p.Has(read.Table) {
			p.tables.Store(read.Table, nil)
		}
	}
}

// Has reports whether table is one of them.
func (p *PolledTables) Has(table conflict.TableID) bool {
	_, found := p.tables.Load(table)
	return found
}

package engine

import (
	"slices"
	"strings"
	"sync"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/rowlock"
	"github.com/unskew/unskew/internal/stmt"
)

// takesLocks is what may make another transaction wait for this one.
const takesLocks = stmt.Writes | stmt.ExplicitLocks | stmt.Unrepeatable | schemaChanges

// upgrade is a row that the next run locks with its snapshot, so that short writers
// wait for it instead of starving it. It is only ever the row that the program itself
// locks first, so the order of locks is the program's and no deadlock is added.
type upgrade struct {
	row conflict.Access
	// shape is that of the statement that writes it.
	shape string
}

var errMisplacedUpgrade = newConflict("a row that was locked for an earlier run")

// rowWrittenBy returns the one row that c locks, if it is that simple.
func (s *Session) rowWrittenBy(c *command) (row conflict.Access, ok bool) {
	if c.op != opExecute || c.plan == nil || c.traits.Has(takesLocks&^stmt.Writes|stmt.Expands|stmt.Speculates) {
		return row, false
	}
	var f conflict.Footprint
	if s.footprintOf(&f, c, stmt.Outcome{}); len(f.Writes) != 1 {
		return row, false
	}
	return f.Writes[0], guard.IsOneRow(s.peek(), f.Writes[0])
}

// upgradeFor returns the upgrade that would have spared the command in hand its conflict, or nil.
func (s *Session) upgradeFor(c *command) *upgrade {
	if slices.ContainsFunc(s.work[s.tx.first:s.next], func(before command) bool { return before.ran && before.traits.Has(takesLocks) }) {
		return nil
	}
	if row, ok := s.rowWrittenBy(c); ok {
		return &upgrade{row, c.statement.Shape}
	}
	return nil
}

// addUpgrades adds the row lock to the flight that takes the snapshot. It does
// not wait: a row that its holder then changed could not be locked anyway.
func (s *Session) addUpgrades() {
	tx := s.tx
	u := tx.lessons.upgrade
	// FOR UPDATE would stop foreign keys' checks, which the program's UPDATE lets through.
	if u == nil || tx.lessons.evicted || tx.modes.ReadOnly == stmt.On || s.engine.config.ForUpdateOnly || s.db.polled.has(u.row.Table) {
		return
	}
	if sql, args, ok := rowlock.Companion(s.peek(), s.scope, u.row, rowlock.NoKeyUpdate, true); ok {
		s.boundHold()
		tx.tally.upgraded++
		tx.upgraded = u
		s.flight.addOwn(upgrading, sql, args...)
	}
}

// noteLocks sees each statement before it is sent. It refuses one that would take a
// lock behind an upgrade, because this run has gone another way than the last.
func (s *Session) noteLocks(c *command) error {
	if c.op != opExecute || !c.traits.Has(takesLocks) {
		return nil
	}
	if c.traits.Has(stmt.Unrepeatable) && (c.traits.Has(stmt.Expands) || mentions(c, "advisory_lock")) {
		s.locksSession = true
	}
	// A routine's locking clauses are out of sight.
	if c.plan != nil && c.traits.Has(stmt.ExplicitLocks) && (c.traits.Has(stmt.Expands) || mentions(c, "nowait") || mentions(c, "locked")) {
		s.db.polled.note(s.intent(c).Reads)
	}
	tx := s.tx
	if tx == nil || tx.upgraded == nil {
		return nil
	}
	u := tx.upgraded
	tx.upgraded = nil
	if row, ok := s.rowWrittenBy(c); !ok || c.statement.Shape != u.shape || !row.Overlaps(u.row) {
		tx.lessons.upgrade = nil
		return errMisplacedUpgrade
	}
	return nil
}

func mentions(c *command, word string) bool {
	return strings.Contains(strings.ToLower(c.statement.Shape), word) ||
		c.executes != nil && strings.Contains(strings.ToLower(c.executes.Text), word)
}

// polledTables is those on which this process has used NOWAIT or SKIP LOCKED. There a
// lock is an answer, so unskew takes none.
type polledTables struct{ tables sync.Map }

func (p *polledTables) note(reads []conflict.Access) {
	for _, read := range reads {
		if !p.has(read.Table) {
			p.tables.Store(read.Table, nil)
		}
	}
}

func (p *polledTables) has(table conflict.TableID) bool {
	_, found := p.tables.Load(table)
	return found
}

// beforeSend has the last word on a flight.
func (s *Session) beforeSend() error {
	for _, r := range s.flight.requests {
		if r.purpose == forCaller {
			if err := s.noteLocks(&s.work[r.command]); err != nil {
				return err
			}
		}
	}
	s.flight.watch = s.watchForSpin()
	return nil
}

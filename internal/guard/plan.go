package guard

import (
	"math"
	"slices"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// maxGuardRows is where a transaction turns from single values to wider guards.
const maxGuardRows = 4096

// noColumn is the key of a read that most inserts do not meet, and that must not
// share the guards which they update. No write pins it, so it has only a wide guard.
var noColumn = []conflict.Column{math.MaxUint16}

// Work is what a transaction did.
type Work struct {
	Reads, Writes []conflict.Access
	// Probes may have seen past the snapshot, so that rows which are there now
	// prove nothing of what they saw.
	Probes  []conflict.Access
	Changes []Change
}

// Change is an UPDATE or DELETE that still stands. The server has checked and
// locked its rows already.
type Change struct {
	// Access covers the rows, of which there were exactly Rows.
	Access conflict.Access
	Rows   int64
	// Earlier holds the table's columns that the transaction had written before.
	Earlier conflict.Columns
}

// Planner turns a transaction's Work into the statements that precede its COMMIT.
type Planner struct {
	Layout *Layout
	// Without a Catalog and a Scope, reads are guarded by table.
	Catalog *catalog.Snapshot
	Scope   *stmt.Scope
	// Slot picks the stripes to update. Concurrent writers should differ in it.
	Slot          int
	ForUpdateOnly bool
	// Announces is set if the transaction has an Announcement, which holds all others off.
	Announces bool
	// Updated, if not nil, guesses the columns that writers update in a table.
	Updated func(conflict.TableID) conflict.Columns
	// Polled, if not nil, tells the tables where a row lock could fail someone's NOWAIT or SKIP LOCKED.
	Polled func(conflict.TableID) bool

	rows    []rowGroup
	locks   []int32
	guarded []conflict.Access // the reads behind locks
	wanted  []Key
}

// Commit is a Planner's result.
type Commit struct {
	// Update runs first, so that no one waits for a guard while it holds another
	// for reading. It fails with SQLSTATE 22P02 if the layout is out of date.
	Update Statement
	Locks  []Lock
	// Wanted are the keys that would have made the locks narrower.
	Wanted []Key
	// Renews is set if Update starts a new epoch.
	Renews bool
	// Updated counts the guard rows to update, and Upgraded the keys whose rows are locked.
	Updated, Upgraded int
}

// Lock is a statement that locks rows or guards, with the reads that it vouches for.
type Lock struct {
	Statement
	Reads []conflict.Access
}

// rowGroup is the values of one unique key that were read.
type rowGroup struct {
	key    Key
	tuples []tuple
	reads  []conflict.Access // each of one box
}

// Plan must be called once for a Planner.
func (p *Planner) Plan(w Work) Commit {
	if slices.ContainsFunc(w.Writes, func(a conflict.Access) bool { return a.Table == conflict.AllTables }) {
		// This conflicts with every concurrent writer, which vouches for any read.
		// The schema may have changed too, and the new epoch makes the others look.
		return Commit{Update: updateStatement(everything.appendStripes(nil), p.Layout.epoch, true, true), Renews: true, Updated: Stripes}
	}
	updates := p.updates(w.Writes)
	c := Commit{Update: updateStatement(updates, p.Layout.epoch, false, !p.Announces), Updated: len(updates)}
	for _, a := range w.Reads {
		// A table that it has rewritten holds its own copies of the rows, whose locks prove nothing.
		p.read(a, !p.Announces)
	}
	for _, a := range w.Probes {
		p.read(a, false)
	}
	for _, group := range p.rows {
		p.lockRows(&c, group, w.Changes)
	}
	if len(p.locks) > 0 {
		c.Locks = append(c.Locks, Lock{p.lockStatement(lockOrder(p.locks)), p.guarded})
	}
	c.Wanted = p.wanted
	return c
}

// GuardsOf returns the FROM and WHERE of the guards that a commit would lock for
// these accesses, if it locked no rows. Like Plan, it uses the Planner up.
func (p *Planner) GuardsOf(accesses []conflict.Access) Statement {
	for _, a := range accesses {
		p.read(a, false)
	}
	return Statement{"unskew.guard WHERE " + idInSQL("$1"), []stmt.Datum{arrayDatum(p.locks)}}
}

func (p *Planner) updates(writes []conflict.Access) []int32 {
	ids := []int32{everything.stripe(p.Slot)}
	for _, a := range writes {
		for _, key := range p.Layout.keys[a.Table] {
			if columnsOf(a)&conflict.Columns(key.Watched) == 0 {
				continue
			}
			tuples, ok := tuplesOf(a.Region, key.Columns)
			if !ok || len(ids) > maxGuardRows && len(key.Columns) > 0 {
				ids = append(ids, key.wide().stripe(p.Slot))
				continue
			}
			for _, values := range tuples {
				ids = append(ids, key.guardOf(values).stripe(p.Slot))
			}
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

// lockOrder sorts the guard rows to lock. The guard for everything covers the rest.
func lockOrder(ids []int32) []int32 {
	slices.Sort(ids)
	if ids = slices.Compact(ids); ids[0] == everything.first {
		return ids[:Stripes]
	}
	return ids
}

func (p *Planner) read(a conflict.Access, mayLockRows bool) {
	if a.Table == conflict.AllTables {
		p.locks, p.guarded = everything.appendStripes(p.locks), append(p.guarded, a)
		return
	}
	if a.Table == catalog.Definitions {
		return // DDL starts a new epoch, which fails every writer that it overlapped
	}
	var root *catalog.Relation
	if p.Catalog != nil {
		root = p.Catalog.Table(a.Table)
	}
	boxes := a.Region
	if len(boxes) == 0 {
		boxes = conflict.Region{nil}
	}
	for i, box := range boxes {
		a.Region = boxes[i : i+1]
		key := Key{Table: a.Table, Columns: uniqueKey(p.Catalog, root, box)}
		if key.Unique = key.Columns != nil; !key.Unique {
			key.Columns = sharedKey(root, box)
		}
		key.Watched = int64(columnsOf(a) | setOf(key.Columns))
		if !key.Unique && columnsOf(a)&conflict.Existence == 0 {
			key.Columns, key.Watched = noColumn, int64(a.Columns)
		}
		if !key.Unique || !mayLockRows {
			p.locks, p.guarded = p.appendGuards(p.locks, key, box), append(p.guarded, a)
			continue
		}
		i := slices.IndexFunc(p.rows, func(g rowGroup) bool { return g.key.sameAs(key) })
		if i < 0 {
			i, p.rows = len(p.rows), append(p.rows, rowGroup{key: key})
		}
		g := &p.rows[i]
		g.key.Watched |= key.Watched
		g.tuples, g.reads = appendTuples(g.tuples, box, key.Columns), append(g.reads, a)
	}
}

// lockRows upgrades the reads of one unique key. A key that has a row needs no
// guard: the lock keeps the row, and the index keeps out another.
func (p *Planner) lockRows(c *Commit, g rowGroup, changes []Change) {
	tuples := distinct(g.tuples)
	for _, change := range changes {
		// With keys of the transaction's own making, the rows need not be the snapshot's.
		if change.Access.Table != g.key.Table || change.Earlier&setOf(g.key.Columns) != 0 {
			continue
		}
		if held, ok := tuplesOf(change.Access.Region, g.key.Columns); ok && int64(len(held)) == change.Rows && !hasNull(held) {
			tuples = slices.DeleteFunc(tuples, func(t tuple) bool {
				_, found := slices.BinarySearchFunc(held, t, slices.Compare)
				return found
			})
		}
	}
	if len(tuples) == 0 {
		return
	}
	var rows Statement
	ok := (p.Polled == nil || !p.Polled(g.key.Table)) && !p.guardIsFiner(g.key)
	if ok {
		rows, ok = p.rowsQuery(g.key, tuples)
	}
	if !ok {
		for _, a := range g.reads {
			p.locks, p.guarded = p.appendGuards(p.locks, g.key, a.Region[0]), append(p.guarded, a)
		}
		return
	}
	absent := g.key
	absent.Watched = int64(setOf(absent.Columns))
	var fallback []int32
	for _, a := range g.reads {
		fallback = p.appendGuards(fallback, absent, a.Region[0])
	}
	c.Locks = append(c.Locks, Lock{p.rowsStatement(rows, len(tuples), lockOrder(fallback)), g.reads})
	c.Upgraded += len(tuples)
}

// guardIsFiner reports whether to guard a key's reads instead of locking their
// rows, which an update of any column would fail. Either is safe.
func (p *Planner) guardIsFiner(key Key) bool {
	if p.Updated == nil {
		return false
	}
	if updated := p.Updated(key.Table); updated == 0 || updated&conflict.Columns(key.Watched) != 0 {
		return false
	}
	if !p.Layout.serves(key) {
		p.want(key)
		return false
	}
	return true
}

// IsOneRow reports whether a is confined to one value of a unique key.
func IsOneRow(cat *catalog.Snapshot, a conflict.Access) bool {
	if cat == nil || len(a.Region) == 0 {
		return false
	}
	key := uniqueKey(cat, cat.Table(a.Table), a.Region[0])
	tuples, ok := tuplesOf(a.Region, key)
	return key != nil && ok && len(distinct(tuples)) == 1
}

func hasNull(tuples []tuple) bool {
	return slices.ContainsFunc(tuples, func(t tuple) bool { return slices.Contains(t, conflict.Null) })
}

// appendGuards appends the guard rows for a read of box, which is best served by best.
func (p *Planner) appendGuards(ids []int32, best Key, box conflict.Box) []int32 {
	columns, armed := conflict.Columns(best.Watched), p.Layout.keys[best.Table]
	key, found := p.Layout.find(best)
	if len(ids) > maxGuardRows || !found && len(armed) >= maxKeys {
		best, box = Key{Table: best.Table, Watched: best.Watched}, nil
		key, found = p.Layout.find(best)
	}
	if !found || !key.watches(columns) {
		p.want(best)
		found = false
		for _, other := range armed {
			if other.watches(columns) && pins(box, other.Columns) && (!found || len(other.Columns) > len(key.Columns)) {
				key, found = other, true
			}
		}
	}
	if !found {
		return appendOnce(ids, everything)
	}
	if len(key.Columns) == 0 {
		return appendOnce(ids, key.guardOf(nil))
	}
	for _, values := range appendTuples(nil, box, key.Columns) {
		ids = key.guardOf(values).appendStripes(ids)
	}
	return appendOnce(ids, key.wide())
}

func appendOnce(ids []int32, g guard) []int32 {
	if slices.Contains(ids, g.first) {
		return ids
	}
	return g.appendStripes(ids)
}

func (p *Planner) want(key Key) {
	if i := slices.IndexFunc(p.wanted, key.sameAs); i >= 0 {
		p.wanted[i].Watched |= key.Watched
	} else {
		p.wanted = append(p.wanted, key)
	}
}

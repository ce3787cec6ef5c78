// Package footprint adds up the footprints of a transaction's statements, across
// its savepoints.
package footprint

import (
	"slices"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
)

// Transaction is an open transaction's footprint. The zero value is empty.
//
// Rolling back to a savepoint drops writes, but never reads. An UPDATE that is
// undone turns into a read of whole rows: the transaction may have seen the other
// columns through its own version of them, and holds no lock on them any more.
type Transaction struct {
	// sum's Writes are those since the innermost savepoint.
	sum conflict.Footprint
	// updated is what those writes will count as if they are undone.
	updated    conflict.Footprint
	savepoints []savepoint
	compacted  int // the size when last compacted
}

// savepoint holds what was written between the savepoint before and this one.
type savepoint struct {
	name            string
	writes, updated []conflict.Access
	// reads and probes count those that came before it, as far as is known.
	reads, probes int
}

// Add takes in one statement. It keeps none of f's slices but the regions.
func (t *Transaction) Add(f conflict.Footprint) {
	if t.sum.Reads == nil {
		// There is room for the read of the definitions, and a writer's next few.
		t.sum.Reads = make([]conflict.Access, 0, 2*len(f.Reads)+2*len(f.Writes))
	}
	t.sum.Add(f)
	if t.InSavepoint() {
		for _, write := range f.Writes {
			if write.Columns&conflict.Existence == 0 {
				write.Columns = conflict.AllColumns
				t.updated.Reads = append(t.updated.Reads, write)
			}
		}
	}
	// A long transaction's footprint must not grow with each statement.
	const slack = 4096
	if t.size() > 2*t.compacted+slack {
		t.sum.Compact()
		t.updated.Compact()
		for i := range t.savepoints {
			t.savepoints[i].reads, t.savepoints[i].probes = 0, 0
		}
		t.compacted = t.size()
	}
}

func (t *Transaction) size() int {
	return len(t.sum.Reads) + len(t.sum.Writes) + len(t.sum.Probes) + len(t.updated.Reads)
}

// InSavepoint reports whether what is written now could still be undone alone.
func (t *Transaction) InSavepoint() bool { return len(t.savepoints) > 0 }

// Current returns all the reads and probes, and the writes since the innermost savepoint.
func (t *Transaction) Current() conflict.Footprint { return t.sum }

// Save follows SAVEPOINT.
func (t *Transaction) Save(name string) {
	t.savepoints = append(t.savepoints, savepoint{name, t.sum.Writes, t.updated.Reads, len(t.sum.Reads), len(t.sum.Probes)})
	t.sum.Writes, t.updated.Reads = nil, nil
}

// Release follows RELEASE.
func (t *Transaction) Release(name string) {
	if i := t.find(name); i >= 0 {
		t.releaseFrom(i)
	}
}

// RollBackTo follows ROLLBACK TO.
func (t *Transaction) RollBackTo(name string) {
	if i := t.find(name); i >= 0 {
		t.releaseFrom(i + 1)
		t.LoseLocks()
		t.sum.Writes = nil
	}
}

// LoseLocks follows an error, which frees the locks taken since the innermost savepoint.
func (t *Transaction) LoseLocks() {
	if n := len(t.savepoints); n > 0 {
		Unlock(conflict.Footprint{Reads: t.sum.Reads[t.savepoints[n-1].reads:], Probes: t.sum.Probes[t.savepoints[n-1].probes:]})
		t.sum.Reads = append(t.sum.Reads, t.updated.Reads...)
		t.updated.Reads = nil
	}
}

// Unlock makes ordinary reads and probes of those in f.
func Unlock(f conflict.Footprint) {
	for _, reads := range [...][]conflict.Access{f.Reads, f.Probes} {
		for i := range reads {
			reads[i].Locked, reads[i].Manner = 0, 0
		}
	}
}

// AllDefinitions is a read of every definition.
var AllDefinitions = conflict.Access{Table: catalog.Definitions, Statement: "(any statement)"}

// Whole releases every savepoint and returns everything, for the commit.
//
// A statement can depend on a definition in too many ways to list: even by failing,
// or by finding no row. So a transaction reads every definition. One that changes
// some does not, or any two migrations would conflict. It must instead commit only
// if nothing that it read has changed.
func (t *Transaction) Whole() conflict.Footprint {
	t.releaseFrom(0)
	whole := t.sum
	if !Defines(whole) {
		whole.Reads = append(whole.Reads, AllDefinitions)
	}
	return whole
}

// Defines reports whether f is that of DDL.
func Defines(f conflict.Footprint) bool {
	return slices.ContainsFunc(f.Writes, func(a conflict.Access) bool { return a.Table == catalog.Definitions })
}

// find returns the innermost savepoint of that name, or -1.
func (t *Transaction) find(name string) int {
	for i, s := range slices.Backward(t.savepoints) {
		if s.name == name {
			return i
		}
	}
	return -1
}

func (t *Transaction) releaseFrom(i int) {
	for _, s := range slices.Backward(t.savepoints[i:]) {
		t.sum.Writes, t.updated.Reads = append(s.writes, t.sum.Writes...), append(s.updated, t.updated.Reads...)
	}
	if t.savepoints = t.savepoints[:i]; i == 0 {
		t.updated.Reads = nil
	}
}

// Settle narrows the footprint of a transaction that is about to commit, by the server's
// account of it.
//
// The tables that it has locked say what it wrote. They do not say what it read, as
// an exception handler may have released some, so its reads stay as wide as they are.
func (t *Transaction) Settle(d catalog.Deeds) {
	t.releaseFrom(0)
	f := &t.sum
	isAll := func(a conflict.Access) bool { return a.Table == conflict.AllTables }
	switch i := slices.IndexFunc(f.Writes, isAll); {
	case d.Unfinished:
	case !d.Wrote:
		*f = WithoutWrites(*f)
	case i >= 0 && !d.Redefined:
		statement := f.Writes[i].Statement
		f.Writes = slices.DeleteFunc(f.Writes, isAll)
		for _, table := range d.Written {
			f.Writes = append(f.Writes, conflict.Access{Table: table, Columns: conflict.AllColumns, Statement: statement})
		}
	}
	isNew := func(a conflict.Access) bool { return slices.Contains(d.Created, a.Table) }
	f.Reads, f.Probes = slices.DeleteFunc(f.Reads, isNew), slices.DeleteFunc(f.Probes, isNew)
}

// WithoutWrites returns f for a transaction that is known to have written nothing. It has
// checked no constraint then, but may have looked past its snapshot in other ways.
func WithoutWrites(f conflict.Footprint) conflict.Footprint {
	out := conflict.Footprint{Reads: f.Reads}
	for _, probe := range f.Probes {
		for _, table := range [...]conflict.TableID{catalog.Definitions, catalog.LargeObjects} {
			if system := probe; probe.Table == table || probe.Table == conflict.AllTables {
				system.Table = table
				out.Probes = append(out.Probes, system)
			}
		}
	}
	return out
}

// OfSystem tells an access to the definitions or to the large objects.
func OfSystem(a conflict.Access) bool {
	return a.Table == catalog.Definitions || a.Table == catalog.LargeObjects
}

// OfDrawnKey tells the check of a key that came from a sequence, whose value is
// often not known.
func OfDrawnKey(probe conflict.Access) bool {
	return probe.Columns != 0 && probe.Columns&conflict.Existence == 0
}

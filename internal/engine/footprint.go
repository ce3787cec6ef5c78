package engine

import (
	"slices"

	"github.com/unskew/unskew/conflict"
)

// footprint is an open transaction's. Its Writes are those since the innermost
// savepoint, since rolling back drops writes but never reads.
type footprint struct {
	conflict.Footprint
	savepoints []savepoint
	compacted  int // its size when last compacted
}

type savepoint struct {
	name   string
	before []conflict.Access // the writes between the savepoint before and this one
}

func (f *footprint) save(name string) {
	f.savepoints = append(f.savepoints, savepoint{name, f.Writes})
	f.Writes = nil
}

// find returns the innermost savepoint of that name, or -1.
func (f *footprint) find(name string) int {
	for i, s := range slices.Backward(f.savepoints) {
		if s.name == name {
			return i
		}
	}
	return -1
}

func (f *footprint) release(name string) {
	if i := f.find(name); i >= 0 {
		f.releaseFrom(i)
	}
}

func (f *footprint) releaseFrom(i int) {
	for _, s := range slices.Backward(f.savepoints[i:]) {
		f.Writes = append(s.before, f.Writes...)
	}
	f.savepoints = f.savepoints[:i]
}

func (f *footprint) rollBackTo(name string) {
	if i := f.find(name); i >= 0 {
		f.savepoints, f.Writes = f.savepoints[:i+1], nil
	}
}

// whole returns everything, for the commit.
func (f *footprint) whole() conflict.Footprint {
	f.releaseFrom(0)
	return f.Footprint
}

// bound keeps a long transaction's footprint from growing with each statement.
func (f *footprint) bound() {
	const slack = 4096
	size := func() int { return len(f.Reads) + len(f.Writes) + len(f.Probes) }
	if size() > 2*f.compacted+slack {
		f.Compact()
		f.compacted = size()
	}
}

package keylock

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/unskew/unskew/conflict"
)

// The model is locking mode on one table, with the real locks and a server reduced to its
// commit order. It judges by accesses alone: a read that meets a write has seen it or missed it.

type modelRules struct{ locksReads, locksWrites, holdsToCommit, readersKeepSnapshot bool }

type modelRead struct {
	conflict.Access
	// saw is how many commits its snapshot had.
	saw int
}

type modelTxn struct {
	toRead, writes []conflict.Access
	reads          []modelRead
	held           Set
}

// playModel interleaves transactions at random, and returns those that committed, the writers in order.
func playModel(rng *rand.Rand, rules modelRules) (writers, readers []*modelTxn) {
	table, open := randomTable(rng), []*modelTxn{}
	for range 2 + rng.IntN(3) {
		t := new(modelTxn)
		for range 1 + rng.IntN(3) {
			t.toRead = append(t.toRead, randomRead(rng))
		}
		for range rng.IntN(3) {
			t.writes = append(t.writes, randomAccess(rng))
		}
		open = append(open, t)
	}
	for len(open) > 0 {
		i := rng.IntN(len(open))
		t := open[i]
		var wanted Set
		switch reading := len(t.toRead) > 0; {
		case reading && len(t.writes) > 0 && rules.locksReads && !table.Covers(t.held, t.toRead[0]):
			wanted, _ = table.AppendRead(nil, t.toRead[0], Intent{randomColumns(rng), rng.IntN(2) == 0}, rng.IntN(8))
		case !reading && rules.locksWrites:
			for _, write := range t.writes {
				wanted = table.AppendWrite(wanted, write, rng.IntN(2) == 0, rng.IntN(8))
			}
		}
		switch {
		case slices.ContainsFunc(open, func(other *modelTxn) bool { return other != t && exclude(other.held, wanted) }):
			if rng.IntN(4) == 0 { // its wait has run out
				open = slices.Delete(open, i, i+1)
			}
		case len(t.toRead) > 0:
			read := modelRead{t.toRead[0], len(writers)}
			if len(t.writes) == 0 && len(t.reads) > 0 && rules.readersKeepSnapshot {
				read.saw = t.reads[0].saw
			}
			if t.reads, t.toRead = append(t.reads, read), t.toRead[1:]; rules.holdsToCommit {
				t.held = append(t.held, wanted...)
			}
		case len(t.writes) > 0:
			writers, open = append(writers, t), slices.Delete(open, i, i+1)
		default:
			readers, open = append(readers, t), slices.Delete(open, i, i+1)
		}
	}
	return writers, readers
}

// fitsAt reports whether t has read just what it would have after the first n writers.
func (t *modelTxn) fitsAt(writers []*modelTxn, n int) bool {
	return !slices.ContainsFunc(t.reads, func(read modelRead) bool {
		return slices.ContainsFunc(writers[min(read.saw, n):max(read.saw, n)], func(w *modelTxn) bool { return slices.ContainsFunc(w.writes, read.Overlaps) })
	})
}

func TestTheModelIsSerialInCommitOrderOnlyUnderEveryRule(t *testing.T) {
	for _, rules := range []modelRules{{true, true, true, true}, {false, true, true, true}, {true, false, true, true}, {true, true, false, true}, {true, true, true, false}} {
		safe, anomalies, commits := rules == modelRules{true, true, true, true}, 0, 0
		for seed := uint64(0); seed < 3000 && anomalies == 0; seed++ {
			writers, readers := playModel(rand.New(rand.NewPCG(seed, 0)), rules)
			commits += len(writers)
			for i, w := range writers {
				if !w.fitsAt(writers, i) {
					anomalies++
				}
			}
			for _, r := range readers {
				if !r.fitsAt(writers, r.reads[0].saw) {
					anomalies++
				}
			}
		}
		if safe != (anomalies == 0) || safe && commits < 3000 {
			t.Errorf("%+v: %d anomalies in %d commits", rules, anomalies, commits)
		}
	}
}

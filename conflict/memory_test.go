package conflict

import (
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
)

// scaled cuts a count down under the race detector, which is ten times slower.
func scaled(n int) int {
	info, ok := debug.ReadBuildInfo()
	if testing.Short() || ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		return n / 20
	}
	return n
}

func liveHeap() int {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}

func TestHeapStaysWithinTheLimit(t *testing.T) {
	const limit = 2 << 20
	for name, load := range map[string]struct {
		commits int
		write   func(i int) Access
	}{
		"a million keys": {1_000_000, func(i int) Access { return rows(1, at(1, key(i))) }},
		"many tables":    {60_000, func(i int) Access { return rows(TableID(1+i), at(1, key(i))) }},
		"long texts": {20_000, func(i int) Access {
			a := rows(1, at(1, key(i)+Value(strings.Repeat("v", 3000))))
			a.Statement = strings.Repeat(string(key(i)), 300)
			return a
		}},
		"bulk writes": {400, func(i int) Access { return rows(1, points(30_000, 401, i)) }},
	} {
		t.Run(name, func(t *testing.T) {
			before := liveHeap()
			c := NewCertifier(limit)
			long, unanswered := c.Begin("long"), c.Begin("unanswered")
			c.SnapshotTaken(long)
			other := []Access{{Table: 1 << 30}}
			c.Certify(unanswered, Footprint{Writes: []Access{{Table: 1 << 31}}})
			commits := max(scaled(load.commits), 8)
			for i := range commits {
				txn, f := c.Begin("short"), Footprint{Writes: []Access{load.write(i)}}
				if i == 0 {
					f.Reads = other
				} else if i%16 == 0 {
					f.Reads = []Access{{Table: 1 << 31}}
				}
				if found := c.Certify(txn, f); found != nil {
					t.Fatalf("commit %d: %s", i, describe(found))
				}
				c.Committed(txn)
				if counted := c.Stats().Bytes; counted > limit {
					t.Fatalf("commit %d: %d bytes counted", i, counted)
				}
				if i%(commits/8) == commits/8-1 {
					if held := liveHeap() - before; held > limit {
						t.Fatalf("commit %d: %d bytes on the heap", i, held)
					}
				}
			}
			if c.Stats().Merged == 0 {
				t.Error("the limit was never reached")
			}
			if c.Certify(long, Footprint{Reads: []Access{load.write(0)}, Writes: other}) == nil {
				t.Error("write skew with the first commit was forgotten")
			}
			c.Aborted(long)
			c.Aborted(unanswered)
			if s := c.Stats(); s != (Stats{Merged: s.Merged}) {
				t.Errorf("left behind %+v", s)
			}
		})
	}
}

func TestMergedFootprintsStillTellKeysApart(t *testing.T) {
	c := NewCertifier(1 << 20)
	long := c.Begin("long")
	for i := range 5000 {
		txn := c.Begin("short")
		c.Certify(txn, update(rows(1, at(1, key(i)))))
		c.Committed(txn)
	}
	if found := c.Certify(long, update(rows(1, at(1, key(9999))))); found != nil || c.Stats().Merged == 0 {
		t.Errorf("%q with %+v", describe(found), c.Stats())
	}
}

func TestConcurrentCallersOnOwnKeysAllCommit(t *testing.T) {
	c := NewCertifier(0)
	var wg sync.WaitGroup
	for i := range 8 {
		wg.Go(func() {
			for range 300 {
				txn := c.Begin("")
				c.SnapshotTaken(txn)
				if found := c.Certify(txn, update(rows(1, at(1, key(i))))); found != nil {
					t.Error(describe(found))
				}
				c.Committed(txn)
			}
		})
	}
	wg.Wait()
	if s := c.Stats(); s != (Stats{}) {
		t.Errorf("left behind %+v", s)
	}
}

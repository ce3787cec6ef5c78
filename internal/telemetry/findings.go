package telemetry

import (
	"cmp"
	"slices"
	"strings"
	"sync"

	"github.com/unskew/unskew/conflict"
)

const maxFindings = 1000

// Finding is the first of some conflicts that differ only in their values, or in
// which of the transactions came last.
type Finding struct {
	conflict.Explanation
	Count uint64
}

// Findings collects distinct conflicts. It is safe for concurrent use.
type Findings struct {
	mu      sync.Mutex
	byKey   map[string]int
	all     []Finding
	dropped uint64
}

func keyOf(e conflict.Explanation) string {
	parts := make([]string, 0, len(e.Dependencies)+2)
	for _, d := range e.Dependencies {
		parts = append(parts, strings.Join([]string{d.Table,
			d.From.Transaction, d.From.Statement, d.From.CallSite, d.To.Transaction, d.To.Statement, d.To.CallSite}, "\x00"))
	}
	if len(parts) == 0 {
		parts = append(parts, e.Transaction)
	}
	slices.Sort(parts) // a cycle of two may be told from either end
	return strings.Join(append(parts, e.Cause), "\x00")
}

// Add counts e, and reports whether it is the first of its kind.
func (f *Findings) Add(e conflict.Explanation) (first bool) {
	key := keyOf(e)
	f.mu.Lock()
	defer f.mu.Unlock()
	switch i, known := f.byKey[key]; {
	case known:
		f.all[i].Count++
	case len(f.all) == maxFindings:
		f.dropped++
	default:
		if f.byKey == nil {
			f.byKey = map[string]int{}
		}
		f.byKey[key], f.all = len(f.all), append(f.all, Finding{e, 1})
		return true
	}
	return false
}

// All returns the findings, the most frequent first, and how many conflicts
// were left out for lack of room.
func (f *Findings) All() (all []Finding, dropped uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	all = slices.Clone(f.all)
	slices.SortStableFunc(all, func(a, b Finding) int { return cmp.Compare(b.Count, a.Count) })
	return all, f.dropped
}

// Package history checks a record of list-append transactions for strict
// serializability, in the manner of Elle (Kingsbury and Alvaro 2020).
//
// Each key holds a list, and no element is appended twice. So a read shows the
// order of all the writes before it, and the dependencies between transactions
// follow from what the clients saw, with no help from the system under test.
package history

import (
	"fmt"
	"strings"
)

// Outcome is what a client knows of how its transaction ended.
type Outcome uint8

const (
	// Unknown may have committed, at any time after its start.
	Unknown Outcome = iota
	Committed
	Aborted
)

func (o Outcome) String() string { return [...]string{"unknown", "committed", "aborted"}[o] }

// Op appends Element to a key's list, or reads List if Element is zero. A predicate
// read is one Op for each key that it covers, with no List where it found no row.
type Op struct {
	Key     int64
	Element int64   `json:",omitempty"`
	List    []int64 `json:",omitempty"`
	// Doubtful marks an append that had a condition and got no answer. It counts only
	// if a read shows it.
	Doubtful bool `json:",omitempty"`
}

func (o Op) isRead() bool { return o.Element == 0 }

func (o Op) String() string {
	if o.isRead() {
		return fmt.Sprintf("read(%d)=%v", o.Key, o.List)
	}
	return fmt.Sprintf("append(%d, %d)", o.Key, o.Element)
}

// Txn is one transaction. Start and End are nanoseconds on a clock that all share.
type Txn struct {
	Start, End int64
	Outcome    Outcome
	Ops        []Op
}

// Anomaly is a few transactions that no serial order explains.
type Anomaly struct {
	Kind string
	Txns []Txn
	// Edges is set for a cycle. Each leads from its transaction to the next.
	Edges []Edge
}

func (a Anomaly) String() string {
	origin := a.Txns[0].Start
	for _, t := range a.Txns {
		origin = min(origin, t.Start)
	}
	var b strings.Builder
	b.WriteString(a.Kind + "\n")
	for i, t := range a.Txns {
		fmt.Fprintf(&b, "  T%d, %v, from %d to %d µs: %v\n", i+1, t.Outcome, (t.Start-origin)/1000, (t.End-origin)/1000, t.Ops)
	}
	for i, e := range a.Edges {
		fmt.Fprintf(&b, "  T%d before T%d: %v\n", i+1, (i+1)%len(a.Txns)+1, e)
	}
	return b.String()
}

// Dependency is a reason why one transaction must come before another.
type Dependency uint8

const (
	writeWrite Dependency = iota
	writeRead
	readWrite
	realTime
)

// Edge is a dependency, and the key that shows it.
type Edge struct {
	Dependency Dependency
	Key        int64
}

func (e Edge) String() string {
	if e.Dependency == realTime {
		return "real time"
	}
	return fmt.Sprintf("%s on key %d", [...]string{"ww", "wr", "rw"}[e.Dependency], e.Key)
}

// cycleKind gives Adya's name for a cycle.
func cycleKind(edges []Edge) string {
	var count [realTime + 1]int
	for _, e := range edges {
		count[e.Dependency]++
	}
	kind := "G0"
	switch {
	case count[readWrite] > 1:
		kind = "G2"
	case count[readWrite] == 1:
		kind = "G-single"
	case count[writeRead] > 0:
		kind = "G1c"
	}
	if count[realTime] > 0 {
		kind += " with real time"
	}
	return kind
}

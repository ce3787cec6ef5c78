// Package telemetry counts what one handle does, for package metrics to show. It
// is always on, and its memory is bounded whatever the application sends.
package telemetry

import (
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/unskew/unskew/conflict"
)

// Other stands for the names and tables that come after the first MaxLabels.
const (
	Other     = "(other)"
	MaxLabels = 200
)

const (
	maxLabelBytes = 160
	maxRecent     = 20
)

// Cause is why a run did not commit.
type Cause string

// The causes.
const (
	DangerousStructure Cause = "dangerous_structure"
	StaleProbe         Cause = "stale_constraint_check"
	// WidenedStatement is a StaleProbe that only the widest footprint suggests.
	WidenedStatement Cause = "widened_statement"
	ConcurrentWrite  Cause = "concurrent_write"
	// ChangedRead and GuardCollision belong to cluster mode.
	ChangedRead    Cause = "changed_read"
	GuardCollision Cause = "guard_collision"
	// LockWait belongs to locking mode.
	LockWait Cause = "lock_wait"
	// ServerRefusal is SERIALIZABLE's own verdict, in native mode.
	ServerRefusal Cause = "server_refusal"
	DuplicateKey  Cause = "duplicate_key"
	Deadlock      Cause = "deadlock"
	SchemaChange  Cause = "schema_change"
	ModeChange    Cause = "mode_change"
	// LateKey is a restart by the queue, and Housekeeping any other of unskew's own.
	LateKey      Cause = "late_key"
	Housekeeping Cause = "housekeeping"
	// Error and Rollback are the application's.
	Error    Cause = "error"
	Rollback Cause = "rollback"
)

// ReplayOutcome is how a run inside the driver ended.
type ReplayOutcome string

// The outcomes.
const (
	ReplayCommitted ReplayOutcome = "committed"
	ReplayDiverged  ReplayOutcome = "diverged"
	// ReplayFailed lost again, met an error or was rolled back.
	ReplayFailed ReplayOutcome = "failed"
)

// Transactions is the counts for one transaction name.
type Transactions struct {
	Commits uint64
	// Aborts counts runs, whether or not the caller saw them fail.
	Aborts map[Cause]uint64
	// Retries counts the runs of a retried closure after its first.
	Retries uint64
	// Latency is from BEGIN to the answer to COMMIT, waits and replays included.
	Latency Histogram
}

// Widening is a statement that was given the widest footprint, and why.
type Widening struct{ Statement, Reason string }

// Event is a conflict and when it happened.
type Event struct {
	At time.Time
	conflict.Explanation
}

// Counts is all that a Recorder holds. Every string in it is the application's text.
type Counts struct {
	ByName map[string]*Transactions
	// Structures counts dangerous structures by each table on them.
	Structures       map[string]uint64
	Replays          map[ReplayOutcome]uint64
	UpgradedReads    uint64
	GuardWrites      uint64
	Locks, LockWaits uint64
	UnknownCommits   uint64
	// QueueWaits leaves out those that did not have to wait.
	QueueWaits Histogram
	// Widened counts executions. Past MaxLabels the Statement is Other.
	Widened map[Widening]uint64
	// ModeChanges counts by the new mode.
	ModeChanges map[string]uint64
	// Hottest is the distinct conflicts, the most frequent first. Recent is the
	// last ones, the newest first, and RecentStructures the same for dangerous structures.
	Hottest                  []Finding
	Recent, RecentStructures []Event
}

// Snapshot is a copy of a handle's counts, with the state of its database.
type Snapshot struct {
	Counts
	// Mode is empty until a transaction has run, and between two modes.
	Mode                   string
	CacheHits, CacheMisses uint64
	// Certifier is shared by all handles on the database.
	Certifier conflict.Stats
}

// Source is a handle.
type Source interface{ Snapshot() Snapshot }

// SourceOf finds the Source behind a *sql.DB or a pool. Package driver sets
// it, which spares both an exported method that only unskew could use.
var SourceOf func(handle any) (Source, error)

// Recorder is safe for concurrent use. The zero value is ready.
type Recorder struct {
	mu      sync.Mutex
	counts  Counts
	hottest Findings
	// byRawName saves making a label of a name each time.
	byRawName map[string]*Transactions
}

// Label makes a name fit for one line and for Prometheus.
func Label(name string) string { return Line(name, maxLabelBytes) }

// Line returns text as one line of valid UTF-8, cut to about limit bytes.
func Line(text string, limit int) string {
	text = strings.ToValidUTF8(text[:min(len(text), 4*limit)], "?")
	text = strings.Join(strings.FieldsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }), " ")
	if len(text) > limit {
		text = strings.ToValidUTF8(text[:limit], "") + "..."
	}
	return strings.Clone(text)
}

func increment[K comparable](counts *map[K]uint64, key K) {
	if *counts == nil {
		*counts = map[K]uint64{}
	}
	(*counts)[key]++
}

func (r *Recorder) namedLocked(name string) *Transactions {
	if t := r.byRawName[name]; t != nil {
		return t
	}
	if r.byRawName == nil {
		r.byRawName, r.counts.ByName = map[string]*Transactions{}, map[string]*Transactions{}
	}
	label := Label(name)
	if r.counts.ByName[label] == nil && len(r.counts.ByName) >= MaxLabels {
		label = Other
	}
	t := r.counts.ByName[label]
	if t == nil {
		t = new(Transactions)
		r.counts.ByName[label] = t
	}
	if len(r.byRawName) < 8*MaxLabels && len(name) < 16*maxLabelBytes {
		r.byRawName[strings.Clone(name)] = t
	}
	return t
}

// Run is one run of a transaction that has ended.
type Run struct {
	Name string
	// Cause is empty if it committed, or if that is Unknown.
	Cause   Cause
	Unknown bool
	Latency time.Duration
	Retry   bool
	// Replay is empty for a transaction's first run.
	Replay                     ReplayOutcome
	Waited                     time.Duration
	UpgradedReads, GuardWrites int
	Locks, LockWaits           int
}

// Ended counts a run.
func (r *Recorder) Ended(run Run) {
	r.mu.Lock()
	defer r.mu.Unlock()
	c := &r.counts
	t := r.namedLocked(run.Name)
	c.Locks, c.LockWaits = c.Locks+uint64(run.Locks), c.LockWaits+uint64(run.LockWaits)
	switch {
	case run.Unknown:
		c.UnknownCommits++
	case run.Replay == ReplayDiverged: // the conflict behind it has been counted
	case run.Cause == "":
		t.Commits++
		t.Latency.observe(run.Latency)
	default:
		increment(&t.Aborts, run.Cause)
	}
	if run.Retry {
		t.Retries++
	}
	if run.Replay != "" {
		increment(&c.Replays, run.Replay)
	}
	if run.Waited > 0 {
		c.QueueWaits.observe(run.Waited)
	}
	c.UpgradedReads += uint64(run.UpgradedReads)
	c.GuardWrites += uint64(run.GuardWrites)
}

// Conflict notes a conflict.
func (r *Recorder) Conflict(e conflict.Explanation) {
	r.hottest.Add(e)
	event := Event{time.Now(), e}
	push := func(events []Event) []Event { return slices.Insert(events[:min(len(events), maxRecent-1)], 0, event) }
	r.mu.Lock()
	defer r.mu.Unlock()
	c := &r.counts
	if c.Recent = push(c.Recent); e.Cause != string(DangerousStructure) {
		return
	}
	c.RecentStructures = push(c.RecentStructures)
	for i, d := range e.Dependencies {
		table := Label(d.Table)
		if table == "" || c.Structures[table] == 0 && len(c.Structures) >= MaxLabels {
			table = Other
		}
		if i == 0 || d.Table != e.Dependencies[i-1].Table {
			increment(&c.Structures, table)
		}
	}
}

// Widened counts an execution with the widest footprint.
func (r *Recorder) Widened(statement, reason string) {
	w := Widening{Label(statement), reason}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.counts.Widened[w] == 0 && len(r.counts.Widened) >= MaxLabels {
		w.Statement = Other
	}
	increment(&r.counts.Widened, w)
}

// ModeChanged counts a change to the given mode.
func (r *Recorder) ModeChanged(to string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	increment(&r.counts.ModeChanges, to)
}

// Counts returns a copy.
func (r *Recorder) Counts() Counts {
	r.mu.Lock()
	defer r.mu.Unlock()
	c := r.counts
	c.ByName = maps.Clone(c.ByName)
	for name, t := range c.ByName {
		own := *t
		own.Aborts = maps.Clone(t.Aborts)
		c.ByName[name] = &own
	}
	c.Structures, c.Replays = maps.Clone(c.Structures), maps.Clone(c.Replays)
	c.Widened, c.ModeChanges = maps.Clone(c.Widened), maps.Clone(c.ModeChanges)
	c.Recent, c.RecentStructures = slices.Clone(c.Recent), slices.Clone(c.RecentStructures)
	c.Hottest, _ = r.hottest.All()
	return c
}

// CauseOf names a certifier's refusal.
func CauseOf(found *conflict.Conflict) Cause {
	switch edge := found.Edges[0]; {
	case found.Cause != conflict.StaleProbe:
	case edge.Read.Table == conflict.AllTables || edge.Write.Table == conflict.AllTables:
		return WidenedStatement
	default:
		return StaleProbe
	}
	return DangerousStructure
}

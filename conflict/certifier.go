package conflict

import (
	"math"
	"sync"
)

const (
	defaultMemoryLimit = 64 << 20
	// maxReported caps the results of Admit and Overwritten.
	maxReported = 32
)

// instant is a reading of the certifier's logical clock. No two events share one.
type instant uint64

// never stands for the end of an interval that is still open.
const never instant = math.MaxUint64

// interval holds an event that happened at an unknown moment inside it.
type interval struct{ from, to instant }

type state uint8

const (
	open state = iota
	committing
	committed
	aborted
)

// Txn is one attempt at a transaction. It belongs to the Certifier that began it.
type Txn struct {
	name string
	id   uint64

	// Guarded by the certifier's mutex.
	state    state
	readOnly bool
	// opened is where snapshot began, which may have moved since. sent is when its
	// latest statement was.
	opened, sent instant
	snapshot     interval
	record       *record       // set only while committing, and only if the footprint matters
	ended        chan struct{} // made when someone wants to wait for its commit
	links        links[Txn]
}

func (t *Txn) link() *links[Txn] { return &t.links }

// Certifier decides which transactions may commit. It is safe for concurrent
// use, and the same calls in the same order give the same answers.
type Certifier struct {
	mu         sync.Mutex
	clock      instant
	lastID     uint64
	open       list[Txn, *Txn] // in the order begun
	committing int
	writers    int // those of open that may write
	history    history
}

// NewCertifier returns a certifier that keeps its footprints within memoryLimit
// bytes, or within 64 MB if that is not positive. A few kilobytes, and about
// one more for each transaction that has not ended, are needed whatever the limit.
func NewCertifier(memoryLimit int) *Certifier {
	if memoryLimit <= 0 {
		memoryLimit = defaultMemoryLimit
	}
	return &Certifier{history: history{limit: memoryLimit, index: newIndex()}}
}

// tickLocked leaves a gap, for a snapshot just after the event.
func (c *Certifier) tickLocked() instant {
	c.clock += 2
	return c.clock
}

// Begin opens a transaction's snapshot interval. Call it before sending
// anything that may take the snapshot, and end the transaction with Committed
// or Aborted. The name only serves explanations.
func (c *Certifier) Begin(name string) *Txn {
	t := &Txn{name: name}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lastID++
	t.id = c.lastID
	t.opened = c.tickLocked()
	t.snapshot = interval{t.opened, never}
	c.open.pushBack(t)
	c.writers++
	return t
}

// SnapshotTaken closes t's snapshot interval. Only the first call counts.
// Without one, the interval runs until the transaction has ended.
func (c *Certifier) SnapshotTaken(t *Txn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if t.snapshot.to != never {
		return
	}
	t.snapshot.to = c.tickLocked()
	if r := t.record; r != nil && !r.wrote() {
		r.horizon = t.snapshot.to
	}
}

// DeclareReadOnly promises that t will never write, so that safe snapshots
// need not wait for it.
func (c *Certifier) DeclareReadOnly(t *Txn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if t.state == open && !t.readOnly {
		c.writers--
	}
	t.readOnly = true
}

// Certify checks t, whose whole footprint is f, just before COMMIT is sent.
// If it returns nil, t is committing and the certifier owns f's slices.
// Otherwise t is unchanged and the caller aborts it. A transaction that is no
// longer open is always refused.
func (c *Certifier) Certify(t *Txn, f Footprint) *Conflict {
	if found := c.certify(t, f, false); len(found) > 0 {
		return found[0]
	}
	return nil
}

// Admit is Certify for audits: t becomes committing whatever is found. It
// returns up to 32 conflicts that differ in their names, statements or tables.
func (c *Certifier) Admit(t *Txn, f Footprint) []*Conflict {
	return c.certify(t, f, true)
}

func (c *Certifier) certify(t *Txn, f Footprint, audit bool) []*Conflict {
	r := newRecord(t, f)
	c.mu.Lock()
	defer c.mu.Unlock()
	if t.state != open {
		// What it overlapped may be forgotten, so nothing can vouch for it.
		self := Party{Name: t.name, ID: t.id, Self: true}
		edge := Edge{Reader: self, Writer: self}
		return []*Conflict{{Cause: DangerousStructure, Edges: []Edge{edge, edge}}}
	}
	r.began, r.commit, r.horizon = t.snapshot.from, interval{c.tickLocked(), never}, never
	if !r.wrote() {
		r.horizon = t.snapshot.to
	}

	k := check{history: &c.history, self: r, audit: audit}
	k.run()
	if len(k.found) > 0 && !audit {
		return k.found
	}
	for _, e := range k.fromPivots {
		c.history.addOut(e)
	}
	c.closeLocked(t)
	t.state = committing
	c.committing++
	// A reader matters only to writers that began before its snapshot.
	if r.wrote() || len(r.Probes) > 0 || len(r.Reads) > 0 && (r.horizon == never || c.writers > 0 && r.horizon >= c.watermarkLocked()) {
		t.record = r
		c.history.add(r)
	}
	c.history.tidy(c.watermarkLocked())
	return k.found
}

func (c *Certifier) closeLocked(t *Txn) {
	if c.open.remove(t); !t.readOnly {
		c.writers--
	}
}

// Committed records that t's commit has been answered. Only the first call to
// Committed or Aborted counts. A commit with no answer must be left committing
// until the server proves that it has ended.
func (c *Certifier) Committed(t *Txn) { c.end(t, committed) }

// Aborted records that t, open or committing, has certainly not committed.
func (c *Certifier) Aborted(t *Txn) { c.end(t, aborted) }

func (c *Certifier) end(t *Txn, outcome state) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch t.state {
	case open:
		c.closeLocked(t)
	case committing:
		c.committing--
	case committed, aborted:
		return
	}
	if t.state = outcome; t.ended != nil {
		close(t.ended)
	}
	if r := t.record; r != nil {
		t.record, r.txn = nil, nil
		if outcome == committed {
			c.history.land(r, c.tickLocked())
		} else {
			c.history.remove(r)
		}
	}
	c.history.tidy(c.watermarkLocked())
}

// watermarkLocked returns the instant before which no transaction that has yet
// to be checked began. Committing ones have been checked, so a commit with no
// answer does not hold it back.
func (c *Certifier) watermarkLocked() instant {
	if oldest := c.open.front; oldest != nil {
		return oldest.opened
	}
	return never
}

// Overwritten returns edges from the reads and probes in f to the concurrent
// committed or committing transactions that wrote them: one for each access,
// and 32 at most. It changes nothing. Call it while t is open, since later
// those writers may be forgotten.
func (c *Certifier) Overwritten(t *Txn, f Footprint) []Edge {
	c.mu.Lock()
	defer c.mu.Unlock()
	self := Party{Name: t.name, ID: t.id, Self: true}
	var edges []Edge
	for list, reads := range [...][]Access{f.Reads, f.Probes} {
		probes := list == 1
		for i := 0; i < len(reads) && len(edges) < maxReported; i++ {
			c.history.search(writeSide, &reads[i], t.snapshot.from, func(w use) bool {
				if w.record == t.record || !probes && !reads[i].isExposedTo(w.access) {
					return true
				}
				edges = append(edges, Edge{Reader: self, Writer: w.record.party, Read: reads[i], Write: *w.access})
				return false
			})
		}
	}
	return edges
}

// SnapshotSafety says whether t, which is open and will not write, can read
// anything at all without being In of a dangerous structure. Poll it after
// SnapshotTaken. After Safe, call Aborted and certify nothing.
func (c *Certifier) SnapshotSafety(t *Txn) Safety {
	c.mu.Lock()
	defer c.mu.Unlock()
	if t.state != open {
		return Unsafe
	}
	if t.snapshot.to == never {
		return Pending
	}
	for u := c.open.front; u != nil && u.opened < t.snapshot.to; u = u.links.next {
		if u != t && !u.readOnly {
			return Pending
		}
	}
	// Committing transactions need not be awaited: any Out that could precede
	// this snapshot has been certified, so its edge is known.
	for r := range c.history.since(t.snapshot.from) {
		if r.outBefore(t.snapshot.to) != nil {
			return Unsafe
		}
	}
	return Safe
}

// Stats reports what the certifier holds now.
func (c *Certifier) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	h := &c.history
	s := Stats{
		Open:       c.open.len + c.committing,
		Remembered: h.inFlight.len + h.landed.len,
		Bytes:      h.bytes(),
		Merged:     h.merged,
	}
	if h.summary != nil {
		s.Remembered++
	}
	return s
}

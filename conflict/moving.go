package conflict

import "slices"

// A transaction at READ COMMITTED has no snapshot on the server, so the certifier
// keeps one for it. The proof in doc.go needs two things of that snapshot, and
// [Certifier.Follow] keeps both true after every statement:
//
//  1. Every answer so far is what the snapshot would have given.
//  2. Every row that the transaction has updated or deleted was last written inside
//     the snapshot. This is first-updater-wins, which the server no longer enforces.
//
// Call a commit later unless it had been answered when the snapshot's interval began.
// A read that no later commit meets is the same at every instant from the snapshot
// until now. So the earlier reads hold until the first later commit that meets them
// can have landed, and the new statement's reads hold once the last that meets them
// has. If there is an instant between the two, the snapshot moves there. That is
// only right if the statement saw those commits whole, which it did in three cases:
//
//   - They had been answered before it was sent.
//   - They meet only what it read under a lock. The server reads the latest version of
//     a row that it locks, and nobody can change that until the lock goes. Such a
//     read holds from now on, and no later commit has really overwritten it. A write
//     counts as such a read of whole rows, which gives (2). So does a read that
//     [Seals], which is why no column of those rows need be followed again.
//   - It read everything from one snapshot of the server's, taken at some instant
//     while it ran. The transaction's snapshot becomes that interval, provided that
//     the earlier reads hold throughout.
//
// A constraint check is followed like a read that is never on the statement's snapshot.
// One that has passed keeps a lock, or the row that it made. Once it fits, the caller
// may count it among the reads.

// View is how a statement at READ COMMITTED looks at the database.
type View uint8

const (
	// ManySnapshots is for a routine, which may take one for each query in it.
	ManySnapshots View = iota
	// Rechecked is one snapshot, but for the rows that it locks. If another
	// transaction has updated or deleted one since, the server looks at that row again.
	Rechecked
	// OneSnapshot is a plain query.
	OneSnapshot
)

// Fit says how a statement's answer stands to its transaction's snapshot.
type Fit uint8

const (
	// Torn needs a later snapshot than an earlier answer allows.
	Torn Fit = iota
	// Overlapped may have seen a part of a commit. The statement may fit if it runs again.
	Overlapped
	// Fits is what the snapshot gives, which may have moved for it.
	Fits
)

// Verdict is what [Certifier.Follow] finds.
type Verdict struct {
	Fit Fit
	// Edges lead to the writers that stand in the way, the statement's own first.
	Edges []Edge
	// Landed, if not nil, is closed when a commit in flight that meets the statement has ended.
	Landed <-chan struct{}
	// Waited is set if it has probably waited for a lock that such a commit freed.
	Waited bool
}

// Sending is called just before a statement of t's is sent at READ COMMITTED.
func (c *Certifier) Sending(t *Txn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	t.sent = c.tickLocked()
}

// Follow judges the answer to that statement, whose footprint is f. earlier holds the
// reads and probes of the statements before it. Unless the answer fits, t is
// unchanged, and nobody may see the answer.
func (c *Certifier) Follow(t *Txn, earlier, f Footprint, view View) Verdict {
	c.mu.Lock()
	defer c.mu.Unlock()
	if t.state != open {
		return Verdict{}
	}
	s := step{
		history: &c.history, txn: t, earlier: earlier, since: min(t.snapshot.from, t.sent),
		oneSnapshot: view != ManySnapshots, rechecked: view == Rechecked,
	}
	if s.meetAll(f); s.last.read == nil {
		return Verdict{Fit: Fits}
	}
	now := c.tickLocked()
	after := max(min(s.last.writer.record.commit.to, now)+1, t.snapshot.from)
	moved, until := interval{after, max(after, t.snapshot.to)}, after
	blurred := s.overlap.read != nil
	if blurred {
		moved, until = interval{t.sent, now}, now
	}
	v := Verdict{Fit: Fits, Waited: s.last.writer.record.commit.to > t.sent && s.last.read.Locked != 0}
	if s.inFlight != nil {
		if s.inFlight.ended == nil {
			s.inFlight.ended = make(chan struct{})
		}
		v.Landed = s.inFlight.ended
	}
	switch held := s.firstOverwritten(until); {
	case held.read != nil:
		v.Fit, v.Edges = Torn, []Edge{s.edge(s.last), s.edge(held)}
	case blurred && !s.oneSnapshot:
		v.Fit, v.Edges = Overlapped, []Edge{s.edge(s.overlap)}
	default:
		t.snapshot = moved
	}
	return v
}

// step is what Follow has found of one statement.
type step struct {
	history *history
	txn     *Txn
	earlier Footprint
	// since is where later commits begin. In a pipeline, the snapshot may have moved
	// past the time at which the statement ran.
	since instant
	// oneSnapshot is set while the statement can have seen each commit only whole.
	oneSnapshot, rechecked bool

	// last is the latest commit that meets it, and overlap one that may have landed
	// while it ran, on something that it read under no lock.
	last, overlap meeting
	inFlight      *Txn
}

type meeting struct {
	read   *Access
	writer use
}

func (s *step) edge(m meeting) Edge {
	return Edge{Reader: Party{Name: s.txn.name, ID: s.txn.id, Self: true}, Writer: m.writer.record.party, Read: *m.read, Write: *m.writer.access}
}

func (s *step) meetAll(f Footprint) {
	if s.history.inFlight.len == 0 && !s.history.landedSince(s.since) {
		return
	}
	for i := range f.Reads {
		read := &f.Reads[i]
		if read.Manner == Seals {
			whole := *read
			whole.Columns, read = AllColumns, &whole
		}
		s.meet(read, false)
	}
	for i := range f.Probes {
		s.meet(&f.Probes[i], true)
	}
	for _, write := range f.Writes {
		if write.Manner != Inserts {
			write.Columns, write.Locked = AllColumns, AllColumns
			s.meet(&write, false)
		}
	}
}

func (s *step) meet(read *Access, probe bool) {
	unsealed := false
	s.history.search(writeSide, read, s.since, func(w use) bool {
		if unsealed = unsealed || !s.isSealed(read); !unsealed {
			return false
		}
		commit := w.record.commit
		if s.last.read == nil || commit.to > s.last.writer.record.commit.to {
			s.last = meeting{read, w}
		}
		if commit.to < s.txn.sent {
			return true
		}
		if read.isExposedTo(w.access) {
			s.overlap = meeting{read, w}
		}
		if w.record.txn != nil && (s.inFlight == nil || s.overlap.writer == w) {
			s.inFlight = w.record.txn
		}
		// A check sees past the statement's snapshot, and so does a recheck.
		s.oneSnapshot = s.oneSnapshot && !probe && (!s.rechecked || w.access.Manner == Inserts)
		return true
	})
}

// maxSealedSearch bounds the search for a lock that covers a read.
const maxSealedSearch = 64

// isSealed reports whether an earlier statement has locked all that read can find,
// and if so marks it.
func (s *step) isSealed(read *Access) bool {
	recent := s.earlier.Reads[max(0, len(s.earlier.Reads)-maxSealedSearch):]
	if !slices.ContainsFunc(recent, func(lock Access) bool {
		return lock.Manner == Seals && lock.Table == read.Table && lock.Region.holds(read.Region)
	}) {
		return false
	}
	read.Locked = AllColumns
	return true
}

// firstOverwritten looks for an earlier read that may have been overwritten before an instant.
func (s *step) firstOverwritten(before instant) (found meeting) {
	for _, reads := range [...][]Access{s.earlier.Reads, s.earlier.Probes} {
		for i := range reads {
			read := &reads[i]
			if !read.isLocked() && !s.history.search(writeSide, read, s.since, func(w use) bool {
				found = meeting{read, w}
				return w.record.commit.from > before || !read.isExposedTo(w.access)
			}) {
				return found
			}
		}
	}
	return meeting{}
}

func (a *Access) isLocked() bool { return a.Columns.explicit()&^a.Locked == 0 }

// isExposedTo reports whether a write that overlaps a can have changed what it read.
// If it depends on no rows but those that it has locked, others may come and go.
func (a *Access) isExposedTo(write *Access) bool {
	return a.Columns.explicit()&^a.Locked&write.Columns.explicit() != 0 &&
		(a.Locked&Existence == 0 || write.Manner != Inserts && write.Manner != Deletes)
}

// holds reports whether r is certain to contain o, going by their points.
func (r Region) holds(o Region) bool {
	const maxPairs = 1 << 10
	return len(o) > 0 && len(r)*len(o) <= maxPairs &&
		!slices.ContainsFunc(o, func(inner Box) bool { return !slices.ContainsFunc(r, inner.isInside) })
}

func (b Box) isInside(outer Box) bool {
	return !slices.ContainsFunc(outer, func(bound Bound) bool {
		points := b.Points(bound.Column)
		return points == nil || slices.ContainsFunc(points, func(p Span) bool { return !spansMeet(bound.Spans, []Span{p}) })
	})
}

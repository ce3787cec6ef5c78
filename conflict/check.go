package conflict

import "slices"

// check looks for the conflicts that one transaction's commit would complete.
// It changes no record but that transaction's own.
type check struct {
	history *history
	self    *record
	audit   bool // go on after the first conflict

	found []*Conflict
	// firstOut is self's edge to the writer that may have committed earliest.
	firstOut dependency
	// fromPivots holds the edges to self from writers in flight, which self may
	// overtake.
	fromPivots []dependency
}

func (k *check) run() {
	if k.checkProbes() && k.checkReads() {
		k.checkWrites()
	}
}

// checkProbes refuses a probe that may have seen a concurrent write. Like
// checkReads, it reports whether to go on.
func (k *check) checkProbes() bool {
	for i := range k.self.Probes {
		probe := use{k.self, &k.self.Probes[i], true}
		if !k.history.search(writeSide, probe.access, k.self.began, func(w use) bool {
			return k.report(StaleProbe, k.edge(probe, w))
		}) && !k.audit {
			return false
		}
	}
	return true
}

// checkReads tries self as In, and finds its Outs.
func (k *check) checkReads() bool {
	var firstLanded dependency
	more := true
	for _, reads := range [...][]Access{k.self.Reads, k.self.Probes} {
		for i := range reads {
			read := use{record: k.self, access: &reads[i]}
			if read.access.isLocked() {
				continue
			}
			k.history.search(writeSide, read.access, k.self.began, func(w use) bool {
				if !read.access.isExposedTo(w.access) {
					return true
				}
				d := dependency{read, w}
				keepEarlier(&k.firstOut, d)
				if w.record.txn == nil {
					keepEarlier(&firstLanded, d)
				} else if k.self.wrote() {
					k.self.addOut(d)
				}
				if out := w.record.outBefore(k.self.horizon); out != nil && more {
					more = k.report(DangerousStructure, k.edge(read, w),
						Edge{Reader: w.record.party, Writer: out.writer, Read: out.read, Write: out.write})
				}
				return more || k.audit
			})
			if !more && !k.audit {
				return false
			}
		}
	}
	if firstLanded.write.record != nil && k.self.wrote() {
		k.self.addOut(firstLanded)
	}
	return true
}

func keepEarlier(first *dependency, d dependency) {
	if first.write.record == nil || d.write.record.commit.from < first.write.record.commit.from {
		*first = d
	}
}

// checkWrites tries self as Pivot and as Out, and against probes in flight.
func (k *check) checkWrites() {
	// Without an Out, self is no Pivot and only readers in flight matter.
	since := never
	if out := k.firstOut.write.record; out != nil {
		since = max(k.self.began, out.commit.from)
	}
	for i := range k.self.Writes {
		write := use{record: k.self, access: &k.self.Writes[i]}
		if !k.history.search(readSide, write.access, since, func(read use) bool {
			// An audit must see every edge, even once it has enough to report.
			return k.checkReader(read, write, since) || k.audit
		}) {
			return
		}
	}
}

func (k *check) checkReader(read, write use, since instant) bool {
	reader := read.record
	inFlight := reader.txn != nil
	// Whoever writes a row that the reader had locked has waited for its commit.
	mayOvertake := inFlight && reader.wrote() && read.access.isExposedTo(write.access) &&
		!slices.ContainsFunc(k.fromPivots, func(d dependency) bool { return d.read.record == reader })
	if mayOvertake {
		k.fromPivots = append(k.fromPivots, dependency{read, write})
	}
	// A deferred constraint is probed during COMMIT, and could yet see this write.
	if inFlight && read.probe && !k.report(StaleProbe, k.edge(read, write)) {
		return false
	}
	if reader.horizon > since &&
		!k.report(DangerousStructure, k.edge(read, write), k.edge(k.firstOut.read, k.firstOut.write)) {
		return false
	}
	return !mayOvertake || k.checkAsOut(read, write)
}

// checkAsOut looks for an In to the Pivot that made read. Self can commit first
// only if both are still in flight.
func (k *check) checkAsOut(read, write use) bool {
	pivot := read.record
	for i := range pivot.Writes {
		written := use{record: pivot, access: &pivot.Writes[i]}
		if !k.history.search(readSide, written.access, never, func(in use) bool {
			return in.record == pivot || in.record.horizon != never ||
				k.report(DangerousStructure, k.edge(in, written), k.edge(read, write))
		}) {
			return false
		}
	}
	return true
}

func (k *check) edge(read, write use) Edge {
	e := Edge{Reader: read.record.party, Writer: write.record.party, Read: *read.access, Write: *write.access}
	e.Reader.Self, e.Writer.Self = read.record == k.self, write.record == k.self
	return e
}

// report notes a conflict unless it has one like it, and says whether to look for more.
func (k *check) report(cause Cause, edges ...Edge) bool {
	if len(k.found) == maxReported {
		return false
	}
	if !slices.ContainsFunc(k.found, func(c *Conflict) bool { return slices.EqualFunc(c.Edges, edges, alike) }) {
		k.found = append(k.found, &Conflict{Cause: cause, Edges: slices.Clone(edges)})
	}
	return k.audit
}

// alike reports whether two edges would be explained in the same words.
func alike(a, b Edge) bool {
	return a.Reader.Name == b.Reader.Name && a.Reader.Self == b.Reader.Self &&
		a.Writer.Name == b.Writer.Name && a.Writer.Self == b.Writer.Self &&
		a.Read.Table == b.Read.Table && a.Read.Statement == b.Read.Statement &&
		a.Write.Table == b.Write.Table && a.Write.Statement == b.Write.Statement
}

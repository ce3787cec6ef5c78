package conflict

import "iter"

// mergedName is the name of the party that stands for merged transactions.
const mergedName = "(merged transactions)"

// history holds the records that a later check may need, within a memory limit.
type history struct {
	limit    int
	inFlight list[record, *record]
	landed   list[record, *record] // in the order that their commits were answered
	// summary stands for records older than all in landed. It is not indexed.
	summary *record
	index   index

	inFlightBytes, landedBytes int
	merged                     uint64
}

func (h *history) bytes() int {
	n := h.inFlightBytes + h.landedBytes + h.index.bytes()
	if h.summary != nil {
		n += h.summary.size()
	}
	return n
}

// add remembers a transaction that has started to commit. It may yet abort, so
// it cannot be merged with others. Instead it is widened, if need be, so that
// those in flight stay within half of the limit together.
func (h *history) add(r *record) {
	if budget := (h.limit/2 - h.inFlightBytes) / 2; r.bytes > budget {
		r.Footprint = shrink(r.Footprint, budget)
		r.bytes = recordSize(r.party.Name, r.Footprint)
	}
	h.inFlight.pushBack(r)
	h.inFlightBytes += r.size()
	h.index.add(r)
}

// addOut notes an edge from a record in flight.
func (h *history) addOut(d dependency) {
	r := d.read.record
	h.inFlightBytes -= r.size()
	r.addOut(d)
	h.inFlightBytes += r.size()
}

// land closes r's commit interval.
func (h *history) land(r *record, now instant) {
	r.commit.to, r.horizon = now, min(r.horizon, now)
	size := r.size()
	h.inFlight.remove(r)
	h.inFlightBytes -= size
	h.landed.pushBack(r)
	h.landedBytes += size
	h.index.land(r)
}

func (h *history) remove(r *record) {
	if r.commit.to == never {
		h.inFlight.remove(r)
		h.inFlightBytes -= r.size()
	} else {
		h.landed.remove(r)
		h.landedBytes -= r.size()
	}
	h.index.remove(r)
}

// tidy forgets what committed before the watermark, then restores the limit.
func (h *history) tidy(watermark instant) {
	if h.summary != nil && h.summary.commit.to < watermark {
		h.summary = nil
	}
	for r := h.landed.front; r != nil && r.commit.to < watermark; r = h.landed.front {
		h.remove(r)
	}
	h.index.resize(h.inFlight.front, h.landed.front)
	for h.bytes() > h.limit && h.landed.front != nil {
		h.mergeOldest()
		h.index.resize(h.inFlight.front, h.landed.front)
	}
}

// mergeOldest moves a batch of records into the summary, which takes the widest
// of their intervals and so plays every part that any of them could. Taking the
// oldest spares short transactions, which began after the summary ends.
func (h *history) mergeOldest() {
	// Larger batches and summaries would hold the lock for too long.
	batch, budget := min(h.limit/8, 2<<20), min(h.limit/32, 512<<10)
	s := h.summary
	if s == nil {
		s = &record{party: Party{Name: mergedName}, began: never, commit: interval{from: never}}
		h.summary = s
	}
	for taken := 0; taken <= batch && h.landed.front != nil; h.merged++ {
		r := h.landed.front
		taken += r.size()
		h.remove(r)
		// Once a commit has been answered, its probes are only reads.
		s.Reads = append(append(s.Reads, r.Reads...), r.Probes...)
		s.Writes = append(s.Writes, r.Writes...)
		s.commit.to, s.horizon = r.commit.to, max(s.horizon, r.horizon)
		if r.wrote() {
			s.began, s.commit.from = min(s.began, r.began), min(s.commit.from, r.commit.from)
		}
		if e := r.outBefore(never); e != nil && (s.outs == nil || e.earliest < s.outs[0].earliest) {
			s.outs = []outEdge{*e}
			s.outs[0].unless = nil
		}
	}
	s.Footprint = shrink(s.Footprint, budget)
	s.bytes = recordSize(mergedName, s.Footprint)
}

// search calls visit with the accesses on one side that overlap a, of records
// in flight or landed after since, until visit returns false. It reports
// whether it reached the end. An access may be visited more than once.
func (h *history) search(s side, a *Access, since instant, visit func(use) bool) bool {
	if !h.index.search(s, a, since, visit) {
		return false
	}
	if h.summary == nil || h.summary.commit.to < since {
		return true
	}
	accesses := h.summary.Reads
	if s == writeSide {
		accesses = h.summary.Writes
	}
	for i := range accesses {
		if a.Overlaps(accesses[i]) && !visit(use{record: h.summary, access: &accesses[i]}) {
			return false
		}
	}
	return true
}

// since yields the records that may have committed after an instant.
func (h *history) since(at instant) iter.Seq[*record] {
	return func(yield func(*record) bool) {
		for _, r := range [...]*record{h.inFlight.back, h.landed.back, h.summary} {
			for ; r != nil && r.commit.to > at; r = r.links.prev {
				if !yield(r) {
					return
				}
			}
		}
	}
}

func (h *history) landedSince(at instant) bool {
	return h.landed.back != nil && h.landed.back.commit.to > at || h.summary != nil && h.summary.commit.to > at
}

package conflict

import "slices"

// record is what is remembered of a committing or committed transaction, or of
// several merged ones.
type record struct {
	Footprint
	party  Party
	txn    *Txn // nil once the commit has been answered
	began  instant
	commit interval
	// horizon is the latest that an Out can commit and still endanger this
	// transaction as In: its own commit, or its snapshot if it wrote nothing.
	horizon instant
	// outs holds the edges that make it a possible Pivot, earliest Out first.
	// All but the last may yet be voided by an abort.
	outs []outEdge

	bytes   int // of all but outs
	entries []entry
	keys    []node
	links   links[record]
}

func newRecord(t *Txn, f Footprint) *record {
	if f.isLarge() {
		f.Compact()
	}
	return &record{Footprint: f, party: Party{Name: t.name, ID: t.id}, txn: t, bytes: recordSize(t.name, f)}
}

func (r *record) link() *links[record] { return &r.links }

func (r *record) wrote() bool { return len(r.Writes) > 0 }

// use is one access of a transaction.
type use struct {
	record *record
	access *Access
	probe  bool
}

// dependency is an rw edge found during a check.
type dependency struct{ read, write use }

// outEdge is an rw edge from a possible Pivot to a transaction that may have
// committed before it. It outlives that transaction's record.
type outEdge struct {
	earliest    instant // the start of Out's commit interval
	unless      *Txn    // Out, if its abort would void the edge
	writer      Party
	read, write Access
}

// maxOuts bounds a record's edges to commits in flight. Past it, the earliest
// stands for all of them, even if it aborts.
const maxOuts = 4

func (e outEdge) isVoid() bool { return e.unless != nil && e.unless.state == aborted }

func (e outEdge) isCertain() bool { return e.unless == nil || e.unless.state == committed }

// addOut notes an edge from r, unless a certain and earlier one makes it moot.
func (r *record) addOut(d dependency) {
	out := d.write.record
	r.outs = slices.DeleteFunc(r.outs, outEdge.isVoid)
	at := 0
	for ; at < len(r.outs) && r.outs[at].earliest <= out.commit.from; at++ {
		if e := &r.outs[at]; e.isCertain() || e.unless == out.txn {
			return
		}
	}
	r.outs = slices.Insert(r.outs, at, outEdge{
		earliest: out.commit.from,
		unless:   out.txn,
		writer:   out.party,
		read:     slim(*d.read.access),
		write:    slim(*d.write.access),
	})
	if len(r.outs) > maxOuts {
		r.outs[0].unless = nil
	}
	if i := slices.IndexFunc(r.outs, outEdge.isCertain); i >= 0 {
		r.outs = slices.Delete(r.outs, i+1, len(r.outs))
	}
}

// outBefore returns an edge from r to an Out that may have committed after r's
// snapshot and before limit, or nil.
func (r *record) outBefore(limit instant) *outEdge {
	for i := range r.outs {
		if e := &r.outs[i]; !e.isVoid() && max(e.earliest, r.began) < limit {
			return e
		}
	}
	return nil
}

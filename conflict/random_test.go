package conflict

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// simulated is a transaction on a model of a snapshot-isolation server.
type simulated struct {
	txn                   *Txn
	step                  int
	reads, writes, probes uint // sets of rows
	deferrable            bool

	// What the client knows, and what only the server does. 0 is not yet.
	began, snapshotKnown, sent, answered int
	snapshot, probed, commit             int
	failed                               bool
}

type simulation struct {
	t       *testing.T
	seed    int
	rng     *rand.Rand
	c       *Certifier
	enforce bool // heed the certifier
	exact   bool // its answers must equal the definition's
	now     int
	all     []*simulated
}

const simulatedRows = 8

func (s *simulation) someRows(most int) (set uint) {
	for range s.rng.IntN(most + 1) {
		set |= 1 << s.rng.IntN(simulatedRows)
	}
	return set
}

// accesses spells each row in one of several ways that all mean just that row.
func (s *simulation) accesses(set uint) (out []Access) {
	for row := range simulatedRows {
		if set&(1<<row) == 0 {
			continue
		}
		box := Box{at(1, small(2*row)), at(2, Null)}
		if s.rng.IntN(3) == 0 {
			box[0].Spans[0].Hi = small(2*row + 1)
		}
		out = append(out, rows(TableID(1+row%2), box[:1+s.rng.IntN(2)]...))
	}
	return out
}

// run interleaves five clients, the most for which no edge to a commit in
// flight is ever given up for certain.
func (s *simulation) run() {
	var clients [5]*simulated
	for started, running := 0, 0; started < 30 || running > 0; {
		i := min(s.rng.IntN(len(clients)), s.rng.IntN(len(clients)+2)) // Some are slow.
		for burst := 1 + s.rng.IntN(4); burst > 0; burst-- {
			if clients[i] == nil {
				if started == 30 {
					break
				}
				x := &simulated{reads: s.someRows(3), writes: s.someRows(2), deferrable: s.rng.IntN(10) == 0}
				if x.deferrable {
					x.reads, x.writes = 1<<simulatedRows-1, 0
				} else if s.rng.IntN(5) == 0 {
					x.probes = s.someRows(1)
				}
				clients[i], s.all, started, running = x, append(s.all, x), started+1, running+1
			}
			if s.advance(clients[i]) {
				clients[i], running = nil, running-1
			}
		}
	}
}

// advance takes x's next step and reports whether x has ended.
func (s *simulation) advance(x *simulated) bool {
	s.now++
	x.step++
	switch x.step {
	case 1:
		x.txn, x.began = s.c.Begin(""), s.now
		if x.deferrable {
			s.c.DeclareReadOnly(x.txn)
		}
	case 2:
		x.snapshot = s.now
	case 3:
		if x.deferrable || s.rng.IntN(8) > 0 {
			s.c.SnapshotTaken(x.txn)
			x.snapshotKnown = s.now
		}
	case 4:
		x.probed = s.now
	case 5:
		if x.deferrable {
			return s.poll(x)
		}
		return s.certify(x)
	case 6:
		if s.rng.IntN(2) == 0 {
			x.probed = s.now // deferred to COMMIT
		}
		lostUpdate := func(u *simulated) bool { return u.commit > x.snapshot && u.writes&x.writes != 0 }
		if s.rng.IntN(8) > 0 && !slices.ContainsFunc(s.all, lostUpdate) {
			x.commit = s.now
		}
	default:
		x.answered, x.failed = s.now, x.commit == 0
		if x.failed {
			s.c.Aborted(x.txn)
		} else {
			s.c.Committed(x.txn)
		}
		return true
	}
	return false
}

func (s *simulation) poll(x *simulated) bool {
	switch s.c.SnapshotSafety(x.txn) {
	case Pending:
		x.step--
		return false
	case Safe:
		x.commit = s.now
	case Unsafe:
	}
	s.c.Aborted(x.txn)
	return true
}

func (s *simulation) certify(x *simulated) bool {
	x.sent = s.now
	f := Footprint{s.accesses(x.reads), s.accesses(x.writes), s.accesses(x.probes)}
	if !s.enforce {
		s.c.Admit(x.txn, f)
		return false
	}
	refused := s.c.Certify(x.txn, f) != nil
	if want := s.mustRefuse(x); refused != want && (want || s.exact) {
		s.t.Fatalf("seed %d: refused is %v at %d", s.seed, refused, s.now)
	}
	if refused {
		x.failed = true
		s.c.Aborted(x.txn)
	}
	return refused
}

// mustRefuse applies the definitions to every pair and triple that includes x.
func (s *simulation) mustRefuse(x *simulated) bool {
	live := slices.DeleteFunc(slices.Clone(s.all), func(u *simulated) bool { return u.sent == 0 || u.failed })
	mayPrecede := func(start, end int) bool { return end == 0 || start < end }
	rw := func(r, w *simulated) bool {
		return r != w && (r.reads|r.probes)&w.writes != 0 && mayPrecede(r.began, w.answered)
	}
	for _, pivot := range live {
		if pivot != x && (x.probes&pivot.writes != 0 && rw(x, pivot) || pivot.probes&x.writes != 0 && pivot.answered == 0) {
			return true
		}
		for _, out := range live {
			if !rw(pivot, out) || !mayPrecede(out.sent, pivot.answered) {
				continue
			}
			for _, in := range live {
				end := in.answered
				if in.writes == 0 && in.snapshotKnown != 0 {
					end = in.snapshotKnown
				}
				if (in == x || pivot == x || out == x) && rw(in, pivot) && mayPrecede(max(out.sent, pivot.began), end) {
					return true
				}
			}
		}
	}
	return false
}

// hasCycle searches the graph of what really happened.
func (s *simulation) hasCycle() bool {
	precedes := func(a, b *simulated) bool {
		realTime := a.commit < b.snapshot
		ww := a.writes&b.writes != 0 && a.commit < b.commit
		wr := a.writes&b.reads != 0 && a.commit < b.snapshot || a.writes&b.probes != 0 && a.commit < b.probed
		rw := a.reads&b.writes != 0 && a.snapshot < b.commit || a.probes&b.writes != 0 && a.probed < b.commit
		return a != b && (realTime || ww || wr || rw)
	}
	left := slices.DeleteFunc(slices.Clone(s.all), func(x *simulated) bool { return x.commit == 0 })
	for len(left) > 0 {
		first := slices.IndexFunc(left, func(b *simulated) bool {
			return !slices.ContainsFunc(left, func(a *simulated) bool { return precedes(a, b) })
		})
		if first < 0 {
			return true
		}
		left = slices.Delete(left, first, first+1)
	}
	return false
}

func TestRandomHistoriesHaveNoCycle(t *testing.T) {
	for _, limit := range []int{0, 1, 8 << 10, 20 << 10} {
		var merged uint64
		var commits, safeSnapshots int
		seeds := scaled(2000)
		for seed := range seeds {
			s := simulation{t: t, seed: seed, rng: seeded(seed), c: NewCertifier(limit), enforce: true, exact: limit == 0}
			if s.run(); s.hasCycle() {
				t.Fatalf("limit %d, seed %d: a cycle committed", limit, seed)
			}
			stats := s.c.Stats()
			if merged += stats.Merged; stats != (Stats{Merged: stats.Merged}) {
				t.Fatalf("limit %d, seed %d: left behind %+v", limit, seed, stats)
			}
			for _, x := range s.all {
				if x.commit != 0 {
					commits++
					if x.deferrable {
						safeSnapshots++
					}
				}
			}
		}
		if (merged > 0) != (limit > 0) || commits < 5*seeds || safeSnapshots < seeds/2 {
			t.Errorf("limit %d: %d merged, %d commits, %d safe snapshots", limit, merged, commits, safeSnapshots)
		}
	}
}

func TestRandomHistoriesHaveCyclesWithoutTheCertifier(t *testing.T) {
	cycles := 0
	for seed := range 200 {
		s := simulation{t: t, seed: seed, rng: seeded(seed), c: NewCertifier(0)}
		if s.run(); s.hasCycle() {
			cycles++
		}
	}
	if cycles < 40 {
		t.Errorf("only %d of 200 histories have a cycle", cycles)
	}
}

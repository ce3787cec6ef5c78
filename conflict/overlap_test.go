package conflict

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

// Spans end on even values only, so that the odd ones stand for the gaps.
const domain = 9

func small(n int) Value { return Least + Value(rune('a'+n)) }

func seeded(seed int) *rand.Rand { return rand.New(rand.NewPCG(uint64(seed), 1)) }

func randomSpans(rng *rand.Rand) []Span {
	spans := make([]Span, 1+rng.IntN(3))
	for i := range spans {
		spans[i] = Point(small(rng.IntN(domain) &^ 1))
		if rng.IntN(4) == 0 {
			spans[i] = Span{spans[i].Lo, small(rng.IntN(domain) &^ 1), rng.IntN(2) == 0, rng.IntN(2) == 0}
		}
	}
	return spans
}

func randomAccess(rng *rand.Rand, maxBoxes int) Access {
	a := Access{Table: TableID(1 + rng.IntN(2)), Columns: Columns(rng.IntN(8))}
	if rng.IntN(40) == 0 {
		a.Table = AllTables
	}
	if rng.IntN(20) == 0 {
		return a
	}
	for range 1 + rng.IntN(maxBoxes) {
		var box Box
		for _, c := range testColumns {
			if spans := NormalizeSpans(randomSpans(rng)); len(spans) > 0 && rng.IntN(5) > 0 {
				box = append(box, Bound{c, spans})
			}
		}
		a.Region = append(a.Region, box)
	}
	return a
}

// The first and the last share a member of Columns.
var testColumns = [...]Column{1, 2, 64}

func holds(spans []Span, v Value) bool {
	return slices.ContainsFunc(spans, func(s Span) bool {
		return (s.Lo < v || s.Lo == v && !s.LoOpen) && (v < s.Hi || v == s.Hi && !s.HiOpen)
	})
}

// cells holds, for each row of two tables, the columns that are touched.
type cells [2][domain * domain * domain]Columns

func cellsOf(accesses ...Access) (out cells) {
	for _, a := range accesses {
		for row := range out[0] {
			values := [...]int{row % domain, row / domain % domain, row / domain / domain}
			inside := len(a.Region) == 0 || a.Table == AllTables || slices.ContainsFunc(a.Region, func(box Box) bool {
				return !slices.ContainsFunc(box, func(b Bound) bool {
					return !holds(b.Spans, small(values[slices.Index(testColumns[:], b.Column)]))
				})
			})
			for table := range out {
				if inside && (a.Table == AllTables || int(a.Table) == table+1) {
					out[table][row] |= a.Columns.explicit()
				}
			}
		}
	}
	return out
}

func (c *cells) and(o cells) cells {
	for table := range o {
		for row := range o[table] {
			o[table][row] &= c[table][row]
		}
	}
	return o
}

func TestSpanAlgebraMatchesBruteForce(t *testing.T) {
	for seed := range 5000 {
		rng := seeded(seed)
		rawA, rawB := randomSpans(rng), randomSpans(rng)
		before := slices.Clone(rawA)
		a, b := NormalizeSpans(rawA), NormalizeSpans(rawB)
		both := IntersectSpans(a, b)
		if !slices.Equal(rawA, before) || spansMeet(a, b) != (len(both) > 0) {
			t.Fatalf("seed %d: argument changed, or meeting differs from intersecting", seed)
		}
		for _, spans := range [][]Span{a, both} {
			for i, s := range spans {
				if s.isEmpty() || i > 0 && !spans[i-1].endsBefore(s) {
					t.Fatalf("seed %d: %v is not sorted and disjoint", seed, spans)
				}
			}
		}
		for n := range domain {
			if v := small(n); holds(a, v) != holds(rawA, v) || holds(both, v) != (holds(rawA, v) && holds(rawB, v)) {
				t.Fatalf("seed %d: wrong at %q", seed, v)
			}
		}
	}
}

func TestOverlapMatchesBruteForce(t *testing.T) {
	for seed := range 600 {
		rng := seeded(seed)
		a, b := randomAccess(rng, 3), randomAccess(rng, 3)
		inA := cellsOf(a)
		if want := inA.and(cellsOf(b)) != (cells{}); a.Overlaps(b) != want || b.Overlaps(a) != want {
			t.Fatalf("seed %d: want %v for %v and %v", seed, want, a, b)
		}
	}
}

func TestDividingRegionsLosesNoPair(t *testing.T) {
	for seed := range 300 {
		rng := seeded(seed)
		var sides [2]Region
		for i := range 120 {
			lo := rng.IntN(400)
			sides[i%2] = append(sides[i%2], Box{{1, []Span{{Lo: key(lo), Hi: key(lo + rng.IntN(9))}}}, at(2, key(rng.IntN(99)))})
		}
		want := slices.ContainsFunc(sides[0], func(b Box) bool { return slices.ContainsFunc(sides[1], b.meets) })
		if sides[0].meets(sides[1]) != want {
			t.Fatalf("seed %d: want %v", seed, want)
		}
	}
}

func TestIndexFindsExactlyWhatOverlaps(t *testing.T) {
	rng := seeded(1)
	c := NewCertifier(0)
	c.Begin("holds the watermark")
	var writes []*Access
	var landings []instant
	for i := range 400 {
		txn, f := c.Begin(""), Footprint{Writes: []Access{randomAccess(rng, 2)}}
		c.Certify(txn, f)
		switch i % 10 {
		case 0:
			c.Aborted(txn)
			continue
		case 1:
			landings = append(landings, never)
		default:
			c.Committed(txn)
			landings = append(landings, c.clock)
		}
		writes = append(writes, &f.Writes[0])
	}
	for range 300 {
		read, since := randomAccess(rng, 3), instant(rng.IntN(int(c.clock)))
		found := map[*Access]bool{}
		c.history.search(writeSide, &read, since, func(u use) bool { found[u.access] = true; return true })
		for i, w := range writes {
			if want := landings[i] >= since && read.Overlaps(*w); found[w] != want && landings[i] != since {
				t.Fatalf("want %v for %v and %v", want, read, *w)
			}
		}
	}
}

func TestCompactIsExactAndWideningCovers(t *testing.T) {
	for seed := range 150 {
		rng := seeded(seed)
		var f Footprint
		for range 1 + rng.IntN(12) {
			f.Writes = append(f.Writes, randomAccess(rng, 4))
		}
		before, want := fmt.Sprint(f), cellsOf(f.Writes...)
		compact := f
		compact.Compact()
		if cellsOf(compact.Writes...) != want || compact.Reads != nil || compact.Probes != nil {
			t.Fatalf("seed %d: Compact changed the cells", seed)
		}
		l := limits{rng.IntN(12), rng.IntN(4), rng.IntN(20), rng.IntN(80), seed%2 == 0}
		if want.and(cellsOf(f.within(l).Writes...)) != want {
			t.Fatalf("seed %d: %+v lost a cell", seed, l)
		}
		if fmt.Sprint(f) != before {
			t.Fatalf("seed %d: a shared region changed", seed)
		}
	}
}

func TestCompactBoundsALongTransaction(t *testing.T) {
	var f Footprint
	n := scaled(200_000)
	for i := range n {
		f.Reads = append(f.Reads, rows(1, at(1, key(i))), Access{Table: 3, Statement: string(key(i))})
		f.Writes = append(f.Writes, rows(2, at(1, key(i)), at(2, key(i))))
		if len(f.Writes) > n/4 {
			f.Compact()
		}
	}
	f.Compact()
	for _, accesses := range f.lists() {
		boxes, spans := 0, 0
		for _, a := range accesses {
			for _, box := range a.Region {
				boxes++
				for _, b := range box {
					spans += len(b.Spans)
				}
			}
		}
		if len(accesses) > generous.accesses || boxes > generous.boxes || spans > generous.spans {
			t.Errorf("%d accesses, %d boxes, %d spans", len(accesses), boxes, spans)
		}
	}
	for i := 0; i < n; i += n / 50 {
		if !slices.ContainsFunc(f.Writes, rows(2, at(1, key(i)), at(2, key(i))).Overlaps) {
			t.Fatalf("row %d was lost", i)
		}
	}
}

package conflict

import (
	"fmt"
	"testing"
)

func update(accesses ...Access) Footprint { return Footprint{Reads: accesses, Writes: accesses} }

func points(n, stride, offset int) Bound {
	b := Bound{Column: 1, Spans: make([]Span, n)}
	for i := range b.Spans {
		b.Spans[i] = Point(key(i*stride + offset))
	}
	return b
}

// BenchmarkCertify times the life of a transaction of four keyed accesses. Its
// snapshot is older than every remembered commit, except in the hot case.
func BenchmarkCertify(b *testing.B) {
	for _, load := range []struct {
		name      string
		footprint func(i int) Footprint
	}{
		{"keyed", func(i int) Footprint { return update(rows(1, at(1, key(i))), rows(2, at(1, key(i)))) }},
		{"other column", func(i int) Footprint {
			return Footprint{
				Reads:  []Access{rows(1, at(2, key(i))), rows(2, at(2, key(i)))},
				Writes: []Access{rows(1, at(1, key(i)), at(2, key(i))), rows(2, at(1, key(i)), at(2, key(i)))},
			}
		}},
		{"one tenant", func(i int) Footprint {
			return update(rows(1, at(1, key(0)), at(2, key(i))), rows(2, at(1, key(0)), at(2, key(i))))
		}},
		{"hot", func(int) Footprint { return update(rows(1, at(1, key(0))), rows(2, at(1, key(0)))) }},
	} {
		for _, remembered := range []int{100, 100_000} {
			b.Run(fmt.Sprintf("%s/%d", load.name, remembered), func(b *testing.B) {
				c := NewCertifier(1 << 30)
				old := c.Begin("old")
				for i := range remembered {
					txn := c.Begin("")
					c.Certify(txn, load.footprint(i))
					c.Committed(txn)
				}
				fresh := make([]Footprint, 1024)
				for i := range fresh {
					fresh[i] = load.footprint(remembered + i)
				}
				b.ReportAllocs()
				for i := 0; b.Loop(); i++ {
					txn := c.Begin("")
					if load.name != "hot" {
						txn.snapshot.from = old.snapshot.from
					}
					c.SnapshotTaken(txn)
					if c.Certify(txn, fresh[i%len(fresh)]) != nil {
						b.Fatal("refused")
					}
					c.Aborted(txn) // to keep the number remembered the same
				}
				if got := c.Stats().Remembered; got != remembered {
					b.Fatalf("%d remembered", got)
				}
			})
		}
	}
}

func BenchmarkAutocommitRead(b *testing.B) {
	c := NewCertifier(0)
	f := Footprint{Reads: []Access{rows(1, at(1, key(1)))}}
	b.ReportAllocs()
	for b.Loop() {
		writer := c.Begin("") // makes the read worth remembering
		txn := c.Begin("")
		c.SnapshotTaken(txn)
		c.Certify(txn, f)
		c.Committed(txn)
		c.Aborted(writer)
	}
}

func BenchmarkLargeAgainstLarge(b *testing.B) {
	const n = 100_000
	boxes := func(offset int) Access {
		a := Access{Table: 1}
		for i := range n {
			a.Region = append(a.Region, Box{at(1, key(2*i+offset)), at(2, key(i))})
		}
		return a
	}
	for name, pair := range map[string][2]Access{
		"points": {rows(1, points(n, 2, 0)), rows(1, points(n, 2, 1))},
		"boxes":  {boxes(0), boxes(1)},
	} {
		b.Run("overlap/"+name, func(b *testing.B) {
			for b.Loop() {
				if pair[0].Overlaps(pair[1]) {
					b.Fatal("they overlap")
				}
			}
		})
		b.Run("certify/"+name, func(b *testing.B) {
			for b.Loop() {
				c := NewCertifier(1 << 30)
				first, second := c.Begin(""), c.Begin("")
				c.Certify(first, update(pair[0]))
				c.Certify(second, update(pair[1]))
			}
		})
	}
}

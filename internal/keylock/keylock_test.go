package keylock

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/unskew/unskew/conflict"
)

func exclude(a, b Set) bool {
	return slices.ContainsFunc(a, func(x Lock) bool {
		return slices.ContainsFunc(b, func(y Lock) bool { return x>>1 == y>>1 && (x|y)&1 == 1 })
	})
}

func randomTable(rng *rand.Rand) *Table {
	t := &Table{node: tableNode(16384)}
	for range rng.IntN(4) {
		c := chain{unique: rng.IntN(2) == 0, readable: rng.IntN(6) > 0}
		for _, i := range rng.Perm(3)[:1+rng.IntN(3)] {
			c.links, c.columns = append(c.links, link{conflict.Column(i + 1), int32(i + 1)}), c.columns|conflict.Column(i+1).Set()
		}
		t.chains = append(t.chains, c)
	}
	return t
}

func randomColumns(rng *rand.Rand) conflict.Columns {
	return conflict.Columns(rng.IntN(512) & rng.IntN(512))
}

// randomRead also depends on the columns that pick its rows, and on their existence.
func randomRead(rng *rand.Rand) conflict.Access {
	a := randomAccess(rng)
	if a.Columns != 0 {
		a.Columns |= conflict.Existence
	}
	return a
}

func randomAccess(rng *rand.Rand) (a conflict.Access) {
	for range rng.IntN(3) {
		var box conflict.Box
		for column := range conflict.Column(3) {
			spans := []conflict.Span{conflict.Point("\x01a"), conflict.Point("\x01b"), {Lo: "\x01c", Hi: "\x01d"}}
			if from := rng.IntN(4); from < len(spans) {
				box = append(box, conflict.Bound{Column: column + 1, Spans: spans[from:min(from+1+rng.IntN(4)/3, len(spans))]})
			}
		}
		a.Region = append(a.Region, box)
	}
	a.Table, a.Columns = 16384, randomColumns(rng)
	return a
}

func TestAReadAndAWriteThatMeetExcludeEachOther(t *testing.T) {
	rng, met, apart := rand.New(rand.NewPCG(1, 2)), 0, 0
	for i := range 20_000 {
		table, read, other, write := randomTable(rng), randomRead(rng), randomRead(rng), randomAccess(rng)
		reads, _ := table.AppendRead(nil, read, Intent{randomColumns(rng) * conflict.Columns(rng.IntN(2)), rng.IntN(3) > 0}, rng.IntN(8))
		reads, writes := reads.Normal(), table.AppendWrite(nil, write, rng.IntN(3) > 0, rng.IntN(8)).Normal()
		switch excluded := exclude(reads, writes); {
		case !table.Covers(reads, read), !exclude(reads, WriteAll), !exclude(Set{ReadAll}, writes):
			t.Fatalf("case %d: the locks do not cover the read, or miss the database's", i)
		case !excluded && (read.Overlaps(write) || table.Covers(reads, other) && other.Overlaps(write)):
			t.Fatalf("case %d: %+v misses %+v in %+v", i, reads, write, table)
		case excluded:
			met++
		default:
			apart++
		}
	}
	if met < 100 || apart < 100 {
		t.Errorf("%d pairs met, and %d did not", met, apart)
	}
}

func point(values ...conflict.Value) conflict.Access {
	var box conflict.Box
	for i, v := range values {
		box = append(box, conflict.Bound{Column: conflict.Column(i + 1), Spans: []conflict.Span{conflict.Point(conflict.Least + v)}})
	}
	return conflict.Access{Table: 16384, Region: conflict.Region{box}}
}

var tenants = &Table{node: tableNode(16384), chains: []chain{{links: []link{{1, 1}, {2, 2}}, columns: 6, unique: true, readable: true}}}

func TestWritersShareATenantAndReadersARow(t *testing.T) {
	row, _ := tenants.AppendRead(nil, point("t", "a"), Intent{}, 8)
	if exclude(tenants.AppendWrite(nil, point("t", "a"), true, 8), tenants.AppendWrite(nil, point("t", "b"), true, 8)) || exclude(row, row) {
		t.Error("they exclude each other")
	}
}

func TestAWriteOfOneColumnPassesAReadOfAnother(t *testing.T) {
	read, write := point("t", "a"), point("t", "a")
	read.Columns, write.Columns = conflict.Existence|conflict.Column(1).Set()|conflict.Column(3).Set(), conflict.Column(4).Set()
	locks, _ := tenants.AppendRead(nil, read, Intent{Writes: conflict.Column(3).Set(), ByColumn: true}, 8)
	if exclude(locks, tenants.AppendWrite(nil, write, true, 8)) {
		t.Error("they exclude each other")
	}
}

func TestDefinitionsHaveManyReadersAndOneWriter(t *testing.T) {
	read, _ := Definitions.AppendRead(nil, conflict.Access{}, Intent{}, 8)
	if exclude(read, read) || !exclude(read, Definitions.AppendWrite(nil, conflict.Access{}, true, 8)) {
		t.Errorf("a read takes %v", read)
	}
}

func TestTheNumbersNeverChange(t *testing.T) {
	if got, want := tenants.AppendWrite(nil, point("t", "a"), true, 8).Normal(), (Set{0x9459dad7, 0x95ab2a51, 0xaa20558c, 0xc2e3f9e4, 0xe2c3c732}); !slices.Equal(got, want) {
		t.Errorf("got %#v, want %v", got, want)
	}
}

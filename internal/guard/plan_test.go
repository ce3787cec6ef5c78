package guard

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

func guardRows(array stmt.Datum) (ids []int32) {
	for b := array.Bytes[20:]; len(b) > 0; b = b[8:] {
		ids = append(ids, int32(binary.BigEndian.Uint32(b[4:])))
	}
	return ids
}

// world draws accesses and layouts over few enough values that they often meet.
type world struct {
	*rand.Rand
	tables  []conflict.TableID
	columns []conflict.Column
}

func (w world) value() conflict.Value {
	if w.IntN(10) == 0 {
		return conflict.Null
	}
	return conflict.Least + conflict.Value(rune('a'+w.IntN(4)))
}

func (w world) spans() (spans []conflict.Span) {
	switch w.IntN(40) {
	case 0, 1, 2:
		return []conflict.Span{{Lo: w.value(), Hi: conflict.Beyond, LoOpen: w.IntN(2) == 0}}
	case 3: // about as many as can be listed
		for i := range maxTuples - 4 + w.IntN(8) {
			spans = append(spans, conflict.Point(conflict.Least+conflict.Value(rune(i))))
		}
	}
	for range 1 + w.IntN(2) {
		spans = append(spans, conflict.Point(w.value()))
	}
	return conflict.NormalizeSpans(spans)
}

func (w world) someColumns(percent int) []conflict.Column {
	return slices.DeleteFunc(slices.Clone(w.columns), func(conflict.Column) bool { return w.IntN(100) >= percent })
}

func (w world) access(writes bool) conflict.Access {
	if w.IntN(100) == 0 {
		return conflict.Access{}
	}
	a := conflict.Access{Table: w.tables[w.IntN(len(w.tables))]}
	if w.IntN(8) > 0 {
		if a.Columns = setOf(w.someColumns(30)); writes && w.IntN(2) == 0 {
			a.Columns &^= conflict.Existence
		}
	}
	for range w.IntN(3) {
		var box conflict.Box
		for _, column := range w.someColumns(70) {
			box = append(box, conflict.Bound{Column: column, Spans: w.spans()})
		}
		a.Region = append(a.Region, box)
	}
	return a
}

func (w world) accesses(writes bool) []conflict.Access {
	n := 1 + w.IntN(2)
	if w.IntN(100) == 0 {
		n = 60 // enough to turn to wider guards
	}
	list := make([]conflict.Access, n)
	for i := range list {
		list[i] = w.access(writes)
	}
	return list
}

func (w world) layout() *Layout {
	var keys []Key
	for range w.IntN(3 * maxKeys) {
		key := Key{ID: 1 + w.Int32N(1000), Table: w.tables[w.IntN(len(w.tables))], Columns: w.someColumns(35), Unique: w.IntN(2) == 0}
		if key.Watched = int64(setOf(key.Columns) | setOf(w.someColumns(60))); w.IntN(3) == 0 {
			key.Watched = -1
		}
		if !slices.ContainsFunc(keys, key.sameAs) {
			keys = append(keys, key)
		}
	}
	return newLayout(1, keys)
}

func TestReadersLocksMeetTheUpdatesOfEveryOverlappingWrite(t *testing.T) {
	s := newSession(t)
	s.exec(`CREATE TABLE t (a int, b int, c int, d int, PRIMARY KEY (a, b)); CREATE INDEX ON t (c, d);
		CREATE TABLE u (a int UNIQUE, b int, c int, d int); CREATE INDEX ON u (b)`)
	cat, scope := s.catalog()
	// Column 64 shares its member of a set with column 1.
	w := world{rand.New(rand.NewPCG(1, 2)), nil, []conflict.Column{1, 2, 3, 4, 64}}
	for _, name := range []string{"t", "u"} {
		w.tables = append(w.tables, cat.Relation(scope, "public", name).Table)
	}

	var overlapping, narrow, apart int
	for round := range 1500 {
		layout, reads, writes := w.layout(), w.accesses(false), w.accesses(true)
		// With no scope it may lock no row, so that guards must cover all that it read.
		reader, work := Planner{Layout: layout, Catalog: cat, Slot: w.IntN(1000)}, Work{Reads: reads}
		if w.IntN(4) == 0 {
			reader.Scope, work = scope, Work{Probes: reads}
		}
		if w.IntN(10) == 0 {
			reader.Catalog = nil
		}
		writer := Planner{Layout: layout, Slot: w.IntN(1000)}
		reading, writing := reader.Plan(work), writer.Plan(Work{Writes: writes})
		locked, updated := guardRows(reading.Locks[0].Args[0]), guardRows(writing.Update.Args[0])
		if writing.Renews {
			// A write to every table meets the stripe that the reader updates as a writer.
			locked = guardRows(reading.Update.Args[0])
		}
		for _, ids := range [][]int32{locked, updated} {
			// The server's count would fall short.
			if !slices.IsSorted(ids) || len(slices.Compact(slices.Clone(ids))) != len(ids) || ids[0] < 0 || ids[len(ids)-1] >= rowCount {
				t.Fatalf("round %d names a guard row twice, or one that does not exist: %v", round, ids)
			}
		}
		meets := slices.ContainsFunc(updated, func(id int32) bool { _, found := slices.BinarySearch(locked, id); return found })
		switch overlaps := slices.ContainsFunc(reads, func(r conflict.Access) bool { return slices.ContainsFunc(writes, r.Overlaps) }); {
		case overlaps && !meets:
			t.Fatalf("round %d: no guard in common\nkeys %v\nreads %#v\nwrites %#v", round, layout.keys, reads, writes)
		case overlaps:
			if overlapping++; locked[0] >= wideZone.first {
				narrow++
			}
		case !meets:
			apart++
		}
	}
	if narrow < 50 || apart < 50 {
		t.Fatalf("too little was tried: %d overlapping, %d of them under guards for single values, and %d apart", overlapping, narrow, apart)
	}
}

func TestChangeSparesALockOnlyIfItHoldsEveryKey(t *testing.T) {
	s := newSession(t)
	s.exec("CREATE TABLE t (id int UNIQUE, v int)")
	cat, scope := s.catalog()
	rows := func(ids ...conflict.Value) conflict.Access {
		bound := conflict.Bound{Column: 1}
		for _, id := range ids {
			bound.Spans = append(bound.Spans, conflict.Point(id))
		}
		return conflict.Access{Table: cat.Relation(scope, "public", "t").Table, Region: conflict.Region{{bound}}}
	}
	const one, two = "\x01\x80\x00\x00\x00\x00\x00\x00\x01", "\x01\x80\x00\x00\x00\x00\x00\x00\x02"
	for _, c := range []struct {
		name   string
		change Change
		locked int
	}{
		{"every key", Change{Access: rows(one, two), Rows: 2}, 0},
		{"one key", Change{Access: rows(one), Rows: 1}, 1},
		{"either key", Change{Access: rows(one, two), Rows: 1}, 2},
		{"rows that may be null", Change{Access: rows(conflict.Null, one), Rows: 2}, 2},
		{"after a write to another column", Change{Access: rows(one, two), Rows: 2, Earlier: conflict.Column(2).Set()}, 0},
		{"after a write to the key", Change{Access: rows(one, two), Rows: 2, Earlier: conflict.Column(1).Set()}, 2},
	} {
		p := Planner{Layout: newLayout(1, nil), Catalog: cat, Scope: scope}
		commit := p.Plan(Work{Reads: []conflict.Access{rows(one, two)}, Changes: []Change{c.change}})
		locksRows := slices.ContainsFunc(commit.Locks, func(s Lock) bool { return strings.Contains(s.SQL, `"public"."t"`) })
		if commit.Upgraded != c.locked || locksRows != (c.locked > 0) {
			t.Errorf("%s: %d keys are locked by %d statements, want %d keys", c.name, commit.Upgraded, len(commit.Locks), c.locked)
		}
	}
}

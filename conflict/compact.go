package conflict

import (
	"encoding/binary"
	"slices"
)

// limits is the size past which a list of accesses is widened.
type limits struct {
	// accesses is how many may stay apart by statement or by columns. Past
	// tables, they become one access to every table.
	accesses, tables int
	boxes, spans     int
	// hulls lets neighbouring spans be joined across their gaps, where otherwise
	// their column is unbounded. That is sound for overlap, which compares
	// bytes, but the result may not be a range in the server's order.
	hulls bool
}

var generous = limits{accesses: 1 << 10, tables: 1 << 14, boxes: 1 << 12, spans: 1 << 17}

func (f Footprint) lists() [3][]Access { return [...][]Access{f.Reads, f.Writes, f.Probes} }

// Compact drops duplicates and merges the accesses of each statement. It widens
// a list only if it would still hold more than 1,024 accesses, 4,096 boxes or
// 131,072 spans, so a transaction of any length stays bounded. Reads, Writes and
// Probes stay apart, and no slice that f held is changed.
func (f *Footprint) Compact() { *f = f.within(generous) }

func (f Footprint) within(l limits) Footprint {
	return Footprint{Reads: l.apply(f.Reads), Writes: l.apply(f.Writes), Probes: l.apply(f.Probes)}
}

// isLarge reports whether f is worth compacting before it is checked.
func (f Footprint) isLarge() bool {
	n := 0
	for _, accesses := range f.lists() {
		for i := range accesses {
			n += max(1, len(accesses[i].Region))
		}
	}
	return n > 256
}

// shrink widens f until a record of it fits the budget, or is as wide as can be.
func shrink(f Footprint, budget int) Footprint {
	for spans := budget / 128; spans > 0; spans /= 2 {
		f = f.within(limits{accesses: 4 + spans/16, tables: generous.tables, boxes: 2 + spans/8, spans: spans, hulls: true})
		if recordSize("", f) <= budget {
			return f
		}
	}
	if f = f.within(limits{tables: generous.tables}); recordSize("", f) <= budget {
		return f
	}
	return f.within(limits{})
}

// bundle is accesses on their way to becoming one.
type bundle struct {
	Access // without a region
	whole  bool
	// shapes holds the boxes, grouped by the columns that they bound.
	shapes [][]Box
}

// apply returns accesses within l that cover the given ones, in new slices.
func (l limits) apply(accesses []Access) []Access {
	if len(accesses) == 0 {
		return nil
	}
	bundles := l.bundle(accesses)
	shapes, boxes := 0, 0
	for _, b := range bundles {
		for i := range b.shapes {
			b.shapes[i] = mergeBoxes(b.shapes[i])
			shapes++
			boxes += len(b.shapes[i])
		}
	}
	out := make([]Access, len(bundles))
	for i, b := range bundles {
		out[i] = b.Access
		if l.spans == 0 || shapes > l.boxes && len(b.shapes) > 1 {
			continue
		}
		if boxes > l.boxes {
			// Going down to half leaves room to grow before the next widening.
			for j, shape := range b.shapes {
				b.shapes[j] = fuseBoxes(shape, share(len(shape), boxes, l.boxes/2))
			}
		}
		out[i].Region = slices.Concat(b.shapes...)
	}
	l.limitSpans(out)
	return out
}

// share is part's proportion of limit, and at least 1.
func share(part, total, limit int) int {
	return max(1, int(int64(part)*int64(limit)/int64(total)))
}

// bundle groups accesses by as much of table, columns and statement as l allows.
func (l limits) bundle(accesses []Access) []bundle {
	type key struct {
		table     TableID
		columns   Columns
		statement string
		locked    Columns
	}
	levels := [...]struct {
		limit int
		key   func(*Access) key
	}{
		{l.accesses, func(a *Access) key { return key{a.Table, a.Columns.explicit(), a.Statement, a.Locked} }},
		{l.accesses, func(a *Access) key { return key{table: a.Table, columns: a.Columns.explicit()} }},
		{l.tables, func(a *Access) key { return key{table: a.Table} }},
		{1, func(*Access) key { return key{} }},
	}
	place := make([]int, len(accesses))
	var bundles []bundle
	for _, level := range levels {
		places := map[key]int{}
		bundles = bundles[:0]
		for i := 0; i < len(accesses) && len(bundles) <= level.limit; i++ {
			k := level.key(&accesses[i])
			at, ok := places[k]
			if !ok {
				at, places[k] = len(bundles), len(bundles)
				bundles = append(bundles, bundle{Access: Access{Table: k.table, Columns: k.columns, Statement: k.statement, Locked: k.locked}})
			}
			place[i] = at
		}
		if len(bundles) <= level.limit {
			break
		}
	}
	for i := range accesses {
		bundles[place[i]].add(&accesses[i])
	}
	return bundles
}

func (b *bundle) add(a *Access) {
	b.Columns |= a.Columns.explicit()
	for _, box := range a.boxes() {
		if slices.ContainsFunc(box, Bound.isVacant) {
			box = slices.DeleteFunc(slices.Clone(box), Bound.isVacant)
		}
		// A statement bounds few sets of columns, so more are not worth telling apart.
		const maxShapes = 256
		if b.whole || len(box) == 0 || b.Table == AllTables || len(b.shapes) > maxShapes {
			b.whole, b.shapes = true, nil
			return
		}
		at := slices.IndexFunc(b.shapes, func(shape []Box) bool {
			return slices.EqualFunc(shape[0], box, func(x, y Bound) bool { return x.Column == y.Column })
		})
		if at < 0 {
			at, b.shapes = len(b.shapes), append(b.shapes, nil)
		}
		b.shapes[at] = append(b.shapes[at], box)
	}
}

// isVacant reports whether b has no spans, which counts as no bound.
func (b Bound) isVacant() bool { return len(b.Spans) == 0 }

// mergeBoxes joins boxes of one shape that differ in one column at most, which
// adds no row. The result shares no slice with its argument.
func mergeBoxes(boxes []Box) []Box {
	if len(boxes) == 1 || len(boxes[0]) == 1 {
		return []Box{fuse(boxes)}
	}
	// Each pass reads every box in full, so wide boxes get only so many.
	const maxPasses = 4
	var key []byte
	for free := min(len(boxes[0]), maxPasses) - 1; free >= 0; free-- {
		places := make(map[string]int, len(boxes))
		var alike [][]Box
		for i, box := range boxes {
			key = appendBoundsExcept(key[:0], box, free)
			if at, ok := places[string(key)]; ok {
				alike[at] = append(alike[at], box)
			} else {
				places[string(key)] = len(alike)
				alike = append(alike, boxes[i:i+1:i+1])
			}
		}
		boxes = make([]Box, len(alike))
		for i, set := range alike {
			if len(set) == 1 && free > 0 {
				boxes[i] = set[0]
			} else {
				boxes[i] = fuse(set)
			}
		}
	}
	return boxes
}

// appendBoundsExcept encodes all of box's bounds but one, without ambiguity.
func appendBoundsExcept(key []byte, box Box, except int) []byte {
	for i, b := range box {
		if i == except {
			continue
		}
		key = binary.AppendUvarint(key, uint64(len(b.Spans)))
		for _, s := range b.Spans {
			key = appendEnd(appendEnd(key, s.Lo, s.LoOpen), s.Hi, s.HiOpen)
		}
	}
	return key
}

func appendEnd(key []byte, v Value, isOpen bool) []byte {
	head := uint64(len(v)) << 1
	if isOpen {
		head |= 1
	}
	return append(binary.AppendUvarint(key, head), v...)
}

// fuse returns the least box that covers boxes of one shape.
func fuse(boxes []Box) Box {
	out := make(Box, len(boxes[0]))
	for i := range out {
		n := 0
		for _, box := range boxes {
			n += len(box[i].Spans)
		}
		spans := make([]Span, 0, n)
		for _, box := range boxes {
			spans = append(spans, box[i].Spans...)
		}
		if spans = normalizeInPlace(spans); len(spans) < n {
			spans = slices.Clone(spans)
		}
		out[i] = Bound{Column: boxes[0][i].Column, Spans: spans}
	}
	return out
}

// fuseBoxes covers boxes of one shape with at most n, each for some neighbours.
func fuseBoxes(boxes []Box, n int) []Box {
	if len(boxes) <= n {
		return boxes
	}
	slices.SortFunc(boxes, func(a, b Box) int {
		return slices.CompareFunc(a, b, func(x, y Bound) int { return slices.CompareFunc(x.Spans, y.Spans, compareStarts) })
	})
	out := make([]Box, 0, n)
	for run := range slices.Chunk(boxes, (len(boxes)+n-1)/n) {
		out = append(out, fuse(run))
	}
	return out
}

// limitSpans widens accesses in place, the longest bounds first.
func (l limits) limitSpans(accesses []Access) {
	var bounds []*Bound
	total := 0
	for _, a := range accesses {
		for _, box := range a.Region {
			for i := range box {
				bounds = append(bounds, &box[i])
				total += len(box[i].Spans)
			}
		}
	}
	if total <= l.spans {
		return
	}
	slices.SortStableFunc(bounds, func(a, b *Bound) int { return len(b.Spans) - len(a.Spans) })
	left := total
	for _, b := range bounds {
		if left <= l.spans/2 {
			break
		}
		left -= len(b.Spans)
		if l.hulls {
			b.Spans = joinSpans(b.Spans, share(len(b.Spans), total, l.spans/2))
		} else {
			b.Spans = nil
		}
		left += len(b.Spans)
	}
	for i := range accesses {
		a := &accesses[i]
		for j, box := range a.Region {
			if a.Region[j] = slices.DeleteFunc(box, Bound.isVacant); len(a.Region[j]) == 0 {
				a.Region = nil
				break
			}
		}
	}
}

// joinSpans covers sorted spans with at most n.
func joinSpans(spans []Span, n int) []Span {
	if len(spans) <= n {
		return spans
	}
	out := make([]Span, 0, n)
	for run := range slices.Chunk(spans, (len(spans)+n-1)/n) {
		out = append(out, hull(run))
	}
	return out
}

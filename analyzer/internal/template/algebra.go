package template

import (
	"bytes"
	"slices"
	"sort"

	"github.com/unskew/unskew/internal/pgvalue"
)

// span is a conflict.Span whose values lie in an evaluator's bytes.
type span struct {
	lo, hi         extent
	loOpen, hiOpen bool
	// place, on the first span of a list, is 1 + the list's position in the result.
	place int32
}

// compare orders two ends of spans. A nudge of 1 stands just above the value,
// and one of -1 just below.
func (e *evaluator) compare(a extent, aNudge int, b extent, bNudge int) int {
	if c := bytes.Compare(of(a, e.bytes), of(b, e.bytes)); c != 0 {
		return c
	}
	return aNudge - bNudge
}

func nudge(open bool) int {
	if open {
		return 1
	}
	return 0
}

func (e *evaluator) compareStarts(a, b span) int {
	return e.compare(a.lo, nudge(a.loOpen), b.lo, nudge(b.loOpen))
}

func (e *evaluator) compareEnds(a, b span) int {
	return e.compare(a.hi, -nudge(a.hiOpen), b.hi, -nudge(b.hiOpen))
}

// gap is positive if b starts after a ends.
func (e *evaluator) gap(a, b span) int {
	return e.compare(b.lo, nudge(b.loOpen), a.hi, -nudge(a.hiOpen))
}

func (e *evaluator) appendUnlessEmpty(s span) {
	if e.gap(s, s) <= 0 {
		e.spans = append(e.spans, s)
	}
}

// normalize sorts the spans from an index on, and joins those that overlap.
func (e *evaluator) normalize(from int) {
	spans := e.spans[from:]
	if len(spans) < 2 {
		return
	}
	slices.SortFunc(spans, e.compareStarts)
	last := 0
	for _, s := range spans[1:] {
		if e.gap(spans[last], s) > 0 {
			last++
			spans[last] = s
		} else if e.compareEnds(spans[last], s) < 0 {
			spans[last].hi, spans[last].hiOpen = s.hi, s.hiOpen
		}
	}
	e.spans = e.spans[:from+last+1]
}

// complement replaces the sorted points from an index on by the other non-null values.
func (e *evaluator) complement(from int) {
	points := e.spans[from:]
	e.spans = e.spans[:from]
	next := span{lo: least}
	for _, point := range points {
		next.hi, next.hiOpen = point.lo, true
		e.appendUnlessEmpty(next)
		next = span{lo: point.lo, loOpen: true}
	}
	next.hi = beyond
	e.spans = append(e.spans, next)
}

// common returns the values in both lists.
func (e *evaluator) common(x, y extent) extent {
	if x.len() > y.len() {
		x, y = y, x
	}
	from, long := len(e.spans), of(y, e.spans)
	for _, s := range of(x, e.spans) {
		long = long[sort.Search(len(long), func(i int) bool { return e.gap(long[i], s) <= 0 }):]
		for _, both := range long {
			if e.gap(s, both) > 0 {
				break
			}
			if e.compareStarts(both, s) < 0 {
				both.lo, both.loOpen = s.lo, s.loOpen
			}
			if e.compareEnds(both, s) > 0 {
				both.hi, both.hiOpen = s.hi, s.hiOpen
			}
			e.spans = append(e.spans, both)
		}
	}
	return since(from, e.spans)
}

// meet returns the box of the rows in both x and y, unless there are none.
func (e *evaluator) meet(x, y extent) (extent, bool) {
	switch {
	case x.len() == 0:
		return y, true
	case y.len() == 0 || e.exhausted():
		return x, true
	case x.to == y.from && e.bounds[x.to-1].column < e.bounds[y.from].column:
		return extent{x.from, y.to}, true
	}
	from, a, b := len(e.bounds), of(x, e.bounds), of(y, e.bounds)
	for len(a) > 0 && len(b) > 0 {
		if a[0].column > b[0].column {
			a, b = b, a
		}
		next := a[0]
		if next.column == b[0].column {
			// A row may have a token of each list, although they have none in common.
			if !pgvalue.IsTokenColumn(next.column) {
				next.spans = e.common(next.spans, b[0].spans)
			}
			if next.spans.len() == 0 {
				e.bounds = e.bounds[:from]
				return extent{}, false
			}
			b = b[1:]
		}
		e.bounds, a = append(e.bounds, next), a[1:]
	}
	e.bounds = append(append(e.bounds, a...), b...)
	return since(from, e.bounds), true
}

// intersect replaces the two regions on top of the stack by their common rows.
func (e *evaluator) intersect(base, middle int) {
	left, right := e.boxes[base:middle], e.boxes[middle:]
	if len(left)*len(right) > maxBoxes {
		if len(left) > len(right) {
			left, right = right, left
		}
		left[0] = e.cover(left)
		left = left[:1]
	}
	top := len(e.boxes)
	for _, x := range left {
		for _, y := range right {
			if box, ok := e.meet(x, y); ok {
				e.boxes = append(e.boxes, box)
			}
		}
	}
	e.boxes = append(e.boxes[:base], e.boxes[top:]...)
}

// unite makes one region of the boxes from base on.
func (e *evaluator) unite(base int) {
	boxes := e.boxes[base:]
	if len(boxes) < 2 {
		return
	}
	oneColumn := true
	for _, box := range boxes {
		if box.len() == 0 {
			e.boxes = append(e.boxes[:base], box)
			return
		}
		oneColumn = oneColumn && box.len() == 1 && e.bounds[box.from].column == e.bounds[boxes[0].from].column
	}
	if oneColumn || len(boxes) > maxBoxes {
		e.boxes = append(e.boxes[:base], e.cover(boxes))
	}
}

// cover returns one box that holds all of boxes. It forgets which values of
// different columns go together.
func (e *evaluator) cover(boxes []extent) extent {
	from := len(e.bounds)
columns:
	for _, candidate := range of(boxes[0], e.bounds) {
		first := len(e.spans)
		var previous extent
		for _, box := range boxes {
			bounds := of(box, e.bounds)
			i := sort.Search(len(bounds), func(i int) bool { return bounds[i].column >= candidate.column })
			if i == len(bounds) || bounds[i].column != candidate.column || e.exhausted() {
				e.spans = e.spans[:first]
				continue columns
			}
			if list := bounds[i].spans; list != previous {
				e.spans, previous = append(e.spans, of(list, e.spans)...), list
			}
		}
		e.normalize(first)
		e.bounds = append(e.bounds, bound{candidate.column, since(first, e.spans)})
	}
	return since(from, e.bounds)
}

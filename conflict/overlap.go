package conflict

import "slices"

// Overlaps reports whether a and b may share a column of some row.
func (a Access) Overlaps(b Access) bool {
	return (a.Table == b.Table || a.Table == AllTables || b.Table == AllTables) &&
		a.Columns.explicit()&b.Columns.explicit() != 0 &&
		(a.Table == AllTables || b.Table == AllTables || a.Region.meets(b.Region))
}

// explicit spells the zero value out.
func (c Columns) explicit() Columns {
	if c == 0 {
		return AllColumns
	}
	return c
}

// spans returns what b confines a column to, or nil if it leaves it free.
func (b Box) spans(c Column) []Span {
	for i := range b {
		if b[i].Column == c {
			return b[i].Spans
		}
	}
	return nil
}

// Points returns the values to which b confines a column, or nil if they cannot be listed.
func (b Box) Points(c Column) []Span {
	spans := b.spans(c)
	if len(spans) == 0 || slices.ContainsFunc(spans, func(s Span) bool { return !s.IsPoint() }) {
		return nil
	}
	return spans
}

// meets takes a bound without spans, which no caller should make, as no bound.
func (b Box) meets(o Box) bool {
	for _, bound := range b {
		other := o.spans(bound.Column)
		if len(other) > 0 && len(bound.Spans) > 0 && !spansMeet(bound.Spans, other) {
			return false
		}
	}
	return true
}

// fewBoxes is the size up to which trying every box beats sorting them.
const fewBoxes = 8

func (r Region) meets(o Region) bool {
	return len(r) == 0 || len(o) == 0 || boxesMeet(r, o)
}

// boxesMeet halves the problem at a median value for as long as that helps,
// so that two bulk statements, with a box for each row, are not quadratic.
func boxesMeet(a, b []Box) bool {
	if min(len(a), len(b)) > fewBoxes {
		for _, bound := range a[len(a)/2] {
			cut := median(a, b, bound.Column)
			aLow, aHigh := divide(a, bound.Column, cut)
			bLow, bHigh := divide(b, bound.Column, cut)
			if pairs(aLow, bLow)+pairs(aHigh, bHigh) <= 0.8*pairs(a, b) {
				return boxesMeet(aLow, bLow) || boxesMeet(aHigh, bHigh)
			}
		}
	}
	return slices.ContainsFunc(a, func(box Box) bool { return slices.ContainsFunc(b, box.meets) })
}

func pairs(a, b []Box) float64 { return float64(len(a)) * float64(len(b)) }

// median estimates, from a sample, where half the boxes start below in a column.
func median(a, b []Box, c Column) Value {
	const samples = 16
	starts := make([]Value, 0, 2*samples)
	for _, boxes := range [...][]Box{a, b} {
		for i := range samples {
			if spans := boxes[i*len(boxes)/samples].spans(c); len(spans) > 0 {
				starts = append(starts, spans[0].Lo)
			}
		}
	}
	if len(starts) == 0 {
		return Null
	}
	slices.Sort(starts)
	return starts[len(starts)/2]
}

// divide returns the boxes that reach below cut, and those that reach it or above.
func divide(boxes []Box, c Column, cut Value) (low, high []Box) {
	for _, box := range boxes {
		spans := box.spans(c)
		if len(spans) == 0 || spans[0].Lo < cut {
			low = append(low, box)
		}
		if len(spans) == 0 || spans[len(spans)-1].Hi >= cut {
			high = append(high, box)
		}
	}
	return low, high
}

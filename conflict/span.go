package conflict

import (
	"cmp"
	"slices"
	"sort"
	"strings"
)

// endsBefore reports whether all of s lies below all of o.
func (s Span) endsBefore(o Span) bool {
	c := strings.Compare(string(s.Hi), string(o.Lo))
	return c < 0 || c == 0 && (s.HiOpen || o.LoOpen)
}

func (s Span) isEmpty() bool { return s.endsBefore(s) }

// joins reports whether next, which starts no earlier than s, leaves no gap after it.
func (s Span) joins(next Span) bool {
	return next.Lo < s.Hi || next.Lo == s.Hi && (!s.HiOpen || !next.LoOpen)
}

func compareStarts(a, b Span) int {
	return cmp.Or(strings.Compare(string(a.Lo), string(b.Lo)), compareFlags(a.LoOpen, b.LoOpen))
}

func compareEnds(a, b Span) int {
	return cmp.Or(strings.Compare(string(a.Hi), string(b.Hi)), compareFlags(b.HiOpen, a.HiOpen))
}

func compareFlags(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

// NormalizeSpans returns the union of spans, sorted and disjoint. An empty
// result holds no value. It never changes its argument, but returns it if it
// is already in that form.
func NormalizeSpans(spans []Span) []Span {
	for i, s := range spans {
		if s.isEmpty() || i > 0 && spans[i-1].joins(s) {
			return normalizeInPlace(slices.Clone(spans))
		}
	}
	return spans
}

func normalizeInPlace(spans []Span) []Span {
	slices.SortFunc(spans, compareStarts)
	out := spans[:0]
	for _, s := range spans {
		last := len(out) - 1
		switch {
		case s.isEmpty():
		case last < 0 || !out[last].joins(s):
			out = append(out, s)
		case compareEnds(out[last], s) < 0:
			out[last].Hi, out[last].HiOpen = s.Hi, s.HiOpen
		}
	}
	return out
}

// IntersectSpans returns the values in both a and b. All three are sorted and
// disjoint. An empty result holds no value.
func IntersectSpans(a, b []Span) []Span {
	var out []Span
	for len(a) > 0 && len(b) > 0 {
		if compareEnds(a[0], b[0]) > 0 {
			a, b = b, a
		}
		s := a[0]
		if compareStarts(s, b[0]) < 0 {
			s.Lo, s.LoOpen = b[0].Lo, b[0].LoOpen
		}
		if !s.isEmpty() {
			out = append(out, s)
		}
		a = a[1:]
	}
	return out
}

// spansMeet reports whether two sorted, disjoint lists share a value. It
// searches the longer for each span of the shorter.
func spansMeet(a, b []Span) bool {
	if len(a) > len(b) {
		a, b = b, a
	}
	for _, s := range a {
		b = b[sort.Search(len(b), func(i int) bool { return !b[i].endsBefore(s) }):]
		if len(b) == 0 {
			return false
		}
		if !s.endsBefore(b[0]) {
			return true
		}
	}
	return false
}

// hull returns the least span that covers a sorted list, which is not empty.
func hull(spans []Span) Span {
	first, last := spans[0], spans[len(spans)-1]
	return Span{Lo: first.Lo, LoOpen: first.LoOpen, Hi: last.Hi, HiOpen: last.HiOpen}
}

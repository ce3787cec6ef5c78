package telemetry

import (
	"slices"
	"time"
)

// Bounds are the upper bounds of a Histogram's buckets.
var Bounds = [...]time.Duration{
	250 * time.Microsecond, time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond, 10 * time.Millisecond,
	25 * time.Millisecond, 50 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond, time.Second, 5 * time.Second,
}

// Histogram counts durations.
type Histogram struct {
	// Buckets are not cumulative. What is past the last bound is only in Count.
	Buckets [len(Bounds)]uint64
	Count   uint64
	Seconds float64
}

func (h *Histogram) observe(d time.Duration) {
	if i, _ := slices.BinarySearch(Bounds[:], d); i < len(Bounds) {
		h.Buckets[i]++
	}
	h.Count++
	h.Seconds += d.Seconds()
}

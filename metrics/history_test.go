package metrics

import (
	"testing"
	"time"
)

func TestHistoryIsBoundedHoweverOftenItIsAskedFor(t *testing.T) {
	var (
		h       history
		samples []sample
		now     time.Time
	)
	for range 2 * historySpan / (sampleGap / 3) {
		now = now.Add(sampleGap / 3)
		samples = h.with(sample{at: now})
	}
	if want := int(historySpan / sampleGap); len(samples) < want || len(samples) > want+1 {
		t.Errorf("%d samples are kept, want %d", len(samples), want)
	}
	if samples = h.with(sample{at: now.Add(time.Hour)}); len(samples) != 1 {
		t.Errorf("%d samples are left after an hour", len(samples))
	}
}

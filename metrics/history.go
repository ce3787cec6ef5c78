package metrics

import (
	"slices"
	"sync"
	"time"

	"github.com/unskew/unskew/internal/telemetry"
)

const (
	historySpan = 5 * time.Minute
	// sampleGap is a little under the second between a page's requests.
	sampleGap = 900 * time.Millisecond
)

// sample is a handle's running totals. The page draws their differences.
type sample struct {
	at             time.Time
	UnixMilli      int64                      `json:"at"`
	Commits        uint64                     `json:"commits"`
	Conflicts      map[telemetry.Cause]uint64 `json:"conflicts"`
	Retries        uint64                     `json:"retries"`
	Replays        uint64                     `json:"replays"`
	LatencySeconds float64                    `json:"latency_seconds"`
	QueueSeconds   float64                    `json:"queue_seconds"`
}

// isConflict leaves out what the application did, and unskew's own restarts.
func isConflict(cause telemetry.Cause) bool {
	return cause != telemetry.Error && cause != telemetry.Rollback && cause != telemetry.LateKey && cause != telemetry.Housekeeping
}

func newSample(at time.Time, snapshot telemetry.Snapshot) sample {
	s := sample{at: at, UnixMilli: at.UnixMilli(), Conflicts: map[telemetry.Cause]uint64{}, QueueSeconds: snapshot.QueueWaits.Seconds}
	for _, t := range snapshot.ByName {
		s.Commits += t.Commits
		s.Retries += t.Retries
		s.LatencySeconds += t.Latency.Seconds
		for cause, n := range t.Aborts {
			if isConflict(cause) {
				s.Conflicts[cause] += n
			}
		}
	}
	for _, n := range snapshot.Replays {
		s.Replays += n
	}
	return s
}

// history is filled by the page's own requests, so a handler that nobody looks at
// does no work and needs no closing.
type history struct {
	mu      sync.Mutex
	samples []sample // the oldest first, at least sampleGap apart
}

// with adds s if it is due, and returns a copy of the samples.
func (h *history) with(s sample) []sample {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.samples = slices.DeleteFunc(h.samples, func(old sample) bool { return s.at.Sub(old.at) > historySpan })
	if n := len(h.samples); n == 0 || s.at.Sub(h.samples[n-1].at) >= sampleGap {
		h.samples = append(h.samples, s)
	}
	return slices.Clone(h.samples)
}

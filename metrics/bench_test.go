package metrics

import (
	"strconv"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/unskew/unskew/internal/telemetry"
)

// BenchmarkCounting is what each transaction pays, whether or not anyone collects.
func BenchmarkCounting(b *testing.B) {
	var recorder telemetry.Recorder
	for b.Loop() {
		opened := time.Now()
		recorder.Ended(telemetry.Run{Name: "SELECT balance FROM savings WHERE customer = $1", Latency: time.Since(opened)})
	}
}

type recorded struct{ telemetry.Recorder }

func (r *recorded) Snapshot() telemetry.Snapshot { return telemetry.Snapshot{Counts: r.Counts()} }

// BenchmarkScrape has as many transaction names as are kept.
func BenchmarkScrape(b *testing.B) {
	source := new(recorded)
	for i := range telemetry.MaxLabels {
		source.Ended(telemetry.Run{Name: strconv.Itoa(i)})
		source.Ended(telemetry.Run{Name: strconv.Itoa(i), Cause: telemetry.ConcurrentWrite})
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{source})
	for b.Loop() {
		if _, err := registry.Gather(); err != nil {
			b.Fatal(err)
		}
	}
}

package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/internal/telemetry"
)

// NewCollector returns a collector of the handle's metrics. If the handle is nil or
// not unskew's, registering the collector fails with an error that says so.
//
// To put several handles in one registry, give each a label of its own with
// [prometheus.WrapRegistererWith].
func NewCollector[H Handle](handle H) prometheus.Collector {
	source, err := telemetry.SourceOf(handle)
	if err != nil {
		return refusal{err}
	}
	return collector{source}
}

// refusal carries an error to the registry.
type refusal struct{ err error }

func (r refusal) Describe(out chan<- *prometheus.Desc) { out <- prometheus.NewInvalidDesc(r.err) }

func (r refusal) Collect(out chan<- prometheus.Metric) {
	out <- prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(r.err), r.err)
}

var descriptions []*prometheus.Desc

func describe(name, help string, labels ...string) *prometheus.Desc {
	desc := prometheus.NewDesc(name, help, labels, nil)
	descriptions = append(descriptions, desc)
	return desc
}

var (
	commits = describe("unskew_commits_total",
		"Transactions and autocommit statements that committed.", "transaction")
	aborts = describe("unskew_aborts_total",
		"Runs that did not commit, including those that a replay hid from the caller.", "transaction", "cause")
	retries = describe("unskew_retries_total",
		"Runs of a retried closure after its first.", "transaction")
	duration = describe("unskew_transaction_duration_seconds",
		"Time from BEGIN to a successful COMMIT, with waits and replays.", "transaction")
	structures = describe("unskew_dangerous_structures_total",
		"Dangerous structures, counted once for each table on them.", "table")
	replays = describe("unskew_replays_total",
		"Runs that the driver repeated by itself.", "outcome")
	upgradedReads = describe("unskew_upgraded_reads_total",
		"Reads that were upgraded to row locks.")
	guardWrites = describe("unskew_guard_writes_total",
		"Guards updated by committed transactions in cluster mode.")
	locks = describe("unskew_locks_total",
		"Advisory locks that runs asked for in locking mode.")
	lockWaits = describe("unskew_lock_waits_total",
		"Advisory locks that were granted after a wait in locking mode.")
	unknownCommits = describe("unskew_unknown_commits_total",
		"Commits that got no answer, and may or may not have happened.")
	queueWaits = describe("unskew_queue_wait_seconds",
		"Time in the queue before the snapshot, of the runs that had to wait.")
	widened = describe("unskew_widened_statements_total",
		"Executions whose footprint was widened to every table.", "statement", "reason")
	cacheHits = describe("unskew_plan_cache_hits_total",
		"Statement plans that were found in the cache.")
	cacheMisses = describe("unskew_plan_cache_misses_total",
		"Statement plans that had to be made.")
	certifierMemory = describe("unskew_certifier_memory_bytes",
		"Estimate of the memory that the certifier's footprints hold.")
	certifierOpen = describe("unskew_certifier_open_transactions",
		"Transactions that the certifier has seen begin and not end.")
	certifierFootprints = describe("unskew_certifier_footprints",
		"Footprints that the certifier remembers.")
	certifierMerges = describe("unskew_certifier_merged_transactions_total",
		"Transactions whose footprints were merged to keep to the memory limit.")
	modeInForce = describe("unskew_mode",
		"1 for the mode in force, 0 for the others.", "mode")
	modeChanges = describe("unskew_mode_changes_total",
		"Changes of mode, by the new mode.", "mode")
)

// These label values are exported from the start, since rate() cannot see the
// step with which a series appears.
var (
	outcomes   = []telemetry.ReplayOutcome{telemetry.ReplayCommitted, telemetry.ReplayDiverged, telemetry.ReplayFailed}
	safeModes  = []driver.Mode{driver.ModeProcess, driver.ModeLocking, driver.ModeCluster, driver.ModeNative}
	knownModes = append([]driver.Mode{driver.ModeObserve, driver.ModeStandby}, safeModes...)
)

type collector struct{ source telemetry.Source }

func (collector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range descriptions {
		out <- desc
	}
}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	s, out := c.source.Snapshot(), sink(metrics)
	for name, t := range s.ByName {
		out.counter(commits, t.Commits, name)
		out.counter(retries, t.Retries, name)
		out.histogram(duration, t.Latency, name)
		for cause, n := range t.Aborts {
			out.counter(aborts, n, name, string(cause))
		}
	}
	for table, n := range s.Structures {
		out.counter(structures, n, table)
	}
	for _, outcome := range outcomes {
		out.counter(replays, s.Replays[outcome], string(outcome))
	}
	for w, n := range s.Widened {
		out.counter(widened, n, w.Statement, w.Reason)
	}
	out.counter(upgradedReads, s.UpgradedReads)
	out.counter(guardWrites, s.GuardWrites)
	out.counter(locks, s.Locks)
	out.counter(lockWaits, s.LockWaits)
	out.counter(unknownCommits, s.UnknownCommits)
	out.histogram(queueWaits, s.QueueWaits)
	out.counter(cacheHits, s.CacheHits)
	out.counter(cacheMisses, s.CacheMisses)
	out.gauge(certifierMemory, s.Certifier.Bytes)
	out.gauge(certifierOpen, s.Certifier.Open)
	out.gauge(certifierFootprints, s.Certifier.Remembered)
	out.counter(certifierMerges, s.Certifier.Merged)
	for _, mode := range knownModes {
		inForce := 0
		if string(mode) == s.Mode {
			inForce = 1
		}
		out.gauge(modeInForce, inForce, string(mode))
	}
	for _, mode := range safeModes {
		out.counter(modeChanges, s.ModeChanges[string(mode)], string(mode))
	}
}

// sink turns a bad metric into an error of the scrape, where the Must functions would panic.
type sink chan<- prometheus.Metric

func (out sink) send(desc *prometheus.Desc, metric prometheus.Metric, err error) {
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	out <- metric
}

func (out sink) counter(desc *prometheus.Desc, n uint64, labels ...string) {
	metric, err := prometheus.NewConstMetric(desc, prometheus.CounterValue, float64(n), labels...)
	out.send(desc, metric, err)
}

func (out sink) gauge(desc *prometheus.Desc, n int, labels ...string) {
	metric, err := prometheus.NewConstMetric(desc, prometheus.GaugeValue, float64(n), labels...)
	out.send(desc, metric, err)
}

func (out sink) histogram(desc *prometheus.Desc, h telemetry.Histogram, labels ...string) {
	buckets := make(map[float64]uint64, len(h.Buckets))
	var cumulative uint64
	for i, n := range h.Buckets {
		cumulative += n
		buckets[telemetry.Bounds[i].Seconds()] = cumulative
	}
	metric, err := prometheus.NewConstHistogram(desc, h.Count, h.Seconds, buckets, labels...)
	out.send(desc, metric, err)
}

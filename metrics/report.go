package metrics

import (
	"cmp"
	"slices"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/internal/telemetry"
)

// maxRows is the length of each table on the page.
const maxRows = 8

// report is what page/script.js draws. Its lists are never null.
type report struct {
	Mode           string           `json:"mode"`
	Samples        []sample         `json:"samples"`
	Rescued        uint64           `json:"rescued"`
	UnknownCommits uint64           `json:"unknown_commits"`
	CacheHits      uint64           `json:"cache_hits"`
	CacheMisses    uint64           `json:"cache_misses"`
	CertifierBytes int              `json:"certifier_bytes"`
	Structures     []structureRow   `json:"structures"`
	Hottest        []driver.Finding `json:"hottest"`
	Widest         []widenedRow     `json:"widest"`
	Transactions   []transactionRow `json:"transactions"`
}

type structureRow struct {
	UnixMilli int64                `json:"at"`
	Conflict  conflict.Explanation `json:"conflict"`
}

type widenedRow struct {
	Statement string `json:"statement"`
	Reason    string `json:"reason"`
	Count     uint64 `json:"count"`
}

type transactionRow struct {
	Name           string  `json:"name"`
	Commits        uint64  `json:"commits"`
	Conflicts      uint64  `json:"conflicts"`
	LatencySeconds float64 `json:"latency_seconds"`
}

func newReport(s telemetry.Snapshot, samples []sample) report {
	r := report{
		Mode: s.Mode, Samples: samples, Rescued: s.Replays[telemetry.ReplayCommitted], UnknownCommits: s.UnknownCommits,
		CacheHits: s.CacheHits, CacheMisses: s.CacheMisses, CertifierBytes: s.Certifier.Bytes,
		Structures: []structureRow{}, Hottest: []driver.Finding{}, Widest: widestOf(s), Transactions: busiestOf(s),
	}
	for _, event := range s.RecentStructures {
		r.Structures = append(r.Structures, structureRow{event.At.UnixMilli(), event.Explanation})
	}
	for _, finding := range top(s.Hottest) {
		r.Hottest = append(r.Hottest, driver.Finding{Conflict: finding.Explanation, Count: finding.Count})
	}
	return r
}

func top[T any](rows []T) []T { return rows[:min(len(rows), maxRows)] }

func widestOf(s telemetry.Snapshot) []widenedRow {
	rows := make([]widenedRow, 0, len(s.Widened))
	for w, n := range s.Widened {
		rows = append(rows, widenedRow{w.Statement, w.Reason, n})
	}
	slices.SortFunc(rows, func(a, b widenedRow) int {
		return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Statement, b.Statement), cmp.Compare(a.Reason, b.Reason))
	})
	return top(rows)
}

func busiestOf(s telemetry.Snapshot) []transactionRow {
	rows := make([]transactionRow, 0, len(s.ByName))
	for name, t := range s.ByName {
		row := transactionRow{Name: name, Commits: t.Commits, LatencySeconds: t.Latency.Seconds}
		for cause, n := range t.Aborts {
			if isConflict(cause) {
				row.Conflicts += n
			}
		}
		rows = append(rows, row)
	}
	slices.SortFunc(rows, func(a, b transactionRow) int {
		return cmp.Or(cmp.Compare(b.Commits+b.Conflicts, a.Commits+a.Conflicts), cmp.Compare(a.Name, b.Name))
	})
	return top(rows)
}

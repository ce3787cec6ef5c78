package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"time"
)

// entry is a contender's runs on one workload.
type entry struct {
	contender
	results []result
}

// standing is a contender's medians on one workload.
type standing struct {
	contender contender
	result
	// ratio is its throughput over the fastest baseline's, and usualRatio over that
	// of the one with the default policy. Both are 0 if no baseline ran.
	ratio, usualRatio float64
}

// table is the standings on one workload.
type table struct {
	workload  string
	standings []standing
}

func median[T cmp.Ordered](results []result, of func(result) T) T {
	values := make([]T, len(results))
	for i, r := range results {
		values[i] = of(r)
	}
	slices.Sort(values)
	return values[len(values)/2]
}

func newTable(workload string, entries []entry) table {
	t := table{workload: workload}
	var fastest, usual float64
	for _, e := range entries {
		s := standing{contender: e.contender, result: result{
			throughput: median(e.results, func(r result) float64 { return r.throughput }),
			retries:    median(e.results, func(r result) float64 { return r.retries }),
			rollbacks:  median(e.results, func(r result) float64 { return r.rollbacks }),
			p50:        median(e.results, func(r result) time.Duration { return r.p50 }),
			p99:        median(e.results, func(r result) time.Duration { return r.p99 }),
		}}
		for _, r := range e.results {
			s.broken += r.broken // a median could hide one
		}
		if t.standings = append(t.standings, s); e.Name == baseline {
			if fastest = max(fastest, s.throughput); e.hasDefaultPolicy() {
				usual = s.throughput
			}
		}
	}
	for i, s := range t.standings {
		if fastest > 0 {
			t.standings[i].ratio, t.standings[i].usualRatio = s.throughput/fastest, s.throughput/usual
		}
	}
	return t
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

func (c contender) label() string {
	if c.FirstDelay > 0 {
		return fmt.Sprintf("%s, %g-%g ms", c.Name, milliseconds(c.FirstDelay), milliseconds(c.MaxDelay))
	}
	return c.Name
}

func writeMarkdown(w io.Writer, tables []table) error {
	text := "| Workload | Contender | Commits/s | × best | × default | Retries | Rollbacks | p50 ms | p99 ms | Broken |\n|---|---|--:|--:|--:|--:|--:|--:|--:|--:|\n"
	for _, t := range tables {
		for _, s := range t.standings {
			ratio := "|"
			if s.ratio > 0 {
				ratio = fmt.Sprintf("%.2f | %.2f", s.ratio, s.usualRatio)
			}
			text += fmt.Sprintf("| %s | %s | %.0f | %s | %.2f | %.2f | %.1f | %.0f | %d |\n", t.workload, s.contender.label(),
				s.throughput, ratio, s.retries, s.rollbacks, milliseconds(s.p50), milliseconds(s.p99), s.broken)
		}
	}
	_, err := io.WriteString(w, text)
	return err
}

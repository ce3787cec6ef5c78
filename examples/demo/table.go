package main

import (
	"fmt"
	"strings"
)

// table lays the two outcomes of a scenario out side by side.
func (s scenario) table(driver string, left, right *outcome) string {
	var b strings.Builder
	row := func(label, left, right string) { fmt.Fprintf(&b, "  %-31s | %-26s | %s\n", label, left, right) }
	rule := func() { row(strings.Repeat("-", 31), strings.Repeat("-", 26), strings.Repeat("-", 26)) }

	fmt.Fprintf(&b, "%s\n%s\n\n", s.name, s.story)
	row("", "pgx, REPEATABLE READ", driver)
	rule()
	for i, st := range s.steps {
		row(st.who+": "+st.label, left.cells[i], right.cells[i])
	}
	row("run again by package retry", left.retries(), right.retries())
	rule()
	row("final data", left.state, right.state)
	row("same as one at a time?", left.verdict(), right.verdict())
	return b.String() + "\n"
}

func (o *outcome) retries() string {
	if len(o.retried) == 0 {
		return "-"
	}
	var parts []string
	for _, who := range o.retried {
		parts = append(parts, who+" reads "+o.answers[who][0]+", commits")
	}
	return strings.Join(parts, "; ")
}

func (o *outcome) verdict() string {
	if o.serialOrder == nil {
		return "NO: ANOMALY"
	}
	return "yes: " + strings.Join(o.serialOrder, ", then ")
}

package cases

import (
	"slices"
	"strings"

	"github.com/unskew/unskew/integration/internal/schedule"
)

// duel is two transactions, A and B, of two turns each and then COMMIT.
//
// B's first turn and A's second default to counting and adding marks. B then comes
// before A, so the two form a cycle exactly if a1 depends on what b2 writes.
type duel struct {
	name, schema, seed string
	a1, b1, a2, b2     []step

	aSession, bSession         []string
	restore, definitions       string
	since, anomalyUntil        int
	mayRefuse, unstable        []string
	altersTables, beyondNative bool
}

var (
	countMarks = turn("SELECT count(*) FROM public.marks")
	addMark    = turn("INSERT INTO public.marks VALUES (1)")
	// takeSnapshot is a turn that reads nothing.
	takeSnapshot = turn("SELECT 1")
)

// turn runs the statements with nothing in between.
func turn(statements ...string) []step {
	var all []step
	for i, sql := range statements {
		next := exec(sql)
		if strings.HasPrefix(sql, "SELECT") || strings.HasPrefix(sql, "FETCH") || strings.Contains(sql, " RETURNING ") {
			next = query(sql)
		}
		if i < len(statements)-1 {
			next = next.Glued()
		}
		all = append(all, next)
	}
	return all
}

func duels(all ...duel) []schedule.Case {
	const a, b = 0, 1
	var cases []schedule.Case
	for _, d := range all {
		if d.b1 == nil {
			d.b1 = countMarks
		}
		if d.a2 == nil {
			d.a2 = addMark
		}
		cases = append(cases, schedule.Case{
			Name: d.name, Schema: "CREATE TABLE marks (n int);" + d.schema, Seed: d.seed, Unstable: d.unstable,
			Txns: txns(
				schedule.Txn{Session: d.aSession, Steps: slices.Concat(d.a1, d.a2)},
				schedule.Txn{Session: d.bSession, Steps: slices.Concat(d.b1, d.b2)},
			),
			// In lockstep, and each ending between the other's turns.
			Essential: [][]int{{a, b, a, b, a, b}, {a, b, b, b, a, a}, {b, a, a, a, b, b}},
			Restore:   d.restore, Definitions: d.definitions,
			Since: d.since, AnomalyUntil: d.anomalyUntil, MayRefuse: d.mayRefuse,
			AltersTables: d.altersTables, BeyondNative: d.beyondNative,
		})
	}
	return cases
}

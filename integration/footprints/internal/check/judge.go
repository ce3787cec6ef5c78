package check

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/integration/footprints/internal/predict"
)

// trial is a script that has run once, with the footprint that the analyzer gave it.
type trial struct {
	*outcome
	script               []string
	tx                   *predict.Transaction
	footprint, attempted conflict.Footprint
}

// Check asks the questions about a script. It returns nil if the footprint holds.
func (s *Session) Check(ctx context.Context, script []string) (*Finding, error) {
	return s.judge(ctx, script, nil, &s.checker.Tally)
}

// judge tries the given changes, or draws its own if there are none.
func (s *Session) judge(ctx context.Context, script []string, changes []Change, tally *Tally) (f *Finding, err error) {
	tally.Scripts++
	defer func() {
		if errors.Is(err, errTooLarge) {
			tally.Unjudged++
			err = nil
		}
		if f != nil {
			f.Setup, f.Script = slices.Clone(s.setup), script
		}
	}()
	if err := s.survey(ctx); err != nil {
		return nil, err
	}
	t := &trial{script: script, tx: s.predictor.Begin()}
	if t.outcome, err = s.run(ctx, script, nil, t.tx); err != nil {
		return nil, err
	}
	t.footprint, t.attempted = t.tx.Whole(), t.tx.Attempted
	if distort := s.checker.Distort; distort != nil {
		distort(&t.footprint)
		distort(&t.attempted)
	}
	if f, err := s.brokenByAdditions(ctx, t); f != nil || err != nil {
		return f, err
	}
	if !t.commits() {
		tally.Unjudged++
		return nil, nil
	}
	if f := t.touchedOutside(s.checker.Distort == nil); f != nil {
		return f, nil
	}
	if f := t.wroteOutside(); f != nil {
		return f, nil
	}
	if slices.ContainsFunc(t.footprint.Reads, func(a conflict.Access) bool { return a.Table == conflict.AllTables }) {
		tally.Unbounded++
		return nil, nil
	}
	return s.readOutside(ctx, t, changes, tally)
}

// brokenByAdditions compares the script with itself as the application wrote it.
// Both forms must repeat their outcomes.
func (s *Session) brokenByAdditions(ctx context.Context, t *trial) (*Finding, error) {
	if !t.tx.Added {
		return nil, nil
	}
	var difference string
	for range 3 {
		plain, err := s.run(ctx, t.script, nil, nil)
		if err != nil {
			return nil, err
		}
		previous := difference
		if difference = plain.difference(t.outcome); difference == "" || previous != "" && previous != difference || strings.Contains(difference, timedOut) {
			return nil, nil
		}
		again, err := s.run(ctx, t.script, nil, s.predictor.Begin())
		if err != nil || t.difference(again) != "" {
			return nil, err
		}
	}
	return &Finding{Question: Broke, Evidence: difference}, nil
}

// touchedOutside goes by the server's counters of scans and of written rows.
func (t *trial) touchedOutside(excuseEmptyScans bool) *Finding {
	for _, table := range t.scanned {
		if !overlapsAny(conflict.Access{Table: table.id}, t.attempted.Reads, t.attempted.Probes, t.attempted.Writes) &&
			(!excuseEmptyScans || !t.tx.RestsOn(table.oid)) {
			return &Finding{Question: Touched, Evidence: "it scanned " + table.name}
		}
	}
	for _, r := range slices.Concat(t.removed, t.added) {
		if !overlapsAny(conflict.Access{Table: r.table.id}, t.attempted.Writes) {
			return &Finding{Question: Touched, Evidence: "it wrote " + r.table.name}
		}
	}
	return nil
}

// wroteOutside requires each row that came or went to be covered as an insert or a
// delete, or as one half of an update.
func (t *trial) wroteOutside() *Finding {
	for _, sides := range [][2][]row{{t.removed, t.added}, {t.added, t.removed}} {
		for _, r := range sides[0] {
			updatedTo := func(other row) bool { return other.table.id == r.table.id && t.warnsReaders(r, differences(r, other)) }
			if !t.warnsReaders(r, []conflict.Columns{conflict.Existence}) && !slices.ContainsFunc(sides[1], updatedTo) {
				return &Finding{Question: Wrote, Evidence: "the row " + r.String() + " in the effects " + t.effects()}
			}
		}
	}
	return nil
}

// warnsReaders reports whether the writes meet the readers of each changed column that
// would find r: with no filter, with a filter on any one value or token, and with one on all.
func (t *trial) warnsReaders(r row, changed []conflict.Columns) bool {
	meets := func(columns conflict.Columns, box conflict.Box) bool {
		for _, bound := range box {
			columns |= bound.Column.Set()
		}
		return overlapsAny(conflict.Access{Table: r.table.id, Columns: columns | conflict.Existence, Region: conflict.Region{box}}, t.footprint.Writes)
	}
	box := r.box()
	for _, columns := range changed {
		if !meets(columns, nil) || !meets(columns, box) {
			return false
		}
		for _, b := range box {
			for i := range b.Spans {
				if !meets(columns, conflict.Box{{Column: b.Column, Spans: b.Spans[i : i+1]}}) {
					return false
				}
			}
		}
	}
	return true
}

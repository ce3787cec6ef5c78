package check

import (
	"context"
	"slices"
	"strings"

	"github.com/unskew/unskew/conflict"
)

// Changes are tried in batches, since nearly all make no difference.
const (
	batchSize  = 16
	maxBatches = 4
)

// readOutside looks for changes outside the reads that alter the script's outcome.
func (s *Session) readOutside(ctx context.Context, t *trial, given []Change, tally *Tally) (*Finding, error) {
	changes, err := s.candidates(ctx, t, given)
	if err != nil {
		return nil, err
	}
	changes = slices.DeleteFunc(changes, func(c Change) bool {
		// The server itself stops a second writer of a row.
		return t.replaced[c.before] || slices.ContainsFunc(c.writes, func(w conflict.Access) bool {
			return overlapsAny(w, t.footprint.Reads, t.footprint.Probes)
		})
	})
	for batch := range slices.Chunk(changes[:min(len(changes), batchSize*maxBatches)], batchSize) {
		tally.Changes += len(batch)
		differs := func(changes []Change) (bool, error) {
			o, err := s.run(ctx, t.script, changes, nil)
			return err == nil && t.difference(o) != "", err
		}
		if found, err := differs(batch); err != nil {
			return nil, err
		} else if !found {
			continue
		}
		if unstable, err := differs(nil); err != nil || unstable {
			tally.Unjudged++
			return nil, err
		}
		if batch, err = minimize(batch, differs); err != nil {
			return nil, err
		}
		if f, err := s.confirm(ctx, t, batch); f != nil || err != nil {
			return f, err
		}
	}
	return nil, nil
}

func (s *Session) candidates(ctx context.Context, t *trial, given []Change) (changes []Change, _ error) {
	for _, c := range given {
		c, valid, err := s.try(ctx, c)
		if err != nil {
			return nil, err
		}
		if valid {
			changes = append(changes, c)
		}
	}
	if len(given) > 0 {
		return changes, nil
	}
	for _, table := range s.tables {
		if slices.Contains(t.scanned, table) || slices.Contains(t.written, table) {
			more, err := s.changesOf(ctx, table)
			if err != nil {
				return nil, err
			}
			changes = append(changes, more...)
		}
	}
	s.random.Shuffle(len(changes), func(i, j int) { changes[i], changes[j] = changes[j], changes[i] })
	if n := len(s.redefinitions); n > 0 {
		changes = slices.Insert(changes, 0, s.redefinitions[s.random.IntN(n)])
	}
	return changes, nil
}

// confirm rules out the other causes of a difference: chance, and the order of rows.
func (s *Session) confirm(ctx context.Context, t *trial, changes []Change) (*Finding, error) {
	var difference string
	for range 3 {
		control, err := s.run(ctx, t.script, undone(changes), nil)
		if err != nil || t.difference(control) != "" {
			return nil, err
		}
		changed, err := s.run(ctx, t.script, changes, nil)
		if err != nil {
			return nil, err
		}
		difference = t.difference(changed)
		if difference == "" || strings.Contains(difference, timedOut) || t.failsOnExcludedRow(changed, changes) {
			return nil, nil
		}
	}
	return &Finding{Case: Case{Changes: changes}, Question: Read, Evidence: difference}, nil
}

// failsOnExcludedRow recognises a query that raises a data error on a row which its own
// conditions exclude. Whether it does depends on the plan, so no footprint promises it.
func (t *trial) failsOnExcludedRow(changed *outcome, changes []Change) bool {
	isDataError := func(answer string) bool { return strings.HasPrefix(answer, failed+"22") }
	if len(t.attempted.Writes) > 0 || !slices.ContainsFunc(slices.Concat(t.answers, changed.answers), isDataError) {
		return false
	}
	return !slices.ContainsFunc(changes, func(c Change) bool {
		return c.table == nil || !overlapsAny(conflict.Access{Table: c.table.id}, t.footprint.Reads) ||
			overlapsAny(conflict.Access{Table: c.table.id, Region: c.writes[0].Region}, t.footprint.Reads)
	})
}

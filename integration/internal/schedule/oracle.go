package schedule

import (
	"context"
	"fmt"
	"slices"
)

// Serial puts back the data that a run began with, calls [Run.Repeat] on plain
// PostgreSQL, and returns that run with its state.
type Serial func(ctx context.Context, run Run, order []int) (Run, error)

// Explained tells whether some serial order that respects real time gives the run's answers
// and final state. The order holds all that committed, and any whose commit is unknown.
func (r Run) Explained(ctx context.Context, serial Serial) (bool, error) {
	committed := func(i int) bool { return r.Outcomes[i].Committed }
	var search func(order, rest []int) (bool, error)
	search = func(order, rest []int) (bool, error) {
		for n, next := range rest {
			precedes := func(i int) bool { return committed(i) && r.Outcomes[i].End < r.Outcomes[next].Start }
			if slices.ContainsFunc(rest, precedes) {
				continue
			}
			if ok, err := search(append(slices.Clip(order), next), slices.Concat(rest[:n], rest[n+1:])); ok || err != nil {
				return ok, err
			}
		}
		if slices.ContainsFunc(rest, committed) {
			return false, nil
		}
		again, err := serial(ctx, r, order)
		if err != nil {
			return false, err
		}
		differs := func(i int) bool { return !again.Outcomes[i].confirms(r.Outcomes[i]) }
		return again.State == r.State && !slices.ContainsFunc(order, differs), nil
	}
	candidates := r.indexes(func(o Outcome) bool { return o.Committed || o.Unknown })
	slices.SortFunc(candidates, func(a, b int) int { return r.Outcomes[a].End - r.Outcomes[b].End }) // the likeliest order
	return search(nil, candidates)
}

func (r Run) indexes(wanted func(Outcome) bool) (all []int) {
	for i, outcome := range r.Outcomes {
		if wanted(outcome) {
			all = append(all, i)
		}
	}
	return all
}

// confirms tells whether a serial run committed with the answers that were seen. These
// lack the last if it was lost.
func (o Outcome) confirms(seen Outcome) bool {
	same := func(a, b Reply) bool { return a.answer() == b.answer() }
	return o.Committed && slices.EqualFunc(o.Answers[:len(seen.Answers)], seen.Answers, same)
}

// runSerially is the stage's Serial. A case's interleavings share its few serial runs.
func (s *Stage) runSerially(ctx context.Context, played Run, order []int) (Run, error) {
	key := fmt.Sprint(order)
	for _, i := range order {
		key += fmt.Sprint(played.Outcomes[i].void)
	}
	if run, ok := s.serial[key]; ok {
		return run, nil
	}
	cast, err := s.plainCast(ctx)
	if err != nil {
		return Run{}, err
	}
	if err := s.reset(ctx, cast); err != nil {
		return Run{}, err
	}
	run := played.Repeat(ctx, cast.sessions(), order)
	for _, outcome := range run.Outcomes {
		// Anything but a constraint violation or a refusal is a mistake in the case's SQL.
		if f := outcome.Failure; f.Failed() && !f.violation() && !s.current.allowsRefusal(f) {
			return run, fmt.Errorf("the case is broken: serial %v", run)
		}
	}
	if run.State, err = s.state(ctx); err != nil {
		return run, err
	}
	s.serial[key] = run
	return run, nil
}

// findAnomaly says what no serial order explains about the run, or returns "".
func (s *Stage) findAnomaly(ctx context.Context, run Run) (string, error) {
	if ok, err := run.Explained(ctx, s.runSerially); err != nil || !ok {
		return "no serial order that respects real time gives these answers and this state", err
	}
	for i, outcome := range run.Outcomes {
		if outcome.Failure.Failed() && !outcome.Failure.conflict() && !s.current.allowsRefusal(outcome.Failure) {
			if ok, err := s.explainsFailure(ctx, run, i); err != nil || !ok {
				return fmt.Sprintf("no serial order gives %s the error %q", txnName(i), outcome.Failure.Error), err
			}
		}
	}
	return "", nil
}

// explainsFailure tries the failed transaction after any of the committed ones.
func (s *Stage) explainsFailure(ctx context.Context, run Run, failed int) (bool, error) {
	failure, committed := run.Outcomes[failed].Failure, run.indexes(func(o Outcome) bool { return o.Committed })
	for _, order := range permutations(committed) {
		for n := range len(order) + 1 {
			serial, err := s.runSerially(ctx, run, append(order[:n:n], failed))
			if err != nil {
				return false, err
			}
			if other := serial.Outcomes[failed].Failure; other.Failed() && other.Code == failure.Code {
				return true, nil
			}
		}
	}
	return false, nil
}

func permutations(items []int) [][]int {
	if len(items) == 0 {
		return [][]int{nil}
	}
	var all [][]int
	for i, first := range items {
		for _, rest := range permutations(slices.Concat(items[:i], items[i+1:])) {
			all = append(all, append([]int{first}, rest...))
		}
	}
	return all
}

// findNeedlessError says which error the case does not allow, or returns "". It
// keeps a client that refuses everything from passing as serializable.
func findNeedlessError(c Case, run Run) string {
	conflicts := 0
	for i, outcome := range run.Outcomes {
		if c.MustCommit && outcome.Failure.Failed() {
			return fmt.Sprintf("%s must commit, but got %q", txnName(i), outcome.Failure.Error)
		}
		if !outcome.Failure.conflict() {
			continue
		}
		conflicts++
		overlaps := func(other Outcome) bool {
			return other.Start != outcome.Start && other.Start < outcome.End && outcome.Start < other.End
		}
		if !slices.ContainsFunc(run.Outcomes, overlaps) {
			return fmt.Sprintf("%s ran alone, but got %q", txnName(i), outcome.Failure.Error)
		}
	}
	if conflicts == len(run.Outcomes) {
		return "every transaction lost"
	}
	return ""
}

package schedule

import (
	"context"
	"fmt"
	"slices"
)

// runSerially runs the transactions one at a time on plain PostgreSQL.
func (s *Stage) runSerially(ctx context.Context, order []int) (Run, error) {
	key := fmt.Sprint(order)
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
	run := Run{Order: order, Outcomes: make([]Outcome, len(s.current.Txns)), trace: new(trace)}
	for _, i := range order {
		a := newActor(i, s.current.Txns[i], cast.clients[i], run.trace)
		for !a.finished() {
			a.playTurn(ctx)
		}
		// Anything but a constraint violation or a refusal is a mistake in the case's SQL.
		if f := a.outcome.Failure; f.failed() && !f.violation() && !s.current.allowsRefusal(f) {
			return run, fmt.Errorf("the case is broken: serial %v", run)
		}
		run.Outcomes[i] = a.outcome
	}
	if run.State, err = s.state(ctx); err != nil {
		return run, err
	}
	s.serial[key] = run
	return run, nil
}

// findAnomaly says what no serial order explains about the run, or returns "".
func (s *Stage) findAnomaly(ctx context.Context, run Run) (string, error) {
	var committed []int
	for i, outcome := range run.Outcomes {
		if outcome.Committed {
			committed = append(committed, i)
		}
	}
	if ok, err := s.explainsCommits(ctx, run, committed); err != nil || !ok {
		return "no serial order that respects real time gives these answers and this state", err
	}
	for i, outcome := range run.Outcomes {
		if outcome.Failure.failed() && !outcome.Failure.conflict() && !s.current.allowsRefusal(outcome.Failure) {
			if ok, err := s.explainsFailure(ctx, i, outcome.Failure, committed); err != nil || !ok {
				return fmt.Sprintf("no serial order gives %s the error %q", txnName(i), outcome.Failure.Error), err
			}
		}
	}
	return "", nil
}

func (s *Stage) explainsCommits(ctx context.Context, run Run, committed []int) (bool, error) {
	for _, order := range permutations(committed) {
		if !respectsRealTime(run, order) {
			continue
		}
		serial, err := s.runSerially(ctx, order)
		if err != nil {
			return false, err
		}
		differs := func(i int) bool { return !sameAnswers(run.Outcomes[i], serial.Outcomes[i]) }
		if serial.State == run.State && !slices.ContainsFunc(order, differs) {
			return true, nil
		}
	}
	return false, nil
}

// explainsFailure tries the failed transaction after any of the committed ones.
func (s *Stage) explainsFailure(ctx context.Context, failed int, failure Reply, committed []int) (bool, error) {
	for _, order := range permutations(committed) {
		for n := range len(order) + 1 {
			serial, err := s.runSerially(ctx, append(order[:n:n], failed))
			if err != nil {
				return false, err
			}
			if other := serial.Outcomes[failed].Failure; other.failed() && other.Code == failure.Code {
				return true, nil
			}
		}
	}
	return false, nil
}

func sameAnswers(a, b Outcome) bool {
	return a.Committed == b.Committed &&
		slices.EqualFunc(a.Answers, b.Answers, func(x, y Reply) bool { return x.answer() == y.answer() })
}

func respectsRealTime(run Run, order []int) bool {
	for n, earlier := range order {
		for _, later := range order[n+1:] {
			if run.Outcomes[later].End < run.Outcomes[earlier].Start {
				return false
			}
		}
	}
	return true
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
		if c.MustCommit && outcome.Failure.failed() {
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

package schedule

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"
	"sync"
)

// Run is one interleaving as it really happened.
type Run struct {
	Order    []int
	Outcomes []Outcome
	// State is every table's rows afterwards. Whoever owns the tables fills it in.
	State string
	// Stalled tells that a statement outlasted the patience without waiting for a
	// lock, so that later turns may have overtaken it.
	Stalled bool

	txns  []Txn
	trace *trace
}

func (r Run) String() string {
	var order strings.Builder
	for _, i := range r.Order {
		order.WriteString(txnName(i))
	}
	return fmt.Sprintf("interleaving %s\n%s  final state: %s", &order, r.trace, r.State)
}

// Replies yields each reply as it came, with the index of its transaction.
func (r Run) Replies() iter.Seq2[int, Reply] {
	return func(yield func(int, Reply) bool) {
		for _, e := range r.trace.events {
			if !yield(e.txn, e.reply) {
				return
			}
		}
	}
}

// troupe is an actor for each transaction of a run.
type troupe struct {
	actors []*actor
	trace  *trace
}

func newTroupe(txns []Txn, sessions []Session) troupe {
	t := troupe{trace: new(trace)}
	for i, txn := range txns {
		t.actors = append(t.actors, &actor{index: i, txn: txn, session: sessions[i], trace: t.trace, turns: txn.turns()})
	}
	return t
}

func (t troupe) run(order []int) Run {
	run := Run{Order: order, trace: t.trace}
	for _, a := range t.actors {
		run.txns, run.Outcomes = append(run.txns, a.txn), append(run.Outcomes, a.outcome)
	}
	return run
}

// PlayInOrder gives out turns in order, each transaction on the session with its index.
// It waits for each turn to end, so the sessions must give up on locks, and have no queue.
func PlayInOrder(ctx context.Context, txns []Txn, sessions []Session, order []int) Run {
	t := newTroupe(txns, sessions)
	for _, i := range order {
		if !t.actors[i].finished() {
			t.actors[i].playTurn(ctx)
		}
	}
	return t.run(order)
}

// PlayAtOnce lets the transactions race.
func PlayAtOnce(ctx context.Context, txns []Txn, sessions []Session) Run {
	t := newTroupe(txns, sessions)
	var all sync.WaitGroup
	for _, a := range t.actors {
		all.Go(func() { a.playRest(ctx) })
	}
	all.Wait()
	return t.run(nil)
}

// Repeat plays some of the run's transactions again, one at a time.
func (r Run) Repeat(ctx context.Context, sessions []Session, order []int) Run {
	txns := slices.Clone(r.txns)
	for i, outcome := range r.Outcomes {
		txns[i].Steps = slices.Clone(txns[i].Steps)
		for _, step := range outcome.void {
			txns[i].Steps[step].skipped = true
		}
	}
	t := newTroupe(txns, sessions)
	for _, i := range order {
		t.actors[i].playRest(ctx)
	}
	return t.run(order)
}

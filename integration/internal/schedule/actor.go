package schedule

import (
	"context"
	"fmt"
	"strings"
	"sync"
)

// Outcome is what one transaction saw and how it ended.
type Outcome struct {
	Answers   []Reply // one for each step that it got past
	Committed bool
	// Unknown tells that the reply to its last request was lost, so it may have committed.
	Unknown bool
	Failure Reply // the error that ended it, if any
	// Start is the time before its first request, End the time after its last reply.
	Start, End int

	void []int // the steps that serial runs leave out
}

// trace is a run's clock and its record of requests, in the order of their replies.
type trace struct {
	mu     sync.Mutex
	now    int
	events []event
}

type event struct {
	txn         int
	sent, ended int
	request     Request
	reply       Reply
}

func (t *trace) tick() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.now++
	return t.now
}

func (t *trace) record(e event) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.now++
	e.ended = t.now
	t.events = append(t.events, e)
	return t.now
}

func (t *trace) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	var text strings.Builder
	for _, e := range t.events {
		fmt.Fprintf(&text, "  %2d-%-2d %s: %s", e.sent, e.ended, txnName(e.txn), e.request.Op)
		if e.request.SQL != "" {
			fmt.Fprintf(&text, " %s %v => %s", e.request.SQL, e.request.Args, e.reply.answer())
		}
		fmt.Fprintf(&text, " %s\n", e.reply.Error)
	}
	return text.String()
}

// actor plays one transaction on one session, a turn at a time.
type actor struct {
	index   int
	txn     Txn
	session Session
	trace   *trace
	turns   [][]Step // those still to play
	outcome Outcome
}

func (a *actor) finished() bool { return len(a.turns) == 0 }

func (a *actor) playTurn(ctx context.Context) {
	turn := a.turns[0]
	a.turns = a.turns[1:]
	for i, step := range turn {
		commits := a.finished() && i == len(turn)-1 && !a.txn.RollsBack
		if failure := a.playStep(ctx, step); failure.Failed() {
			a.outcome.Unknown = commits && failure.Lost
			a.abandon(ctx, step, failure)
			return
		}
		a.outcome.Committed = commits
	}
}

func (a *actor) playRest(ctx context.Context) {
	for !a.finished() {
		a.playTurn(ctx)
	}
}

// playStep returns the error that ends the transaction, if there is one.
func (a *actor) playStep(ctx context.Context, step Step) Reply {
	if step.SQL == "" {
		return a.send(ctx, Request{Op: step.Op, Options: a.txn.Options})
	}
	var answer, failure Reply
	if !step.skipped && (step.when == nil || a.outcome.Answers[step.when.step].first() == step.when.value) {
		if answer, failure = a.attempt(ctx, step); failure.Failed() {
			return failure
		}
	}
	if step.savepoint != caught && (answer.Contended() || answer.Lost) {
		answer, a.outcome.void = Reply{}, append(a.outcome.void, len(a.outcome.Answers))
	}
	if step.unordered {
		answer = answer.unordered()
	}
	a.outcome.Answers = append(a.outcome.Answers, answer)
	return Reply{}
}

// attempt sends a statement, in its savepoint if it has one. The transaction goes on
// unless failure is an error.
func (a *actor) attempt(ctx context.Context, step Step) (answer, failure Reply) {
	request, err := a.bind(step)
	if err != nil {
		return Reply{}, ErrorReply(err)
	}
	if step.savepoint == noSavepoint {
		answer = a.send(ctx, request)
		return answer, answer
	}
	if saved := a.exec(ctx, "SAVEPOINT attempt"); saved.Failed() {
		return Reply{}, saved
	}
	switch answer = a.send(ctx, request); {
	case step.savepoint == caught && (!answer.Failed() || answer.conflict() || answer.Code == ""):
		return answer, answer
	case step.savepoint == tried && !answer.Failed():
		return answer, a.exec(ctx, "RELEASE SAVEPOINT attempt")
	}
	return answer, a.exec(ctx, "ROLLBACK TO SAVEPOINT attempt")
}

func (a *actor) bind(step Step) (Request, error) {
	request := Request{Op: step.Op, SQL: step.SQL}
	for _, value := range step.Args {
		if earlier, ok := value.(Answer); ok {
			value = a.outcome.Answers[earlier].first()
		}
		arg, err := NewArg(value)
		if err != nil {
			return request, err
		}
		request.Args = append(request.Args, arg)
	}
	return request, nil
}

func (a *actor) abandon(ctx context.Context, at Step, failure Reply) {
	a.outcome.Failure, a.turns = failure, nil
	var ended Reply
	switch {
	case a.txn.Bare:
		ended = a.exec(ctx, "ROLLBACK")
	case at.SQL != "":
		ended = a.send(ctx, Request{Op: OpRollback})
	}
	if ended.Failed() {
		a.outcome.Failure = Reply{Error: fmt.Sprintf("rollback after %q: %s", failure.Error, ended.Error)}
	}
}

func (a *actor) exec(ctx context.Context, sql string) Reply {
	return a.send(ctx, Request{Op: OpExec, SQL: sql})
}

func (a *actor) send(ctx context.Context, request Request) Reply {
	sent := a.trace.tick()
	if a.outcome.Start == 0 {
		a.outcome.Start = sent
	}
	reply := a.session.Do(ctx, request)
	a.outcome.End = a.trace.record(event{txn: a.index, sent: sent, request: request, reply: reply})
	return reply
}

package txn

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

var (
	stateNames = strings.Fields("Idle Open Begun Active Certifying Committing Reading ReadCertified Evicted Failed Aborted Closed")
	eventNames = strings.Fields(`Start Setting Query Question RollbackTo RolledBackTo Commit CommitWithReads Deliver Certified
		Committed Refused Rollback NewSnapshot Evict Disconnect`)
	actionNames = strings.Fields(`WaitTurn AddBegin AddWaits AddSnapshot Certify SendCommit AddCommit CertifyReads CheckSchema
		SendRollback DeferRollback SendEviction RefuseEvicted EndCommitted EndAborted Settle Forget Rewind Retry Skip
		ForbidReplay WithdrawAnswers Report`)
	failures = map[string]Failure{
		"error":             {Local: true},
		"sameErrorInReplay": {Local: true, Replaying: true, Repeats: true},
		"newErrorInReplay":  {Local: true, Replaying: true},
		"conflict":          {Kind: Conflict, MayRerun: true},
		"lateKey":           {Kind: Restart, MayRerun: true, AtOnce: true},
		"statementLoses":    {Kind: Conflict, Local: true},
		"commitLoses":       {Kind: Conflict},
		"fatal":             {Kind: Fatal, MayRerun: true},
	}
)

// Each script has events, then what the last one must lead to: a state and its actions.
func TestScripts(t *testing.T) {
	for _, script := range []string{
		"Start Query -> Active WaitTurn AddBegin AddWaits AddSnapshot",
		"Start Setting -> Begun AddBegin",
		"Start Setting Question -> Active WaitTurn AddSnapshot",
		"Start Question -> Open",
		"Start Query Query -> Active",

		"Start Commit -> Idle EndCommitted Forget",
		"Start Setting Commit -> Committing SendCommit",
		"Start Query Commit -> Certifying Certify",
		"Start Query Commit Certified -> Committing SendCommit",
		"Start Query Commit Certified Committed -> Idle EndCommitted Forget",
		"Start Query Commit Committed -> illegal",
		"Start Query Commit Certified Disconnect -> Closed Settle Forget",
		"Start Query Commit Certified conflict -> illegal",
		"Start Query Commit Certified Refused conflict -> Open SendRollback EndAborted Retry",
		"Start Query Commit Certified Refused Disconnect -> Closed EndAborted Forget",
		"Start Query Commit commitLoses -> Aborted SendRollback EndAborted WithdrawAnswers Report",

		"Start Query CommitWithReads Committed -> illegal",
		"Start Query CommitWithReads Deliver -> Reading CertifyReads",
		"Start Query CommitWithReads Deliver Certified Deliver -> ReadCertified CheckSchema",
		"Start Query CommitWithReads Deliver Certified Committed -> Idle EndCommitted Forget",

		"error -> Idle Report",
		"Start Query error -> Failed Report",
		"Start Query error Commit -> illegal",
		"Start Query error conflict -> Failed Report",
		"Start Query error RollbackTo RolledBackTo Commit -> Certifying Certify",
		"Start Setting error RollbackTo -> illegal",
		"Start Query statementLoses -> Failed ForbidReplay Report",
		"Start Query fatal -> Aborted SendRollback EndAborted WithdrawAnswers Report",
		"Start Query fatal Rollback -> Idle SendRollback EndAborted Forget",

		"Start Query lateKey -> Open DeferRollback EndAborted Retry",
		"Start Query conflict Query sameErrorInReplay -> Failed Skip",
		"Start Query conflict Query newErrorInReplay -> Aborted SendRollback EndAborted WithdrawAnswers Report",
		"Start Query NewSnapshot -> Open DeferRollback EndAborted Rewind",
		"Start Query Evict Commit -> Evicted RefuseEvicted",
		"Start Query error Evict RollbackTo -> illegal",
	} {
		steps, want, _ := strings.Cut(script, " -> ")
		var (
			m       Machine
			actions []Action
			err     error
		)
		for step := range strings.FieldsSeq(steps) {
			if err != nil {
				t.Fatalf("%s: before %s: %v", script, step, err)
			}
			if f, ok := failures[step]; ok {
				actions, err = m.Fail(f)
			} else {
				actions, err = m.Step(Event(slices.Index(eventNames, step)))
			}
		}
		got := stateNames[m.State()]
		for _, a := range actions {
			got += " " + actionNames[a]
		}
		if err != nil {
			got = "illegal"
		}
		if got != want {
			t.Errorf("%s -> %s, want %s", steps, got, want)
		}
	}
}

// world plays the session, the mode and the server, and checks the package's promises.
// Any action may be refused, be cancelled or lose its answer.
type world struct {
	Machine
	random *rand.Rand
	trace  []string
	broken []string

	// Of the run.
	begun, snapshot, certified bool
	// rolledBack is set once the server cannot commit it, and answered once it has said that it did.
	rolledBack, answered  bool
	unanswered, onlyReads bool
	// abandoned is set once the caller has been told that the transaction is lost.
	abandoned bool
	reached   map[Action]bool
}

func (w *world) require(holds bool, promise string) {
	if !holds {
		w.broken = append(w.broken, promise)
	}
}

func (w *world) oneIn(n int) bool { return w.random.IntN(n) == 0 }

// on reports false if the event was illegal, or one of its actions failed.
func (w *world) on(e Event) bool {
	actions, err := w.Step(e)
	if err == nil {
		w.trace = append(w.trace, eventNames[e])
	}
	return err == nil && w.performAll(actions)
}

func (w *world) fail() {
	f := Failure{Kind(w.random.IntN(int(Fatal) + 1)), w.oneIn(2), w.oneIn(4), w.oneIn(2), w.oneIn(2), w.oneIn(4)}
	w.trace = append(w.trace, fmt.Sprintf("%+v", f))
	actions, err := w.Fail(f)
	w.require(err == nil, "a failure can be reported whenever the server has answered")
	w.performAll(actions)
}

func (w *world) performAll(actions []Action) bool {
	for _, a := range actions {
		if w.reached[a] = true; !w.perform(a) {
			return false
		}
	}
	return true
}

// mishap cancels or refuses an action now and then.
func (w *world) mishap(mayRefuse bool) bool {
	switch {
	case w.oneIn(25):
		w.on(Disconnect)
	case mayRefuse && w.oneIn(8):
		w.fail()
	default:
		return false
	}
	return true
}

func (w *world) perform(a Action) bool {
	switch a {
	case WaitTurn, CheckSchema:
		return !w.mishap(a == CheckSchema)
	case AddBegin:
		w.require(!w.begun && !w.unanswered && !w.abandoned, "a run begins once, and only after the last has ended")
		if w.mishap(true) {
			return false
		}
		w.begun, w.rolledBack = true, false
	case AddSnapshot:
		w.require(w.begun && !w.snapshot, "a run takes one snapshot")
		w.snapshot = true
		return !w.mishap(true)
	case Certify, CertifyReads:
		w.require(w.snapshot && !w.rolledBack && !w.certified, "only a live run is certified, once")
		if w.mishap(true) {
			return false
		}
		w.certified = true
		return w.on(Certified)
	case AddCommit:
		w.onlyReads, w.answered = true, true
		return !w.mishap(true)
	case SendCommit:
		return w.sendCommit()
	case SendRollback, SendEviction:
		w.rolledBack = true
		return !w.mishap(false)
	case DeferRollback:
		w.rolledBack = true
	case RefuseEvicted:
		w.fail()
		return false
	case EndCommitted, EndAborted, Settle:
		w.require(a != EndCommitted || !w.begun || w.answered && (w.certified || !w.snapshot), "a run ends as committed only if it was certified and answered")
		w.require((a == Settle) == w.unanswered, "a run is settled if and only if its COMMIT got no answer")
		w.require(a != EndAborted || !w.answered || w.onlyReads, "a writer that has committed does not end as aborted")
		w.begun, w.snapshot, w.certified, w.answered, w.onlyReads = false, false, false, false, false
	case Rewind, Retry:
		w.require(!w.begun && !w.unanswered, "a transaction runs again only after a rollback")
		return a == Rewind || !w.mishap(false)
	case WithdrawAnswers:
		w.abandoned = true
	case Forget:
		w.require(!w.begun, "no run outlives its transaction")
		w.abandoned = false
	}
	return true
}

func (w *world) sendCommit() bool {
	w.require(w.begun && !w.rolledBack && !w.abandoned && (w.certified || !w.snapshot), "COMMIT is sent only for a certified run")
	switch w.unanswered = true; {
	case w.oneIn(6):
		w.on(Disconnect)
		return false
	case w.oneIn(6):
		w.unanswered, w.rolledBack = false, true
		w.on(Refused)
		w.fail()
		return false
	}
	w.unanswered, w.answered = false, true
	return w.on(Committed)
}

func TestThePromisesHoldWhateverGoesWrong(t *testing.T) {
	// The session reports the other events only as the outcome of an action.
	free := []Event{Start, Setting, Query, Query, Question, RollbackTo, RolledBackTo, Commit, CommitWithReads, Deliver, Committed, Rollback, NewSnapshot, Evict}
	reached := map[Action]bool{}
	for seed := range uint64(20000) {
		w := &world{random: rand.New(rand.NewPCG(seed, 0)), reached: reached}
		for i := 0; i < 60 && w.State() != Closed; i++ {
			// Savepoints come after the snapshot.
			if e := free[w.random.IntN(len(free))]; !w.mishap(true) && (e != RolledBackTo || w.snapshot) {
				w.on(e)
			}
		}
		if w.State() != Closed {
			w.on(Disconnect)
		}
		if w.require(!w.begun, "every run ends"); w.broken != nil {
			t.Fatalf("seed %d breaks %q:\n%s", seed, w.broken, strings.Join(w.trace, "\n"))
		}
	}
	if len(reached) != len(actionNames) {
		t.Errorf("reached %d of %d actions", len(reached), len(actionNames))
	}
}

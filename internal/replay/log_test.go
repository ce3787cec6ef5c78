package replay

import (
	"testing"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

func TestWhenATransactionMayRunAgain(t *testing.T) {
	seen := func(c Command) Log {
		c.Ran, c.Plan = true, &analyzer.Plan{}
		return Log{Commands: []Command{c, {}}, Next: 1, Seen: 1, Enabled: true}
	}
	off := func(l Log) Log {
		l.Enabled = false
		return l
	}
	explicit := txn.Txn{Run: txn.Run{Explicit: true}}
	looped := txn.Txn{Looped: true, Run: explicit.Run}
	for name, c := range map[string]struct {
		log  Log
		tx   txn.Txn
		kind txn.Kind
		want bool
	}{
		"autocommit, even with replay off": {Log{}, txn.Txn{}, txn.Conflict, true},
		"a restart, even with replay off":  {Log{}, explicit, txn.Restart, true},
		"after a query":                    {seen(Command{}), explicit, txn.Conflict, true},
		"after a query, with replay off":   {off(seen(Command{})), explicit, txn.Restart, false},
		"a closure whose reads changed":    {seen(Command{}), looped, txn.Conflict, false},
		"a closure whose reads hold":       {seen(Command{}), looped, txn.Collision, true},
		"after a lock":                     {seen(Command{Traits: stmt.ExplicitLocks}), explicit, txn.Restart, false},
		"after dynamic SQL":                {seen(Command{Traits: stmt.UnknownEffects}), explicit, txn.Restart, false},
		"after a statement with no plan":   {seen(Command{Traits: stmt.UnknownEffects, Unplanned: true}), explicit, txn.Restart, true},
		"after part of an answer":          {Log{PartlySeen: true}, txn.Txn{}, txn.Restart, false},
		"after too many runs":              {Log{}, txn.Txn{Reruns: maxReruns}, txn.Restart, false},
	} {
		if got := c.log.MayRerun(&c.tx, c.kind); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestOnlyAnAnswerThatWasSeenMustRepeat(t *testing.T) {
	l := Log{Commands: make([]Command, 2), Seen: 1}
	seen, unseen := &l.Commands[0], &l.Commands[1]
	if !seen.Answered(1) || !unseen.Answered(2) {
		t.Fatal("a first answer was refused")
	}
	if l.DropUnseen(); !seen.Answered(1) || seen.Answered(3) || !unseen.Answered(4) {
		t.Errorf("the log is %+v", l)
	}
}

func TestALogPastItsLimitCannotRunAgain(t *testing.T) {
	l := Log{Commands: []Command{{Ran: true}}, Next: 1, Seen: 1}
	if l.Trim(true, 100, 1000) || l.Unrepeatable {
		t.Errorf("within the limit, the log is %+v", l)
	}
	if !l.Trim(true, 1000, 1000) || !l.Unrepeatable || len(l.Commands) > 0 {
		t.Errorf("past the limit, the log is %+v", l)
	}
}

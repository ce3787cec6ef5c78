package queue

import (
	"context"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/unskew/unskew/conflict"
)

const (
	accounts conflict.TableID = iota + 1
	wallets
)

func row(table conflict.TableID, id int) []conflict.Access {
	value := conflict.Point(conflict.Least + conflict.Value(strconv.Itoa(id)))
	return []conflict.Access{{Table: table, Columns: conflict.AllColumns, Region: conflict.Region{{{Column: 1, Spans: []conflict.Span{value}}}}}}
}

func reads(table conflict.TableID, id int) *conflict.Footprint {
	return &conflict.Footprint{Reads: row(table, id)}
}

func writes(table conflict.TableID, id int) *conflict.Footprint {
	return &conflict.Footprint{Writes: row(table, id)}
}

func always() bool { return true }

// scene runs in a bubble, where time passes only while everything waits.
type scene struct {
	*testing.T
	*Queue
}

func play(t *testing.T, hot []conflict.TableID, test func(scene)) {
	synctest.Test(t, func(t *testing.T) {
		s := scene{t, new(Queue)}
		for _, table := range hot {
			for range warmUp {
				s.lose("another shape", table)
			}
		}
		test(s)
	})
}

func (s scene) lose(name string, table conflict.TableID) {
	t := new(Ticket)
	s.Enter(t, Request{Name: Name{Given: name}, First: new(conflict.Footprint)})
	s.Lost(t, writes(table, 0), []Blame{{Table: table, By: []conflict.Column{1}, Contested: conflict.AllColumns}})
	s.Leave(t, Failed)
}

func (s scene) enter(name string, first *conflict.Footprint) *Ticket {
	t := new(Ticket)
	s.Enter(t, Request{Name: Name{Given: name}, First: first})
	return t
}

func (s scene) start(name string, first *conflict.Footprint) *Ticket {
	s.Helper()
	t := s.enter(name, first)
	s.wantIn(t)
	return t
}

func (s scene) wantIn(t *Ticket) {
	s.Helper()
	if !t.Ready() {
		s.Fatal("it has to wait")
	}
	t.Wait(s.Context())
}

func (s scene) wantWaiting(tickets ...*Ticket) {
	s.Helper()
	for _, t := range tickets {
		if t.Ready() {
			s.Fatal("it did not have to wait")
		}
	}
}

var both = []conflict.TableID{accounts, wallets}

func TestNothingWaitsUntilConflictsRecur(t *testing.T) {
	play(t, nil, func(s scene) {
		s.lose("pay", accounts)
		s.start("pay", writes(accounts, 1))
		s.start("pay", writes(accounts, 1))
	})
}

func TestRareConflictsLeaveTheQueueIdle(t *testing.T) {
	play(t, nil, func(s scene) {
		for range 10 {
			s.lose("pay", accounts)
			for range warmRuns {
				s.Leave(s.start("pay", nil), Committed)
			}
		}
		if s.Active() {
			t.Error("the queue is active")
		}
	})
}

func TestAKeyIsServedInOrderOfArrival(t *testing.T) {
	play(t, both, func(s scene) {
		first := s.start("pay", writes(accounts, 1))
		second, third := s.enter("pay", writes(accounts, 1)), s.enter("pay", writes(accounts, 1))
		s.start("pay", writes(accounts, 2))
		s.wantWaiting(second, third)
		s.Leave(first, Committed)
		s.wantIn(second)
		s.wantWaiting(third)
	})
}

func TestAClassCoolsWhenItsConflictsDoNotReturn(t *testing.T) {
	play(t, both, func(s scene) {
		time.Sleep(firstHotTime + time.Second)
		s.start("pay", writes(accounts, 1))
		s.start("pay", writes(accounts, 1))
		if s.Active(); s.Active() {
			t.Error("the queue is still active")
		}
	})
}

func TestAShapeThatOnlyReadsDoesNotWait(t *testing.T) {
	play(t, both, func(s scene) {
		s.start("pay", writes(accounts, 1))
		s.start("report", reads(accounts, 1))
	})
}

func TestALaterKeyIsPredictedFromTheFirstStatement(t *testing.T) {
	play(t, []conflict.TableID{wallets}, func(s scene) {
		teacher := s.start("pay", reads(accounts, 1))
		s.Touch(teacher, writes(wallets, 1), always)
		s.Leave(teacher, Committed)
		s.start("pay", reads(accounts, 7))
		s.start("pay", reads(accounts, 8))
		s.wantWaiting(s.enter("pay", reads(accounts, 7)))
	})
}

func TestACoincidenceIsForgotten(t *testing.T) {
	play(t, []conflict.TableID{wallets}, func(s scene) {
		for id := 1; id < 10; id++ {
			run := s.start("pay", reads(accounts, id))
			s.Touch(run, writes(wallets, 1), always)
			s.Leave(run, Committed)
		}
		s.start("pay", reads(accounts, 7))
		s.start("pay", reads(accounts, 7))
	})
}

func TestALateKeyRestartsOnlyARunThatWouldLose(t *testing.T) {
	play(t, both, func(s scene) {
		a, b, c := s.start("pay", writes(accounts, 1)), s.start("pay", writes(accounts, 2)), s.start("pay", writes(accounts, 3))
		if s.Touch(a, writes(wallets, 9), always) || !s.Touch(b, writes(wallets, 9), always) {
			t.Fatal("only the second to want a key should start again")
		}
		s.wantWaiting(b, s.enter("pay", writes(accounts, 2)))
		s.Leave(a, Committed)
		s.wantIn(b)
		s.Leave(b, Committed)
		if !s.Touch(c, writes(wallets, 9), always) {
			t.Fatal("a key that was written after the snapshot went unnoticed")
		}
	})
}

func TestRestartsThatCrossDoNotDeadlock(t *testing.T) {
	play(t, both, func(s scene) {
		a, b := s.start("pay", writes(accounts, 1)), s.start("pay", writes(accounts, 2))
		s.Touch(a, writes(accounts, 2), always)
		s.Touch(b, writes(accounts, 1), always)
		s.wantIn(a)
		s.Leave(a, Committed)
		s.wantIn(b)
	})
}

func TestAShapeThatKeepsLosingIsLimited(t *testing.T) {
	play(t, nil, func(s scene) {
		for range 10 {
			s.lose("pay", accounts)
		}
		first := s.start("pay", writes(wallets, 1))
		second := s.enter("pay", writes(wallets, 2))
		s.wantWaiting(second)
		s.start("another shape", writes(wallets, 3))
		s.Leave(first, Committed)
		s.wantIn(second)
	})
}

func TestAHolderThatOverstaysIsPassed(t *testing.T) {
	play(t, both, func(s scene) {
		s.start("pay", writes(accounts, 1))
		if !s.enter("pay", writes(accounts, 1)).Wait(s.Context()) {
			t.Fatal("the wait failed")
		}
		s.start("pay", writes(accounts, 1)) // waiting has proved futile
	})
}

func TestAWaitEndsWithItsContext(t *testing.T) {
	play(t, both, func(s scene) {
		holder, waiter := s.start("pay", writes(accounts, 1)), s.enter("pay", writes(accounts, 1))
		ctx, cancel := context.WithCancel(s.Context())
		if cancel(); waiter.Wait(ctx) {
			t.Fatal("it was let in")
		}
		s.Leave(waiter, Failed)
		s.Leave(holder, Committed)
		s.start("pay", writes(accounts, 1))
	})
}

func TestARunThatAsksToBeAloneIs(t *testing.T) {
	play(t, nil, func(s scene) {
		before, alone := s.start("pay", nil), new(Ticket)
		s.Enter(alone, Request{Alone: time.Second})
		after := s.enter("pay", nil)
		s.wantWaiting(alone, after)
		s.Leave(before, Committed)
		s.wantIn(alone)
		s.wantWaiting(after)
		s.Leave(alone, Committed)
		s.wantIn(after)
	})
}

func TestRandomRunsExcludeEachOtherAndLeaveNothing(t *testing.T) {
	play(t, both, func(s scene) {
		var holders [4]atomic.Int32
		var clients sync.WaitGroup
		for client := range uint64(16) {
			clients.Go(func() {
				random, ticket := rand.New(rand.NewPCG(1, client)), new(Ticket)
				for range 100 {
					first, late := random.IntN(len(holders)), random.IntN(len(holders))
					s.Enter(ticket, Request{First: writes(accounts, first)})
					ticket.Wait(s.Context())
					time.Sleep(10 * time.Microsecond)
					if s.Touch(ticket, writes(accounts, late), always) {
						ticket.Wait(s.Context())
					}
					if holders[late].Add(1) > 1 {
						t.Error("two hold one key")
					}
					time.Sleep(10 * time.Microsecond)
					holders[late].Add(-1)
					s.Leave(ticket, Committed)
				}
			})
		}
		clients.Wait()
		s.mu.Lock()
		defer s.mu.Unlock()
		if len(s.entries)+len(s.running)+len(s.waiters) > 0 {
			t.Errorf("left: %d keys, %d running, %d waiting", len(s.entries), len(s.running), len(s.waiters))
		}
	})
}

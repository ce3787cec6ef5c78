package appends

import (
	"context"
	"database/sql"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"github.com/unskew/unskew/integration/internal/schedule"
	"github.com/unskew/unskew/integration/torture/internal/client"
	"github.com/unskew/unskew/integration/torture/internal/history"
)

const (
	familySize = 3
	// liveFamilies are in use at a time. One is replaced when a list reaches fullList.
	liveFamilies = 8
	fullList     = 8
	// keysPerRound keeps the keys of rounds apart.
	keysPerRound = familySize * 10_000_000
)

// keyspace is one process's idea of the families in use. Processes stay close to
// each other, since each moves on when it reads a full list.
type keyspace struct {
	firstFamily int64
	generations [liveFamilies]atomic.Int64
}

func (k *keyspace) family(slot int) int64 {
	return k.firstFamily + k.generations[slot].Load()*liveFamilies + int64(slot)
}

func (k *keyspace) retire(family int64) {
	n := family - k.firstFamily
	k.generations[n%liveFamilies].CompareAndSwap(n/liveFamilies, n/liveFamilies+1)
}

// actor is one client.
type actor struct {
	session     schedule.Session
	random      *rand.Rand
	keys        *keyspace
	lastElement int64
}

// plan draws a transaction. Its steps keep to two families, so that cycles are likely.
func (a *actor) plan() (steps []step) {
	length := []int{1, 1, 1, 2, 2, 2, 2, 2, 2, 3}[a.random.IntN(10)]
	pair := a.random.IntN(liveFamilies/2) * 2
	for i := range length {
		key := a.keys.family(pair+a.random.IntN(2))*familySize + a.random.Int64N(familySize)
		last, appendPercent := i == length-1, 25
		if last {
			appendPercent = 60
		}
		if a.random.IntN(100) < appendPercent {
			steps = append(steps, a.write(key, last)...)
		} else {
			steps = append(steps, a.read(key))
		}
	}
	return steps
}

// send runs the steps as an autocommit statement, a batch or a transaction block. The
// last reply is the one that ended it, and mayCommit is false if no commit was asked for.
func (a *actor) send(ctx context.Context, steps []step) (replies []schedule.Reply, last schedule.Reply, mayCommit bool) {
	if len(steps) == 1 {
		last = a.session.Do(ctx, steps[0].Request)
		return []schedule.Reply{last}, last, true
	}
	if batcher, ok := a.session.(client.Batcher); ok && a.random.IntN(2) == 0 && !slices.ContainsFunc(steps, step.needsBlock) {
		statements := make([]schedule.Request, len(steps))
		for i, s := range steps {
			statements[i] = s.Request
		}
		if replies, last = batcher.Batch(ctx, statements); last.Failed() {
			replies = nil
		}
		return replies, last, true
	}
	begin := schedule.Request{Op: schedule.OpBegin}
	if a.random.IntN(10) == 0 {
		begin.Options.Isolation = sql.LevelRepeatableRead
	}
	if last = a.session.Do(ctx, begin); last.Failed() {
		return nil, last, false
	}
	for i := 0; i < len(steps) && !last.Failed(); i++ {
		last = a.session.Do(ctx, steps[i].after(replies))
		replies = append(replies, last)
	}
	if last.Failed() {
		a.session.Do(ctx, schedule.Request{Op: schedule.OpRollback})
		return replies, last, false
	}
	return replies, a.session.Do(ctx, schedule.Request{Op: schedule.OpCommit}), true
}

// record returns the steps' appends, and those of their reads that were answered.
func (a *actor) record(steps []step, replies []schedule.Reply) (all []history.Op, err error) {
	for i, s := range steps {
		if i >= len(replies) || replies[i].Failed() {
			all = append(all, s.unanswered()...)
			continue
		}
		ops, err := s.ops(replies[i])
		if err != nil {
			return nil, err
		}
		for _, op := range ops {
			if len(op.List) >= fullList {
				a.keys.retire(op.Key / familySize)
			}
		}
		all = append(all, ops...)
	}
	return all, nil
}

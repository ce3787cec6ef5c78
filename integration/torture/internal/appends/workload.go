package appends

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/unskew/unskew/integration/internal/schedule"
	"github.com/unskew/unskew/integration/torture/internal/client"
	"github.com/unskew/unskew/integration/torture/internal/history"
)

// A key's row does not exist until its first append, so reads meet phantoms.
const schema = `CREATE TABLE lists (key bigint PRIMARY KEY, family bigint NOT NULL, elements text NOT NULL);
	CREATE INDEX ON lists (family)`

const (
	selectLists = "SELECT key, elements FROM lists WHERE "
	appendSQL   = "INSERT INTO lists VALUES ($1, $2, $3) ON CONFLICT (key) DO UPDATE SET elements = lists.elements || excluded.elements"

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

// step is a statement that appends an element to one key, or reads a run of keys.
type step struct {
	schedule.Request
	key, keys, element int64
}

// ops returns what the step did, given its rows.
func (s step) ops(rows [][]string) ([]history.Op, error) {
	if s.element != 0 {
		return []history.Op{{Key: s.key, Element: s.element}}, nil
	}
	ops := make([]history.Op, s.keys)
	for i := range ops {
		ops[i].Key = s.key + int64(i)
	}
	for _, row := range rows {
		var numbers []int64
		for field := range strings.FieldsSeq(strings.Join(row, " ")) {
			n, err := strconv.ParseInt(field, 10, 64)
			if err != nil {
				return nil, fmt.Errorf("%v gave the row %q: %w", s.Request, row, err)
			}
			numbers = append(numbers, n)
		}
		if len(numbers) < 2 || numbers[0] < s.key || numbers[0] >= s.key+s.keys || ops[numbers[0]-s.key].List != nil {
			return nil, fmt.Errorf("%v gave the stray row %q", s.Request, row)
		}
		ops[numbers[0]-s.key].List = numbers[1:]
	}
	return ops, nil
}

func readStep(sql string, key, keys int64, args ...int64) step {
	s := step{Request: schedule.Request{Op: schedule.OpQuery, SQL: sql}, key: key, keys: keys}
	for _, arg := range args {
		s.Args = append(s.Args, schedule.IntArg(arg))
	}
	return s
}

// actor is one client.
type actor struct {
	session     schedule.Session
	random      *rand.Rand
	keys        *keyspace
	lastElement int64
}

// plan draws a transaction. Its steps keep to two families, so that cycles are likely.
func (a *actor) plan() []step {
	steps := make([]step, []int{1, 1, 1, 2, 2, 2, 2, 2, 2, 3}[a.random.IntN(10)])
	pair := a.random.IntN(liveFamilies/2) * 2
	for i := range steps {
		family := a.keys.family(pair + a.random.IntN(2))
		first := family * familySize
		key := first + a.random.Int64N(familySize)
		appendPercent := 20
		if i == len(steps)-1 {
			appendPercent = 60
		}
		switch kind := a.random.IntN(8); {
		case a.random.IntN(100) < appendPercent:
			a.lastElement++
			args := []schedule.Arg{schedule.IntArg(key), schedule.IntArg(family), {Text: " " + strconv.FormatInt(a.lastElement, 10)}}
			steps[i] = step{Request: schedule.Request{Op: schedule.OpExec, SQL: appendSQL, Args: args}, key: key, element: a.lastElement}
		case kind < 4:
			steps[i] = readStep(selectLists+"key = $1", key, 1, key)
		case kind < 6:
			steps[i] = readStep(selectLists+"family = $1", first, familySize, family)
		case kind < 7:
			steps[i] = readStep(selectLists+"key IN ($1, $2)", first, 2, first, first+1)
		default:
			steps[i] = readStep(selectLists+"key BETWEEN $1 AND $2", first, familySize, first, first+familySize-1)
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
	if batcher, ok := a.session.(client.Batcher); ok && a.random.IntN(2) == 0 {
		statements := make([]schedule.Request, len(steps))
		for i, s := range steps {
			statements[i] = s.Request
		}
		if replies, last = batcher.Batch(ctx, statements); last.Failed() {
			replies = nil
		}
		return replies, last, true
	}
	if last = a.session.Do(ctx, schedule.Request{Op: schedule.OpBegin}); last.Failed() {
		return nil, last, false
	}
	for i := 0; i < len(steps) && !last.Failed(); i++ {
		last = a.session.Do(ctx, steps[i].Request)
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
		var rows [][]string
		if i < len(replies) && !replies[i].Failed() {
			rows = replies[i].Rows
		} else if s.Op == schedule.OpQuery {
			continue
		}
		ops, err := s.ops(rows)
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

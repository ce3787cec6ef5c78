package generate

import (
	"math/rand/v2"
	"slices"

	"github.com/unskew/unskew/integration/torture/internal/client"
)

// Clients is the most transactions that a schedule has.
const Clients = 3

// Savepoint says whether a step runs in one, and how that ends.
type Savepoint uint8

const (
	None Savepoint = iota
	// Caught is rolled back if the statement fails, and the transaction goes on.
	Caught
	// Undone is always rolled back.
	Undone
)

// Step is one statement of a transaction.
type Step struct {
	client.Statement
	Savepoint Savepoint
}

// Txn is a transaction block, or one autocommit statement.
type Txn struct {
	Client               int
	Steps                []Step
	Autocommit, ReadOnly bool
}

// Turns counts the steps, and the commit of a block.
func (t Txn) Turns() int {
	if t.Autocommit {
		return len(t.Steps)
	}
	return len(t.Steps) + 1
}

// Schedule is transactions, and the order in which they take turns.
type Schedule struct {
	// Seed is an index into the schema's Seeds, and Order holds indexes into Txns.
	Seed  int
	Txns  []Txn
	Order []int
}

// NewSchedule draws a schedule.
func (s *Schema) NewSchedule(random *rand.Rand) Schedule {
	d := dice{random}
	w := &writer{dice: d, schema: s, focus: pick(d, s.tables...), column: pick(d, "id", "a", "a", "b", "ref", "n"), favourite: d.IntN(seededRows)}
	schedule := Schedule{Seed: d.IntN(len(s.Seeds))}
	isEdge := d.chance(60)
	if isEdge {
		schedule.Txns = w.edge()
	} else {
		for range 2 + d.IntN(Clients-1) {
			schedule.Txns = append(schedule.Txns, w.txn())
		}
	}
	var last []int
	lateCommits := d.chance(60)
	for i, client := range d.Perm(Clients)[:len(schedule.Txns)] {
		schedule.Txns[i].Client = client
		turns := slices.Repeat([]int{i}, schedule.Txns[i].Turns())
		if isEdge || lateCommits && len(turns) > 1 && d.chance(80) {
			turns, last = turns[1:], append(last, i)
		}
		schedule.Order = append(schedule.Order, turns...)
	}
	for _, turns := range [][]int{schedule.Order, last} {
		d.Shuffle(len(turns), func(i, j int) { turns[i], turns[j] = turns[j], turns[i] })
	}
	schedule.Order = append(schedule.Order, last...)
	return schedule
}

// edge returns two transactions with one random statement each. A flag puts the
// second before the first, so they form a cycle if the first misses the second's
// write. With more statements, one that conflicts would hide one wrongly let through.
func (w *writer) edge() []Txn {
	flag := w.schema.name("flag")
	raise := Step{Statement: client.Statement{SQL: "UPDATE " + flag + " SET up = 1 WHERE id = 1"}}
	look := Step{Statement: client.Statement{SQL: "SELECT up FROM " + flag + " WHERE id = 1", Query: true}}
	second, readsByWriting := *w, w.chance(40)
	if len(w.schema.reaches) > 0 && w.chance(40) {
		r := pick(w.dice, w.schema.reaches...)
		if w.focus, w.column, second.focus, second.column = r.to, r.column, r.from, r.column; readsByWriting {
			w.focus, second.focus = r.from, r.to
		}
	}
	reader := Step{Statement: w.read()}
	if readsByWriting {
		reader = Step{w.write(), pick(w.dice, None, Caught, Undone)}
	}
	return []Txn{{Steps: []Step{reader, raise}}, {Steps: []Step{look, {Statement: second.write()}}}}
}

func (w *writer) txn() Txn {
	switch w.IntN(10) {
	case 0:
		return Txn{Autocommit: true, Steps: []Step{{Statement: w.read()}}}
	case 1:
		return Txn{Autocommit: true, Steps: []Step{{Statement: w.write()}}}
	case 2:
		return Txn{ReadOnly: w.chance(50), Steps: []Step{{Statement: w.read()}, {Statement: w.read()}}}
	}
	var t Txn
	for i := range pick(w.dice, 1, 2, 2, 2, 3) {
		if w.chance([]int{70, 15, 50}[i]) {
			t.Steps = append(t.Steps, Step{Statement: w.read()})
		} else {
			t.Steps = append(t.Steps, Step{w.write(), pick(w.dice, None, None, None, None, Caught, Caught, Undone)})
		}
	}
	return t
}

// Smaller returns the schedules that have one step fewer.
func (s Schedule) Smaller() (all []Schedule) {
	taken := make([]int, len(s.Txns))
	for at, i := range s.Order {
		n := taken[i]
		if taken[i]++; n == len(s.Txns[i].Steps) {
			continue // the commit
		}
		less := Schedule{s.Seed, slices.Clone(s.Txns), slices.Delete(slices.Clone(s.Order), at, at+1)}
		if less.Txns[i].Steps = slices.Delete(slices.Clone(s.Txns[i].Steps), n, n+1); len(less.Txns[i].Steps) == 0 {
			less.Order = slices.DeleteFunc(less.Order, func(j int) bool { return j == i })
		}
		all = append(all, less)
	}
	return all
}

package generate

import (
	"math/rand/v2"
	"slices"

	"github.com/unskew/unskew/integration/internal/schedule"
)

// Clients is the most transactions that a schedule has.
const Clients = 3

// Schedule is transactions, and the order in which they take turns.
type Schedule struct {
	// Seed is an index into the schema's Seeds, and Order holds indexes into Txns.
	Seed  int
	Txns  []schedule.Txn
	Order []int
	// Clients has the client of each transaction.
	Clients []int
}

func (s *Schema) newWriter(random *rand.Rand) *writer {
	d := dice{random}
	return &writer{dice: d, schema: s, focus: pick(d, s.tables...), column: pick(d, "id", "a", "a", "b", "ref", "n"), favourite: d.IntN(seededRows)}
}

// NewSchedule draws a schedule from the whole range of SQL.
func (s *Schema) NewSchedule(random *rand.Rand) Schedule {
	d, w := dice{random}, s.newWriter(random)
	drawn := Schedule{Seed: d.IntN(len(s.Seeds))}
	isEdge := d.chance(60)
	if isEdge {
		drawn.Txns = w.edge()
	} else {
		for range 2 + d.IntN(Clients-1) {
			drawn.Txns = append(drawn.Txns, w.txn())
		}
	}
	var last []int
	lateCommits := d.chance(60)
	drawn.Clients = d.Perm(Clients)[:len(drawn.Txns)]
	for i, txn := range drawn.Txns {
		turns := slices.Repeat([]int{i}, txn.Turns())
		if isEdge || lateCommits && len(turns) > 1 && d.chance(80) {
			turns, last = turns[1:], append(last, i)
		}
		drawn.Order = append(drawn.Order, turns...)
	}
	for _, turns := range [][]int{drawn.Order, last} {
		d.Shuffle(len(turns), func(i, j int) { turns[i], turns[j] = turns[j], turns[i] })
	}
	drawn.Order = append(drawn.Order, last...)
	return drawn
}

// edge returns two transactions with one random statement each. A flag puts the
// second before the first, so they form a cycle if the first misses the second's
// write. With more statements, one that conflicts would hide one wrongly let through.
func (w *writer) edge() []schedule.Txn {
	raise, look := w.flag()
	second, readsByWriting := *w, w.chance(40)
	if len(w.schema.reaches) > 0 && w.chance(40) {
		r := pick(w.dice, w.schema.reaches...)
		if w.focus, w.column, second.focus, second.column = r.to, r.column, r.from, r.column; readsByWriting {
			w.focus, second.focus = r.from, r.to
		}
	}
	reader := w.read()
	if readsByWriting {
		reader = w.write()
		reader = pick(w.dice, reader, reader.Tried(), reader.Undone())
	}
	return []schedule.Txn{{Steps: []schedule.Step{reader, raise}}, {Steps: []schedule.Step{look, second.write()}}}
}

func (w *writer) flag() (raise, look schedule.Step) {
	flag := w.schema.name("flag")
	return schedule.Exec("UPDATE " + flag + " SET up = 1 WHERE id = 1"), schedule.Query("SELECT up FROM " + flag + " WHERE id = 1")
}

func (w *writer) txn() schedule.Txn {
	switch w.IntN(10) {
	case 0:
		return schedule.Txn{Bare: true, Steps: []schedule.Step{w.read()}}
	case 1:
		return schedule.Txn{Bare: true, Steps: []schedule.Step{w.write()}}
	case 2:
		return schedule.Txn{Options: schedule.TxOptions{ReadOnly: w.chance(50)}, Steps: []schedule.Step{w.read(), w.read()}}
	}
	var t schedule.Txn
	for i := range pick(w.dice, 1, 2, 2, 2, 3) {
		if w.chance([]int{70, 15, 50}[i]) {
			t.Steps = append(t.Steps, w.read())
		} else {
			s := w.write()
			t.Steps = append(t.Steps, pick(w.dice, s, s, s, s, s.Tried(), s.Tried(), s.Undone()))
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
		less := Schedule{s.Seed, slices.Clone(s.Txns), slices.Delete(slices.Clone(s.Order), at, at+1), s.Clients}
		if less.Txns[i].Steps = slices.Delete(slices.Clone(s.Txns[i].Steps), n, n+1); len(less.Txns[i].Steps) == 0 {
			less.Order = slices.DeleteFunc(less.Order, func(j int) bool { return j == i })
		}
		all = append(all, less)
	}
	return all
}

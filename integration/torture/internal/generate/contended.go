package generate

import (
	"database/sql"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/unskew/unskew/integration/internal/schedule"
)

// NewContendedSchedule draws a schedule whose transactions lock and write the same few rows.
func (s *Schema) NewContendedSchedule(random *rand.Rand) Schedule {
	w := s.newWriter(random)
	if w.chance(60) {
		w.focus, w.column = s.busy, "n"
	}
	drawn := Schedule{Seed: w.IntN(len(s.Seeds))}
	if w.chance(70) {
		drawn.Txns, drawn.Order = w.overtaking()
	}
	for len(drawn.Txns) < 2 || len(drawn.Txns) < Clients && w.chance(20) {
		txn := schedule.Txn{Steps: w.enclose(slices.Concat(w.opening(), w.action(), w.sequel()))}
		if w.chance(20) {
			txn = schedule.Txn{Bare: true, Steps: []schedule.Step{pick(w.dice, w.change, w.change, w.upsertByKey, w.lockingRead, w.glance)()}}
		}
		for range txn.Turns() {
			drawn.Order = slices.Insert(drawn.Order, w.IntN(len(drawn.Order)+1), len(drawn.Txns))
		}
		drawn.Txns = append(drawn.Txns, txn)
	}
	drawn.Clients = w.Perm(Clients)[:len(drawn.Txns)]
	return drawn
}

// overtaking returns a transaction, and a second that commits in the middle of it: just
// before one of its statements, or while that waits.
func (w *writer) overtaking() ([]schedule.Txn, []int) {
	before, during := w.opening(), w.action()
	if w.chance(20) {
		during = []schedule.Step{w.glance()}
	}
	after, second := w.sequel(), w.rival()
	if w.chance(50) {
		before, during, after, second = w.trap(before, during, after, second)
	}
	first := slices.Concat(before, during, after)
	if w.chance(50) {
		// The flag puts the second before the first, which must then have seen all of it.
		raise, look := w.flag()
		first, second = append(first, raise), slices.Insert(second, 0, look)
	}
	enclosed := w.enclose(first)
	// The second's commit follows this many turns of the first.
	turns := len(before) + w.IntN(len(enclosed)-len(first)+1) + min(len(during), pick(w.dice, 0, 1, 1, 1))
	start := min(len(before), turns)
	order := slices.Concat(slices.Repeat([]int{0}, start), slices.Repeat([]int{1}, len(second)), slices.Repeat([]int{0}, turns-start),
		[]int{1}, slices.Repeat([]int{0}, len(enclosed)+1-turns))
	return []schedule.Txn{{Steps: enclosed}, {Steps: second}}, order
}

func (w *writer) rival() (second []schedule.Step) {
	if w.chance(50) {
		// The first is likely to want this row.
		second = append(second, schedule.Exec(fmt.Sprintf("UPDATE %s SET n = n + 1 WHERE id = %d", w.focus.name, 1+w.favourite)).Unordered())
	}
	for range pick(w.dice, 1, 1, 2, 2, 3) - len(second) {
		switch w.IntN(10) {
		case 0:
			second = append(second, w.reinsert()...)
		case 1:
			second = append(second, w.swap()...)
		case 2, 3, 4:
			second = append(second, w.action()...)
		default:
			second = append(second, w.change())
		}
	}
	return second
}

// opening has a transaction start as a reader, as a writer, or as one and then the other.
func (w *writer) opening() []schedule.Step {
	aside := w.aside()
	switch w.IntN(10) {
	case 0, 1:
		return []schedule.Step{aside}
	case 2, 3:
		return []schedule.Step{aside, w.glance()}
	case 4:
		return []schedule.Step{w.glance(), aside}
	case 5:
		return []schedule.Step{pick(w.dice, w.glance, w.glance, w.read)()}
	case 6:
		return w.action()
	}
	return nil
}

// aside is a write that meets nothing.
func (w *writer) aside() schedule.Step {
	return schedule.Exec("INSERT INTO " + w.schema.name("aside") + " VALUES (1)")
}

func (w *writer) sequel() []schedule.Step {
	switch w.IntN(8) {
	case 0, 1:
		return []schedule.Step{w.glance()}
	case 2:
		return []schedule.Step{w.change()}
	case 3:
		return w.action()
	}
	return nil
}

// AskForLevels has a few of the transactions begin at REPEATABLE READ.
func (s Schedule) AskForLevels(random *rand.Rand) {
	for i := range s.Txns {
		if (dice{random}).chance(10) {
			s.Txns[i].Options.Isolation = sql.LevelRepeatableRead
		}
	}
}

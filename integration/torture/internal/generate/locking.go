package generate

import (
	"fmt"
	"slices"
	"strings"

	"github.com/unskew/unskew/integration/internal/schedule"
)

// The statements here are those of code that is written for READ COMMITTED. They are
// plainer than the others, so that their footprints are narrow and a snapshot may move.

func (w *writer) ask(draw func() string) schedule.Step {
	return w.statement(func() (string, bool) { return draw(), true })
}

func (w *writer) tell(draw func() string) schedule.Step {
	return w.statement(func() (string, bool) { return draw(), false })
}

// plain is a source that is seldom a view.
func (w *writer) plain(alias string) source {
	s := w.source(alias)
	if w.chance(70) {
		s.relation = s.table.name
	}
	return s
}

// key is the id of a seeded row, or now and then of one that is absent.
func (w *writer) key() string {
	id := 1 + w.favourite
	if w.chance(35) {
		id = pick(w.dice, 1, 1, 2, 2, 3, 3, 4)
	}
	if w.chance(w.boundPercent) {
		return w.bind(schedule.IntArg(int64(id)))
	}
	return fmt.Sprint(id)
}

// rows picks rows of x by key, by a key and more, or by a predicate.
func (w *writer) rows(x source) string {
	byKey := func() string { return x.alias + ".id = " + w.key() }
	switch y := w.plain(x.alias + "s"); w.IntN(16) {
	case 0:
		return fmt.Sprintf("%s.id IN (%s, %s)", x.alias, w.key(), w.key())
	case 1:
		return byKey() + pick(w.dice, " AND ", " AND ", " OR ") + w.comparison(x)
	case 2:
		return fmt.Sprintf("%s AND %s.n %s %s", byKey(), x.alias, pick(w.dice, "<", "=", ">"), w.value("n"))
	case 3, 4:
		return fmt.Sprintf("%s.n %s %s", x.alias, pick(w.dice, "<", "=", ">="), w.value("n"))
	case 5:
		return x.alias + ".a = " + w.value("a")
	case 6:
		return w.predicate(x, 1)
	case 7:
		return fmt.Sprintf("%s AND (SELECT sum(%s.n) FROM %v WHERE %[2]s.id = %[4]s) %% 2 = %d", byKey(), y.alias, y, w.key(), w.IntN(2))
	}
	return byKey()
}

func (w *writer) strength() string {
	return " FOR " + pick(w.dice, "UPDATE", "UPDATE", "NO KEY UPDATE", "SHARE", "KEY SHARE")
}

func (w *writer) shown(x source) string {
	return pick(w.dice, x.alias+"::text", x.alias+".id, "+x.alias+".n", x.alias+".n", w.output(x))
}

func (w *writer) glance() schedule.Step {
	return w.ask(func() string {
		x := w.plain("x")
		if w.chance(15) {
			return fmt.Sprintf("SELECT sum(x.n), count(*) FROM %v", x)
		}
		return fmt.Sprintf("SELECT %s FROM %v WHERE %s", w.shown(x), x, w.rows(x))
	})
}

func (w *writer) lockingRead() schedule.Step {
	x, y := w.plain("x"), w.plain("y")
	if w.chance(15) {
		// The server sorts before it waits, so these rows are compared in order.
		sql := fmt.Sprintf("SELECT x.n, x.id FROM %v WHERE %s ORDER BY 1 %s, 2%s%s", x,
			pick(w.dice, "true", "x.id IN (1, 2)", "x.id IN (1, 2, 3)", "x.n < 3"), pick(w.dice, "ASC", "DESC"), pick(w.dice, "", " LIMIT 1", " LIMIT 1 OFFSET 1"), w.strength())
		return schedule.Query(sql)
	}
	return w.ask(func() string {
		switch w.IntN(14) {
		case 0, 1:
			return fmt.Sprintf("SELECT %s, %s FROM %v JOIN %v ON %s WHERE %s%s%s", w.shown(x), w.shown(y), x, y, w.link(x, y), w.rows(x), w.strength(), pick(w.dice, "", " OF x", " OF y"))
		case 2:
			return fmt.Sprintf("SELECT %s, %s FROM %v LEFT JOIN %v ON y.id = %s WHERE %s%s OF x", w.shown(x), w.shown(y), x, y, w.key(), w.rows(x), w.strength())
		case 3:
			return fmt.Sprintf("SELECT %s, (SELECT sum(y.n) FROM %v WHERE %s) FROM %v WHERE %s%s", w.shown(x), y, w.rows(y), x, w.rows(x), w.strength())
		case 4:
			return fmt.Sprintf("WITH c AS (SELECT x.n FROM %v WHERE %s%s) SELECT sum(n), (SELECT sum(y.n) FROM %v WHERE %s) FROM c", x, w.rows(x), w.strength(), y, w.rows(y))
		case 5:
			return fmt.Sprintf("SELECT %s, %s(%s) FROM %v WHERE %s%s", w.shown(x), w.schema.name(pick(w.dice, "total", "peek")), w.key(), x, w.rows(x), w.strength())
		}
		return fmt.Sprintf("SELECT %s FROM %v WHERE %s%s%s", w.shown(x), x, w.rows(x), w.strength(), pick(w.dice, "", "", "", "", "", " NOWAIT"))
	})
}

// change updates or deletes rows. Often it is a counter.
func (w *writer) change() schedule.Step {
	return w.statement(func() (sql string, isQuery bool) {
		x, y := w.plain("x"), w.plain("y")
		switch w.IntN(16) {
		case 0, 1, 2:
			sql = fmt.Sprintf("UPDATE %v SET n = %s WHERE %s", x, w.value("n"), w.rows(x))
		case 3, 4:
			sql = fmt.Sprintf("UPDATE %v SET %s WHERE %s", x, w.assignment(x), w.rows(x))
		case 5:
			sql = fmt.Sprintf("UPDATE %v SET n = x.n + (SELECT coalesce(sum(y.n), 0) FROM %v WHERE %s) WHERE %s", x, y, w.rows(y), w.rows(x))
		case 6:
			sql = fmt.Sprintf("UPDATE %v SET n = x.n + 1 FROM %v WHERE %s AND %s AND y.n < 2", x, y, w.link(x, y), w.rows(x))
		case 7:
			sql = fmt.Sprintf("DELETE FROM %v WHERE %s", x, w.rows(x))
		default:
			sql = fmt.Sprintf("UPDATE %v SET n = x.n + 1 WHERE %s", x, w.rows(x))
		}
		if w.chance(35) {
			return sql + " RETURNING " + w.shown(x), true
		}
		return sql, false
	})
}

func (w *writer) upsertByKey() schedule.Step {
	return w.statement(func() (sql string, isQuery bool) {
		x := w.source("x")
		x.relation = x.table.name
		sql = fmt.Sprintf("INSERT INTO %v (id, n) VALUES (%s, %s)", x, pick(w.dice, w.key, w.key, func() string { return "4" })(), w.value("n"))
		if x.table.keyed {
			sql += " ON CONFLICT (id) DO " + pick(w.dice, "NOTHING", "NOTHING", "UPDATE SET n = x.n + 1", "UPDATE SET n = excluded.n",
				"UPDATE SET n = x.n + 1 WHERE x.n < 2", fmt.Sprintf("UPDATE SET n = (SELECT sum(n) FROM %s)", w.focus.name))
		}
		if w.chance(35) {
			return sql + " RETURNING " + w.shown(x), true
		}
		return sql, false
	})
}

// reinsert puts a new row under an old key.
func (w *writer) reinsert() []schedule.Step {
	t, id := w.focus.name, 1+w.favourite
	if w.chance(25) {
		return []schedule.Step{schedule.Exec(fmt.Sprintf("WITH gone AS (DELETE FROM %s WHERE id = %d RETURNING *) "+
			"INSERT INTO %[1]s (id, a, b, ref, n) SELECT id, a, b, ref, n + 1 FROM gone", t, id)).Unordered()}
	}
	return []schedule.Step{
		schedule.Exec(fmt.Sprintf("DELETE FROM %s WHERE id = %d", t, id)).Unordered(),
		w.tell(func() string { return fmt.Sprintf("INSERT INTO %s (id, n) VALUES (%d, %s)", t, id, w.value("n")) }),
	}
}

// swap has two rows trade their keys, by way of a free one.
func (w *writer) swap() (steps []schedule.Step) {
	column, one, other, free := "id", fmt.Sprint(1+w.favourite), fmt.Sprint(1+(w.favourite+1)%seededRows), "9"
	if values := w.schema.a.values; w.focus.uniqueA && w.chance(40) {
		column, one, other, free = "a", literal(values[w.favourite][0]), literal(values[(w.favourite+1)%seededRows][0]), literal(values[seededRows][0])
	}
	for _, move := range [][2]string{{one, free}, {other, one}, {free, other}} {
		steps = append(steps, schedule.Exec(fmt.Sprintf("UPDATE %s SET %s = %s WHERE %[2]s = %[4]s", w.focus.name, column, move[1], move[0])).Unordered())
	}
	return steps
}

func (w *writer) advisoryLock() schedule.Step {
	return w.ask(func() string {
		lock := pick(w.dice, "pg_advisory_xact_lock(1)::text", "pg_advisory_xact_lock_shared(1)::text")
		if x := w.plain("x"); w.chance(25) {
			return fmt.Sprintf("SELECT %s, %s FROM %v WHERE %s", lock, w.shown(x), x, w.rows(x))
		}
		return "SELECT " + lock
	})
}

// trial reads rows under a lock that it then gives up, and sometimes finds them by what it wrote.
func (w *writer) trial() []schedule.Step {
	lock, look := pick(w.dice, w.lockingRead, w.change)(), w.glance()
	if t := w.focus.name; w.chance(50) {
		lock = w.tell(func() string {
			return fmt.Sprintf("UPDATE %s AS x SET n = -1 WHERE %s", t, w.rows(source{table: w.focus, relation: t, alias: "x"}))
		})
		look = schedule.Query(fmt.Sprintf("SELECT x.%s::text FROM %s AS x WHERE x.n = -1", w.anyColumn(), t)).Unordered()
	}
	return []schedule.Step{schedule.Exec("SAVEPOINT trial"), lock, look, schedule.Exec("ROLLBACK TO trial")}
}

// action is one statement, or a few that belong together. Most can wait for a lock.
func (w *writer) action() []schedule.Step {
	var s schedule.Step
	switch roll := w.IntN(43); {
	case roll < 9:
		s = w.lockingRead()
	case roll < 19:
		s = w.change()
	case roll < 23:
		s = w.upsertByKey()
	case roll < 25:
		return w.reinsert()
	case roll < 26:
		return w.swap()
	case roll < 28:
		s = w.skipLocked()
	case roll < 29:
		return []schedule.Step{w.claim()}
	case roll < 32:
		s = w.ask(func() string { return fmt.Sprintf("SELECT %s(%s)", w.schema.name("twice"), w.key()) })
	case roll < 34:
		s = w.tell(func() string { return fmt.Sprintf("INSERT INTO %s VALUES (%s)", w.schema.name("note"), w.key()) })
	case roll < 35:
		s = w.advisoryLock()
	case roll < 36:
		s = w.glance()
	case roll < 39:
		return w.trial()
	default:
		s = w.write()
	}
	if w.chance(15) {
		s = pick(w.dice, s.Tried(), s.Undone())
	}
	return []schedule.Step{s}
}

// enclose sometimes puts steps inside what a transaction must keep from one statement
// to the next: a savepoint, a cursor or a setting.
func (w *writer) enclose(steps []schedule.Step) []schedule.Step {
	var opening, closing schedule.Step
	switch x := w.plain("x"); w.IntN(16) {
	case 0, 1, 2:
		opening, closing = schedule.Exec("SAVEPOINT s"), schedule.Exec(pick(w.dice, "ROLLBACK TO s", "ROLLBACK TO s", "RELEASE s"))
	case 3:
		opening = w.tell(func() string {
			list := pick(w.dice, "x::text", "x::text || "+w.schema.name("peek")+"(x.id)")
			return fmt.Sprintf("DECLARE c CURSOR FOR SELECT %s FROM %v WHERE %s%s", list, x, w.rows(x), pick(w.dice, "", "", w.strength()))
		})
		closing = schedule.Query("FETCH ALL FROM c").Unordered()
	case 4:
		opening = schedule.Exec(fmt.Sprintf("SET LOCAL torture.id = %d", 1+w.favourite))
		closing = schedule.Query(fmt.Sprintf("SELECT x.n FROM %v WHERE x.id::text = current_setting('torture.id', true)", x)).Unordered()
	default:
		return steps
	}
	from := w.IntN(len(steps))
	to := from + 1 + w.IntN(len(steps)-from)
	if slices.ContainsFunc(steps, func(s schedule.Step) bool {
		return strings.HasPrefix(s.SQL, "SAVEPOINT") || strings.HasPrefix(s.SQL, "DECLARE")
	}) {
		from, to = 0, len(steps) // the two must nest
	}
	return slices.Concat(steps[:from], []schedule.Step{opening}, steps[from:to], []schedule.Step{closing}, steps[to:])
}

package conflict

import (
	"fmt"
	"math/rand/v2"
	"slices"
)

// The model's statements, what they mean when run alone, and the judges built on that.

const (
	modelKeys = 4
	anyValue  = -1

	keyColumn, aColumn, bColumn Column = 1, 2, 3
)

// tuple is a row: a has few values and picks rows, b has many and tells writers apart.
type tuple struct {
	present bool
	a, b    int32
}

type relation [modelKeys]tuple

type verb uint8

const (
	selects verb = iota
	locksKey
	locksShared
	locksRow
	setsA
	setsB
	bumpsB
	deletes
	inserts
	insertsOrSkips // ON CONFLICT DO NOTHING
	checksParent   // a foreign key's check
	saves
	rollsBack
	verbs
)

// query is what runs on one snapshot of the server's.
type query struct {
	verb         verb
	key, a       int // pick the rows, unless anyValue
	join         int // the key of a row that it also reads, unless anyValue
	returns      Columns
	first, skips bool  // ORDER BY key LIMIT 1, and SKIP LOCKED
	value        tuple // what it writes
}

// statement is one query, or a routine of several.
type statement []query

type answer struct {
	rows   relation
	joined tuple
	failed bool
}

// result is an answer that the application saw.
type result struct {
	query
	answer
	// ahead marks a constraint check that may see past the snapshot until it is certified.
	ahead bool
}

func (t tuple) String() string {
	if !t.present {
		return "-"
	}
	return fmt.Sprintf("(%d,%x)", t.a, uint32(t.b))
}

func (r result) String() string {
	name := [verbs]string{
		"select", "for key share", "for share", "for update", "set a", "set b", "bump b", "delete",
		"insert", "insert or skip", "check parent", "savepoint", "rollback to",
	}[r.verb]
	if r.verb >= saves {
		return name
	}
	return fmt.Sprintf("%s %v key=%d a=%d join=%d returns=%b first=%t skips=%t: %v %v failed=%t",
		name, r.value, r.key, r.a, r.join, r.returns, r.first, r.skips, r.rows, r.joined, r.failed)
}

// workload has its own few verbs, keys and habits, so that rare meetings are common in some runs.
type workload struct {
	*rand.Rand
	verbs []verb
	keys  int
	// One in so many.
	scans, joins, routines, savepoints, pipelines int
}

func newWorkload(rng *rand.Rand) workload {
	habit := func() int { return 2 << rng.IntN(4) }
	w := workload{rng, []verb{selects, selects, setsB}, 2 + rng.IntN(modelKeys-1), habit() / 2, habit(), habit(), habit(), habit()}
	for range 2 + rng.IntN(6) {
		switch v := verb(rng.IntN(int(saves))); v {
		case deletes, inserts, insertsOrSkips:
			w.verbs = append(w.verbs, deletes, inserts+verb(rng.IntN(2)))
		default:
			w.verbs = append(w.verbs, v)
		}
	}
	return w
}

func (w workload) oneIn(n int) bool { return w.IntN(n) == 0 }

func (w workload) tuple() tuple { return tuple{true, w.Int32N(2), w.Int32()} }

func (w workload) query(v verb) query {
	q := query{verb: v, key: w.IntN(w.keys), a: anyValue, join: anyValue, value: w.tuple()}
	if v >= inserts {
		if n := int(q.value.b); v != checksParent && n%w.joins == 0 {
			q.join = n / w.joins % w.keys // INSERT ... SELECT
		}
		return q
	}
	if w.oneIn(w.scans) {
		q.a = w.IntN(2)
		if !w.oneIn(4) {
			q.key, q.first = anyValue, w.oneIn(2)
			q.skips = q.first && v > locksKey && w.oneIn(2)
		}
	}
	if w.oneIn(w.joins) {
		q.join = w.IntN(w.keys)
	}
	if w.oneIn(3) {
		q.returns = aColumn.Set()
	}
	if v == bumpsB || w.oneIn(3) || v < setsA && !w.oneIn(3) {
		q.returns |= bColumn.Set()
	}
	return q
}

func (w workload) program() (p []statement) {
	some := func() query { return w.query(w.verbs[w.IntN(len(w.verbs))]) }
	for range 1 + w.IntN(4) {
		if w.oneIn(w.routines) {
			p = append(p, statement{some(), some()})
		} else {
			p = append(p, statement{some()})
		}
	}
	for w.oneIn(w.savepoints) {
		from := w.IntN(len(p))
		p = slices.Insert(p, from+1+w.IntN(len(p)-from), statement{{verb: rollsBack}})
		p = slices.Insert(p, from, statement{{verb: saves}})
	}
	return p
}

func (q query) picks(key int, t tuple) bool {
	return t.present && (q.key == anyValue || q.key == key) && (q.a == anyValue || q.a == int(t.a))
}

func (q query) show(t tuple) tuple {
	if q.returns&aColumn.Set() == 0 {
		t.a = 0
	}
	if q.returns&bColumn.Set() == 0 {
		t.b = 0
	}
	return t
}

func (q query) change(t tuple) tuple {
	switch q.verb {
	case setsA:
		t.a = q.value.a
	case setsB:
		t.b = q.value.b
	case bumpsB:
		t.b = 31*t.b + q.value.b
	case deletes:
		t = tuple{}
	default:
	}
	return t
}

// replay runs r's query alone and reports whether it gives the same answer.
func (r *result) replay(db *relation, trustAhead bool) bool {
	var got answer
	if r.join != anyValue {
		if got.joined = db[r.join]; got.joined != r.joined {
			return false
		}
	}
	switch r.verb {
	case inserts, insertsOrSkips:
		passed := r.rows[r.key].present
		same := db[r.key].present != passed
		if passed {
			db[r.key] = r.value
		}
		return same || trustAhead && r.ahead
	case checksParent:
		return db[r.key].present != r.failed || trustAhead && r.ahead
	default:
	}
	for key, t := range db {
		// SKIP LOCKED vouches only for the rows that it returns.
		if r.picks(key, t) && (!r.skips || r.rows[key].present) {
			if got.rows[key], db[key] = r.show(t), r.change(t); r.first {
				break
			}
		}
	}
	return got == r.answer
}

// replayAll does that for a transaction, and returns what it leaves.
func replayAll(seen []result, db relation, trustAhead bool) (relation, bool) {
	var saved []relation
	for i := range seen {
		switch r := &seen[i]; {
		case r.verb == saves:
			saved = append(saved, db)
		case r.verb == rollsBack:
			db, saved = saved[len(saved)-1], saved[:len(saved)-1]
		case !r.replay(&db, trustAhead):
			return db, false
		}
	}
	return db, true
}

// hasSerialOrder looks for an order, true to real time, that gives every answer and the final rows.
func hasSerialOrder(all []*attempt, initial, final relation) bool {
	type position struct {
		done uint
		db   relation
	}
	tried := map[position]bool{}
	var search func(position) bool
	search = func(p position) bool {
		if p.done == 1<<len(all)-1 {
			return p.db == final
		}
		if tried[p] {
			return false
		}
		tried[p] = true
		// all is in the order answered, so only the first that is left can bar another.
		var first *attempt
		for i, x := range all {
			if p.done&(1<<i) != 0 {
				continue
			}
			if first == nil {
				first = x
			}
			if x.began > first.answered {
				continue
			}
			if db, same := replayAll(x.seen, p.db, false); same && search(position{p.done | 1<<i, db}) {
				return true
			}
		}
		return false
	}
	return search(position{db: initial})
}

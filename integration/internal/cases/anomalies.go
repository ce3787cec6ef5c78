package cases

import "github.com/unskew/unskew/integration/internal/schedule"

const (
	doctorsSchema = "CREATE TABLE doctors (name text PRIMARY KEY, on_call bool NOT NULL)"
	doctorsSeed   = "INSERT INTO doctors VALUES ('alice', true), ('bob', true)"
)

var countOnCall = query("SELECT count(*) FROM doctors WHERE on_call")

func goOffCall(name string) schedule.Txn {
	return tx(countOnCall, exec("UPDATE doctors SET on_call = false WHERE name = $1", name).If(0, "2"))
}

// anomalies are the well-known ways in which snapshot isolation goes wrong.
func anomalies() []schedule.Case {
	sumInto := func(from, to int) schedule.Txn {
		return tx(
			query("SELECT sum(value) FROM sums WHERE class = $1", from),
			exec("INSERT INTO sums VALUES ($1, $2)", to, answer(0)))
	}
	book := func(from, to string) schedule.Txn {
		return tx(
			query("SELECT count(*) FROM bookings WHERE room = 7 AND starts < $2 AND ends > $1", from, to),
			exec("INSERT INTO bookings VALUES (7, $1, $2)", from, to).If(0, "0"))
	}

	readBalances := query("SELECT id, amount FROM balances ORDER BY id")
	deposit := exec("UPDATE balances SET amount = amount + 20 WHERE id = 1")
	withdraw := tx(
		query("SELECT sum(amount) FROM balances WHERE id IN (1, 2)"),
		exec("UPDATE balances SET amount = amount - 10 - CASE WHEN $1::int < 10 THEN 1 ELSE 0 END WHERE id = 2", answer(0)))
	overdraft := func(name string, others ...schedule.Txn) schedule.Case {
		return schedule.Case{
			Name:   name,
			Schema: "CREATE TABLE balances (id int PRIMARY KEY, amount int NOT NULL)",
			Seed:   "INSERT INTO balances VALUES (1, 0), (2, 0)",
			Txns:   append(txns(withdraw), others...),
		}
	}
	unobserved := overdraft("overdraft without the reader commits", tx(deposit))
	unobserved.MustCommit = true
	readOnly := tx(readBalances)
	readOnly.Options.ReadOnly = true
	readBatch := query("SELECT number FROM batch")

	return []schedule.Case{
		{
			Name:   "batch report",
			Schema: "CREATE TABLE batch (number int NOT NULL); CREATE TABLE receipts (batch int NOT NULL, amount int NOT NULL)",
			Seed:   "INSERT INTO batch VALUES (1); INSERT INTO receipts VALUES (1, 5)",
			Txns: txns(
				tx(readBatch, exec("INSERT INTO receipts VALUES ($1, 100)", answer(0))),
				tx(exec("UPDATE batch SET number = number + 1")),
				tx(readBatch, query("SELECT sum(amount) FROM receipts WHERE batch = $1::int - 1", answer(0)))),
		},
		overdraft("overdraft", tx(deposit), tx(readBalances)),
		overdraft("overdraft with a READ ONLY reader", bare(deposit), readOnly),
		overdraft("overdraft with a DEFERRABLE reader", bare(deposit),
			bare(exec("BEGIN READ ONLY DEFERRABLE").Glued(), readBalances, exec("COMMIT"))),
		overdraft("late reader", bare(deposit), tx(query("SELECT 1"), readBalances)),
		overdraft("late reader in autocommit", tx(deposit), bare(readBalances)),
		unobserved,
		{
			Name:   "colours",
			Schema: "CREATE TABLE dots (id int PRIMARY KEY, colour text NOT NULL)",
			Seed:   "INSERT INTO dots VALUES (1, 'white'), (2, 'black'), (3, 'white'), (4, 'black')",
			Txns: txns(
				tx(exec("UPDATE dots SET colour = 'black' WHERE colour = 'white'")),
				tx(exec("UPDATE dots SET colour = 'white' WHERE colour = 'black'"))),
		},
		{Name: "doctors", Schema: doctorsSchema, Seed: doctorsSeed, Txns: txns(goOffCall("alice"), goOffCall("bob"))},
		{
			Name:   "class sums",
			Schema: "CREATE TABLE sums (class int NOT NULL, value int NOT NULL)",
			Seed:   "INSERT INTO sums VALUES (1, 10), (1, 20), (2, 100), (2, 200)",
			Txns:   txns(sumInto(1, 2), sumInto(2, 1)),
		},
		{
			Name:   "double booking",
			Schema: "CREATE TABLE bookings (room int NOT NULL, starts timestamptz NOT NULL, ends timestamptz NOT NULL)",
			Txns:   txns(book("2030-01-01 10:00Z", "2030-01-01 12:00Z"), book("2030-01-01 11:00Z", "2030-01-01 13:00Z")),
		},
		{
			Name:   "orphan",
			Schema: "CREATE TABLE parents (id int PRIMARY KEY); CREATE TABLE children (id int PRIMARY KEY, parent int NOT NULL)",
			Seed:   "INSERT INTO parents VALUES (1)",
			Txns: txns(
				tx(query("SELECT count(*) FROM parents WHERE id = $1", 1), exec("INSERT INTO children VALUES (1, $1)", 1).If(0, "1")),
				tx(query("SELECT count(*) FROM children WHERE parent = $1", 1), exec("DELETE FROM parents WHERE id = $1", 1).If(0, "0"))),
		},
	}
}

// classics are the phenomena of the SQL standard and of Adya's thesis, and the
// orders that are serial but go against real time.
func classics() []schedule.Case {
	get := func(id int) step { return query("SELECT v FROM item WHERE id = $1", id) }
	set := func(id, v int) step { return exec("UPDATE item SET v = $2 WHERE id = $1", id, v) }
	add := func(id, v int) step { return exec("INSERT INTO item VALUES ($1, 'cy', $2)", id, v) }
	thirds := query("SELECT id FROM item WHERE v % 3 = 0 ORDER BY id")
	large := query("SELECT count(*) FROM item WHERE v > 15")
	increase := func(by int) schedule.Txn {
		return tx(get(1), exec("UPDATE item SET v = $1::int + $2 WHERE id = 1", answer(0), by))
	}
	on := func(baseline schedule.Baseline, name string, all ...schedule.Txn) schedule.Case {
		return schedule.Case{Name: name, Schema: baseSchema, Seed: baseSeed, Txns: all, Baseline: baseline}
	}
	const (
		none      = schedule.NoIsolation
		committed = schedule.ReadCommitted
		snapshot  = schedule.RepeatableRead
		stale     = schedule.StaleSnapshots
	)
	return []schedule.Case{
		on(none, "G0 dirty write", tx(set(1, 11), set(2, 21)), tx(set(1, 12), set(2, 22))),
		on(none, "G1a dirty read", schedule.Txn{Steps: steps(set(1, 11), set(1, 10)), RollsBack: true}, tx(get(1))),
		on(none, "G1b intermediate read", tx(set(1, 11), set(1, 12)), tx(get(1))),
		on(none, "G1c circular information flow", tx(set(1, 11), get(2)), tx(set(2, 22), get(1))),
		on(none, "OTV observed transaction vanishes",
			bare(exec("UPDATE item SET v = v + 1")), tx(set(1, 12), set(2, 22)), tx(get(1), get(2))),
		on(committed, "non-repeatable read", tx(get(1), get(1)), tx(set(1, 11))),
		on(committed, "phantom", tx(large, large), tx(add(3, 30))),
		on(committed, "PMP predicate many preceders", tx(query("SELECT id FROM item WHERE v = 30"), thirds), tx(add(3, 30))),
		on(committed, "PMP on a write predicate", tx(exec("UPDATE item SET v = v + 10")), tx(exec("DELETE FROM item WHERE v = 20"))),
		on(committed, "P4 lost update", increase(1), increase(2)),
		on(committed, "G-single read skew", tx(get(1), get(2)), tx(set(1, 12), set(2, 18))),
		on(snapshot, "G2-item write skew", tx(get(2), set(1, 11)), tx(get(1), set(2, 21))),
		on(snapshot, "G2 predicate write skew", tx(thirds, add(3, 30)), tx(thirds, add(4, 42))),
		on(snapshot, "G2 through three transactions",
			tx(get(1), set(2, 21)),
			tx(exec("UPDATE flag SET up = (SELECT v FROM item WHERE id = 2)")),
			bare(exec("UPDATE item SET v = (SELECT up FROM flag) WHERE id = 1"))),
		on(stale, "stale read", tx(set(1, 11)), tx(get(1))),
		on(stale, "immortal write", tx(add(3, 30)), tx(exec("UPDATE item SET v = 31 WHERE id = 3"))),
		on(committed, "causal reverse", tx(get(1), get(2)), bare(set(1, 11)), bare(set(2, 21))),
		// C before A before B is serial, but B may end before C starts.
		on(snapshot, "causal reverse on snapshots", tx(get(1), set(2, 21)), bare(set(1, 11)), tx(get(2))),
	}
}

package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// disjoint are pairs that keep to their own data, yet which PostgreSQL's
// SERIALIZABLE tends to abort on small tables.
func disjoint() []schedule.Case {
	const schema = `
		CREATE TABLE accounts (id int PRIMARY KEY, name text NOT NULL UNIQUE, credit int NOT NULL);
		CREATE TABLE entries (account int NOT NULL, amount int NOT NULL);
		CREATE INDEX ON entries (account);
		CREATE VIEW entry_view AS SELECT account AS holder, amount FROM entries;
		CREATE VIEW statements AS SELECT a.id, a.name, e.amount FROM accounts a JOIN entries e ON e.account = a.id;`
	const seed = `
		INSERT INTO accounts VALUES (10, 'ann', 0), (20, 'bob', 0);
		INSERT INTO entries VALUES (10, 1), (10, 2), (20, 3), (20, 4);`
	pair := func(name string, indexedKey bool, txn func(own int) schedule.Txn) schedule.Case {
		return schedule.Case{Name: name, Schema: schema, Seed: seed, Txns: txns(txn(10), txn(20)), MustCommit: true, IndexedKey: indexedKey}
	}
	fill := func(own int) step { return exec("INSERT INTO entries VALUES ($1, $2)", own, answer(0)) }
	sumAndFill := func(name string, indexedKey bool, sum string) schedule.Case {
		return pair(name, indexedKey, func(own int) schedule.Txn { return tx(query(sum, own), fill(own)) })
	}
	ownRange := func(name, sum, insert string) schedule.Case {
		return pair(name, false, func(own int) schedule.Txn { return tx(query(sum, own, own+10), exec(insert, own+9, answer(0))) })
	}
	ownList := func(name, sum string) schedule.Case {
		return pair(name, false, func(own int) schedule.Txn { return tx(query(sum, own, 45-own), fill(45-own)) })
	}
	newName := map[int]string{10: "cy", 20: "di"}

	return []schedule.Case{
		pair("absent key", true, func(own int) schedule.Txn {
			return tx(
				query("SELECT count(*) FROM accounts WHERE id = $1", own+1),
				exec("INSERT INTO accounts VALUES ($1, $2, 0)", own+1, newName[own]).If(0, "0"))
		}),
		pair("absent text key in literals", true, func(own int) schedule.Txn {
			name := "'" + newName[own] + "'"
			return tx(
				query("SELECT count(*) FROM accounts WHERE name = "+name),
				exec("INSERT INTO accounts VALUES ($1, "+name+", 0)", own+1).If(0, "0"))
		}),
		pair("own row", true, func(own int) schedule.Txn {
			return tx(
				query("SELECT credit FROM accounts WHERE id = $1", own),
				exec("UPDATE accounts SET credit = credit + 1 WHERE id = $1", own))
		}),
		sumAndFill("own sum", true, "SELECT sum(amount) FROM entries WHERE account = $1"),
		sumAndFill("own sum through a view", true, "SELECT sum(amount) FROM entry_view WHERE holder = $1"),
		sumAndFill("own join", true, "SELECT sum(amount) FROM accounts a JOIN entries e ON e.account = a.id WHERE a.id = $1"),
		sumAndFill("own join through a view", true, "SELECT sum(amount) FROM statements WHERE id = $1"),
		sumAndFill("own subquery", false, "SELECT (SELECT sum(amount) FROM entries WHERE account = a.id) FROM accounts a WHERE id = $1"),
		sumAndFill("own CTE", false, "WITH mine AS (SELECT amount FROM entries WHERE account = $1) SELECT sum(amount) FROM mine"),
		ownRange("own range",
			"SELECT sum(amount) FROM entries WHERE account >= $1 AND account < $2", "INSERT INTO entries VALUES ($1, $2)"),
		ownRange("own range through a view",
			"SELECT sum(amount) FROM entry_view WHERE holder >= $1 AND holder < $2", "INSERT INTO entry_view VALUES ($1, $2)"),
		ownList("own IN list", "SELECT sum(amount) FROM entries WHERE account IN ($1, $2)"),
		ownList("own IN list through a view", "SELECT sum(amount) FROM entry_view WHERE holder IN ($1, $2)"),
		ownList("own OR", "SELECT sum(amount) FROM entries WHERE account = $1 OR account = $2"),
		pair("own ANY", false, func(own int) schedule.Txn {
			return tx(query("SELECT sum(amount) FROM entries WHERE account = ANY($1)", []int64{int64(own), int64(45 - own)}), fill(45-own))
		}),
		pair("different columns", false, func(own int) schedule.Txn {
			return tx(
				query("SELECT name FROM accounts WHERE id = $1", 30-own),
				exec("UPDATE accounts SET credit = credit + 1 WHERE id = $1", own))
		}),
	}
}

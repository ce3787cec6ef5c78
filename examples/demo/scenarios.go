package main

// scenario is a few transactions, each correct alone, and one interleaving of them.
type scenario struct {
	name  string
	story string
	setup string
	steps []step
	state string // a query that sums the data up as one text value
}

// step is one statement of a transaction. $1 is the last value that it read.
type step struct {
	who   string
	label string
	sql   string
}

const commit = "COMMIT"

var scenarios = []scenario{
	{
		name:  "Doctors",
		story: "A doctor may go home only if another stays on call.",
		setup: `DROP TABLE IF EXISTS doctors;
			CREATE TABLE doctors (name text PRIMARY KEY, on_call boolean NOT NULL);
			INSERT INTO doctors VALUES ('Alice', true), ('Bob', true)`,
		steps: []step{
			{"A", "count the doctors on call", "SELECT count(*) FROM doctors WHERE on_call"},
			{"B", "count the doctors on call", "SELECT count(*) FROM doctors WHERE on_call"},
			{"A", "if 2, send Alice home", "UPDATE doctors SET on_call = false WHERE name = 'Alice' AND $1::int >= 2"},
			{"B", "if 2, send Bob home", "UPDATE doctors SET on_call = false WHERE name = 'Bob' AND $1::int >= 2"},
			{"A", "commit", commit},
			{"B", "commit", commit},
		},
		state: "SELECT coalesce(string_agg(name, ', ' ORDER BY name), 'nobody') || ' on call' FROM doctors WHERE on_call",
	},
	{
		name:  "Class sums",
		story: "Each adds one class's sum to the other class. Whichever goes second must get 330.",
		setup: `DROP TABLE IF EXISTS entries;
			CREATE TABLE entries (class int NOT NULL, value int NOT NULL);
			INSERT INTO entries VALUES (1, 10), (1, 20), (2, 100), (2, 200)`,
		steps: []step{
			{"A", "sum class 1", "SELECT sum(value) FROM entries WHERE class = 1"},
			{"B", "sum class 2", "SELECT sum(value) FROM entries WHERE class = 2"},
			{"A", "insert the sum into class 2", "INSERT INTO entries VALUES (2, $1)"},
			{"B", "insert the sum into class 1", "INSERT INTO entries VALUES (1, $1)"},
			{"A", "commit", commit},
			{"B", "commit", commit},
		},
		state: "SELECT string_agg(value::text, ' ' ORDER BY class, value) FROM entries",
	},
	{
		name:  "Overdraft",
		story: "An overdraft costs 1. If a report shows the deposit before the withdrawal, no fee is due.",
		setup: `DROP TABLE IF EXISTS accounts;
			CREATE TABLE accounts (name text PRIMARY KEY, balance int NOT NULL);
			INSERT INTO accounts VALUES ('savings', 0), ('checking', 0)`,
		steps: []step{
			{"B", "add up both balances", "SELECT sum(balance) FROM accounts"},
			{"P", "pay 20 into savings", "UPDATE accounts SET balance = balance + 20 WHERE name = 'savings'"},
			{"P", "commit", commit},
			{"R", "report both balances", balances},
			{"R", "commit", commit},
			{"B", "take 10, or 11 if overdrawn", `UPDATE accounts
				SET balance = balance - CASE WHEN $1::int < 10 THEN 11 ELSE 10 END WHERE name = 'checking'`},
			{"B", "commit", commit},
		},
		state: balances,
	},
}

const balances = "SELECT string_agg(name || ' ' || balance::text, ', ' ORDER BY name DESC) FROM accounts"

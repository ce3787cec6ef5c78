package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// ordinary holds everyday work that resembles the rare cases and must not pay for them.
func ordinary() []schedule.Case {
	const (
		accounts    = "CREATE TABLE accounts (id serial PRIMARY KEY, owner text, balance int NOT NULL DEFAULT 0);"
		twoAccounts = "INSERT INTO accounts (owner) VALUES ('ann'), ('bob')"
	)
	commits := func(name, schema string, a, b []step) schedule.Case {
		// Each first takes its snapshot, so that the other can commit in between.
		return schedule.Case{
			Name: name, Schema: accounts + schema, Seed: twoAccounts, MustCommit: true, IndexedKey: true, Unstable: []string{"id"},
			Txns: txns(tx(append(turn("SELECT 1"), a...)...), tx(append(turn("SELECT 1"), b...)...)),
		}
	}
	open := func(owner string) []step { return turn("INSERT INTO accounts (owner) VALUES ('" + owner + "')") }
	pay := func(table, id string) string {
		return "UPDATE " + table + " SET balance = balance + 1 WHERE id = " + id
	}
	return []schedule.Case{
		commits("two inserts with serial keys", "", open("cy"), open("di")),
		commits("an insert with a serial key beside a delete", "", open("cy"), turn("DELETE FROM accounts WHERE id = 1")),
		commits("two updates audited under a serial key",
			"CREATE TABLE audit (id serial PRIMARY KEY, account int);"+trigger("AFTER UPDATE ON accounts", "INSERT INTO audit (account) VALUES (new.id)"),
			turn(pay("accounts", "1")), turn(pay("accounts", "2"))),
		commits("two updates through a plain view", "CREATE VIEW balances AS SELECT id, balance FROM accounts",
			turn(pay("balances", "1")), turn(pay("balances", "2"))),
		commits("an undone update beside an update of another row", "",
			turn("SAVEPOINT trial", pay("accounts", "1"), "ROLLBACK TO trial", pay("accounts", "1")), turn(pay("accounts", "2"))),
		commits("two callers of one function", "CREATE FUNCTION interest(int) RETURNS int LANGUAGE sql AS 'SELECT $1 / 10 + 1'",
			turn("UPDATE accounts SET balance = interest(balance) WHERE id = 1"), turn("UPDATE accounts SET balance = interest(balance) WHERE id = 2")),
	}
}

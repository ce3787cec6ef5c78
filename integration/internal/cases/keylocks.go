package cases

import (
	"slices"

	"github.com/unskew/unskew/integration/internal/schedule"
)

// keyLocks aims at the reads and writes whose locks are easily left out or lost.
func keyLocks() []schedule.Case {
	const (
		schema = `
			CREATE TABLE notes (n int);
			CREATE TABLE tasks (id int PRIMARY KEY, queue int, rank int, cost int);
			CREATE INDEX ON tasks (queue, rank);`
		seed     = "INSERT INTO tasks VALUES (1, 1, 1, 10), (2, 2, 2, 20);"
		readCost = "SELECT cost FROM tasks WHERE id = 1"
	)
	charge := turn("UPDATE tasks SET cost = 0 WHERE id = 1")
	all := []duel{
		{
			name: "row leaves the second column of a key",
			a1:   turn("SELECT count(*) FROM tasks WHERE queue = 1 AND rank = 1"), b2: turn("UPDATE tasks SET rank = rank + 1 WHERE id = 1"),
		},
		{
			name: "upsert changes a row under another key",
			a1:   turn("SELECT sum(cost) FROM tasks WHERE queue = 1"), b2: turn("INSERT INTO tasks VALUES (1, 9, 9, 9) ON CONFLICT (id) DO UPDATE SET cost = 0"),
		},
		{
			name: "deferred check is undone", schema: "CREATE TABLE steps (task int REFERENCES tasks INITIALLY DEFERRED);", beyondNative: true,
			a1: turn("INSERT INTO steps VALUES (1)", "SAVEPOINT s", "SET CONSTRAINTS ALL IMMEDIATE", "ROLLBACK TO s", "DELETE FROM steps"),
			b2: turn("DELETE FROM tasks WHERE id = 1"),
		},
		{
			name: "undone read of a table that is then locked", schema: "CREATE TABLE scratch (n int);", altersTables: true,
			a1: turn("SAVEPOINT s", readCost, "ROLLBACK TO s"),
			b2: slices.Concat(steps(exec("TRUNCATE scratch").Glued(), exec("LOCK TABLE tasks").Glued()), charge),
		},
	}
	for i := range all {
		d := &all[i]
		d.schema, d.seed = schema+d.schema, seed+d.seed
		// A run that opens with a write locks from the start, and has no replay to fall back on.
		d.a1 = slices.Concat(steps(exec("INSERT INTO notes VALUES (1)").Glued()), d.a1)
	}
	return duels(all...)
}

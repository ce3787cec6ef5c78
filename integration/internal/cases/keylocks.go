package cases

import (
	"slices"

	"github.com/unskew/unskew/integration/internal/schedule"
)

// keyLocks has a read by one index meet a write that names its row by another.
func keyLocks() []schedule.Case {
	const (
		schema = `
			CREATE TABLE notes (n int);
			CREATE TABLE tasks (id int PRIMARY KEY, queue int, rank int, cost int);
			CREATE INDEX ON tasks (queue, rank);`
		seed = "INSERT INTO tasks VALUES (1, 1, 1, 10), (2, 2, 2, 20);"
	)
	all := []duel{
		{
			name: "row leaves the second column of a key",
			a1:   turn("SELECT count(*) FROM tasks WHERE queue = 1 AND rank = 1"),
			b2:   turn("UPDATE tasks SET rank = rank + 1 WHERE id = 1"),
		},
		{
			name: "upsert changes a row under another key",
			a1:   turn("SELECT sum(cost) FROM tasks WHERE queue = 1"),
			b2:   turn("INSERT INTO tasks VALUES (1, 9, 9, 9) ON CONFLICT (id) DO UPDATE SET cost = 0"),
		},
	}
	for i := range all {
		d := &all[i]
		d.schema, d.seed = schema+d.schema, seed+d.seed
		// A run that opens with a write locks from the start, so its read is not saved by a replay.
		d.a1 = slices.Concat(steps(exec("INSERT INTO notes VALUES (1)").Glued()), d.a1)
	}
	return duels(all...)
}

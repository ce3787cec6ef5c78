package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// viewWrites covers what a write through a view does beyond the view's rows and columns.
func viewWrites() []schedule.Case {
	const (
		files      = "CREATE TABLE files (id int, pinned bool);"
		pinnedFile = "INSERT INTO files VALUES (1, true)"
	)
	unpin := turn("UPDATE files SET pinned = false WHERE id = 1")
	countUnranked := turn("SELECT count(*) FROM players WHERE rank IS NULL")
	return duels(
		duel{
			name: "CHECK OPTION runs on a row that the outer view filters out",
			schema: `CREATE TABLE guests (id int); CREATE TABLE banned (id int);
				CREATE VIEW welcome AS SELECT id FROM guests g
					WHERE NOT EXISTS (SELECT FROM banned b WHERE b.id = g.id) WITH CHECK OPTION;
				CREATE VIEW latecomers AS SELECT id FROM welcome WHERE id > 100`,
			a1: turn("INSERT INTO latecomers VALUES (1)"), b1: turn("INSERT INTO latecomers VALUES (2)"),
			a2: turn("INSERT INTO banned VALUES (2)"), b2: turn("INSERT INTO banned VALUES (1)"),
		},
		duel{
			name: "RETURNING runs a subquery on a row that left the view",
			schema: `CREATE TABLE tickets (id int PRIMARY KEY, status text); CREATE TABLE remarks (ticket int, status text);
				CREATE VIEW inbox AS SELECT id, status,
					(SELECT count(*) FROM remarks r WHERE r.ticket = t.id AND r.status = t.status) AS remarked
					FROM tickets t WHERE status = 'open'`,
			seed: "INSERT INTO tickets VALUES (1, 'open'), (2, 'open')",
			a1:   turn("UPDATE inbox SET status = 'shut' WHERE id = 1 RETURNING remarked"),
			b1:   turn("UPDATE inbox SET status = 'shut' WHERE id = 2 RETURNING remarked"),
			a2:   turn("INSERT INTO remarks VALUES (2, 'shut')"), b2: turn("INSERT INTO remarks VALUES (1, 'shut')"),
		},
		duel{
			name: "SET DEFAULT stores NULL",
			schema: `CREATE TABLE players (id int PRIMARY KEY, rank int DEFAULT 9); CREATE INDEX ON players (rank);
				CREATE VIEW roster AS SELECT * FROM players`,
			seed: "INSERT INTO players VALUES (1, 3), (2, 4)",
			a1:   countUnranked, b1: countUnranked,
			a2: turn("UPDATE roster SET rank = DEFAULT WHERE rank = 3"), b2: turn("UPDATE roster SET rank = DEFAULT WHERE rank = 4"),
		},
		duel{
			name: "a rule below reads a hidden column", seed: pinnedFile,
			schema: files + `CREATE RULE keep AS ON DELETE TO files WHERE old.pinned DO INSTEAD NOTHING;
				CREATE VIEW listing AS SELECT id FROM files`,
			a1: turn("DELETE FROM listing WHERE id = 1"), b2: unpin,
		},
		duel{
			name: "an INSTEAD OF trigger below reads a hidden column", seed: pinnedFile,
			schema: files + "CREATE VIEW details AS SELECT id, pinned FROM files;" +
				trigger("INSTEAD OF DELETE ON details", "IF NOT old.pinned THEN RETURN old; END IF") +
				"CREATE VIEW listing AS SELECT id FROM details",
			a1: turn("DELETE FROM listing WHERE id = 1"), b2: unpin,
		},
	)
}

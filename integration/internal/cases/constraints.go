package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// constraints are checks that read, and that see past the snapshot.
func constraints() []schedule.Case {
	users := func(name, unique string, all ...schedule.Txn) schedule.Case {
		return schedule.Case{
			Name:   name,
			Schema: "CREATE TABLE users (id int PRIMARY KEY, email text NOT NULL);" + unique,
			Seed:   "INSERT INTO users VALUES (1, 'ann@example.com')",
			Txns:   all,
		}
	}
	const unique = "ALTER TABLE users ADD UNIQUE (email)"
	find := func(email string) step { return query("SELECT count(*) FROM users WHERE email = $1", email) }
	add := func(id int, email string) step { return exec("INSERT INTO users VALUES ($1, $2)", id, email) }
	const ann, cy = "ann@example.com", "cy@example.com"
	removeAnn := tx(exec("DELETE FROM users WHERE id = 1"))
	beyondNative := func(c schedule.Case) schedule.Case { c.BeyondNative = true; return c }
	commits := func(c schedule.Case) schedule.Case { c.MustCommit, c.IndexedKey = true, true; return c }

	const parts = "CREATE TABLE parts (id int PRIMARY KEY, item int REFERENCES item);"
	const slots = "CREATE TABLE slots (id int PRIMARY KEY, during int4range, EXCLUDE USING gist (during WITH &&))"
	const oneSlot = "INSERT INTO slots VALUES (1, '[1,5)')"
	addSlot := exec("INSERT INTO slots VALUES (2, '[4,8)')")
	removeItem := steps(exec("DELETE FROM item WHERE id = 1"))
	addPart := func(id int) schedule.Txn {
		return tx(query("SELECT count(*) FROM parts WHERE id = $1", id), exec("INSERT INTO parts VALUES ($1, 1)", id))
	}

	return []schedule.Case{
		beyondNative(users("unique check passes after a concurrent delete", unique, tx(find(ann), add(2, ann)), removeAnn)),
		beyondNative(users("deferred unique check passes", unique+" INITIALLY DEFERRED", tx(find(ann), add(2, ann)), removeAnn)),
		beyondNative(users("unique expression index passes", "CREATE UNIQUE INDEX ON users (lower(email))", tx(find(ann), add(2, "ANN@example.com")), removeAnn)),
		beyondNative(users("partial unique index passes", "CREATE UNIQUE INDEX ON users (email) WHERE id > 0",
			tx(query("SELECT id FROM users WHERE email = $1", ann), add(2, ann)), tx(exec("UPDATE users SET id = -1 WHERE id = 1")))),
		beyondNative(users("ON CONFLICT inserts after a concurrent delete", unique,
			tx(find(ann), exec("INSERT INTO users VALUES (2, $1) ON CONFLICT DO NOTHING", ann)), removeAnn)),
		users("key read as absent is a conflict", unique, tx(find(cy), add(2, cy).If(0, "0")), tx(find(cy), add(3, cy).If(0, "0"))),
		beyondNative(users("caught violation shows a later row", unique, tx(add(2, cy).Caught(), find(cy)), tx(add(3, cy)))),
		commits(users("different unique keys commit", unique, tx(find(cy), add(2, cy)), tx(find("di"), add(3, "di")))),

		edge{name: "caught unique violation", beyondNative: true, read: steps(exec("INSERT INTO item VALUES (1, 'cy', 0)").Caught()), write: removeItem}.overlaps(),
		edge{name: "ON CONFLICT DO NOTHING", beyondNative: true, read: steps(exec("INSERT INTO item VALUES (1, 'cy', 0) ON CONFLICT DO NOTHING")), write: removeItem}.overlaps(),
		edge{
			name: "unique check passes in a savepoint", beyondNative: true,
			read:  steps(exec("SAVEPOINT s").Glued(), exec("INSERT INTO item VALUES (3, 'cy', 0)").Caught().Glued(), exec("ROLLBACK TO s")),
			write: steps(exec("INSERT INTO item VALUES (3, 'di', 0)")),
		}.overlaps(),
		edge{
			name: "caught exclusion violation", beyondNative: true, schema: slots, seed: oneSlot,
			read: steps(addSlot.Caught()), write: steps(exec("DELETE FROM slots WHERE id = 1")),
		}.overlaps(),
		{
			Name: "exclusion check passes after a concurrent delete", BeyondNative: true, Schema: slots, Seed: oneSlot,
			Txns: txns(tx(query("SELECT count(*) FROM slots WHERE id = 1"), addSlot), tx(exec("DELETE FROM slots WHERE id = 1"))),
		},
		edge{
			name: "caught missing parent", schema: parts,
			read: steps(exec("INSERT INTO parts VALUES (1, 3)").Caught()), write: steps(exec("INSERT INTO item VALUES (3, 'cy', 0)")),
		}.overlaps(),
		edge{
			name: "caught remaining child", schema: parts, seed: "INSERT INTO parts VALUES (1, 1)",
			read: steps(removeItem[0].Caught()), write: steps(exec("DELETE FROM parts WHERE id = 1")),
		}.overlaps(),
		edge{
			name:   "deferred foreign key checked early",
			schema: "CREATE TABLE parts (item int REFERENCES item INITIALLY DEFERRED)",
			read: steps(exec("SAVEPOINT s").Glued(), exec("INSERT INTO parts VALUES (3)").Glued(),
				exec("SET CONSTRAINTS ALL IMMEDIATE").Caught().Glued(), exec("ROLLBACK TO s")),
			write: steps(exec("INSERT INTO item VALUES (3, 'cy', 0)")),
		}.overlaps(),
		{
			Name: "foreign key passes after a concurrent delete", BeyondNative: true,
			Schema: baseSchema + parts, Seed: baseSeed + "INSERT INTO parts VALUES (1, 1)",
			Txns: txns(tx(query("SELECT count(*) FROM parts WHERE id = 1"), removeItem[0]), tx(exec("DELETE FROM parts WHERE id = 1"))),
		},
		commits(schedule.Case{Name: "children of one parent commit", Schema: baseSchema + parts, Seed: baseSeed, Txns: txns(addPart(1), addPart(2))}),
		edge{name: "foreign key ignores other columns", schema: parts, read: steps(exec("INSERT INTO parts VALUES (1, 1)"))}.misses(),
		edge{
			name: "failed CHECK reveals its columns", schema: "ALTER TABLE item ADD CHECK (owner <> 'cy' OR v > 10)",
			read: steps(exec("UPDATE item SET owner = 'cy' WHERE id = 1").Caught()),
		}.overlaps(),
	}
}

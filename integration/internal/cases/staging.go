package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// staging is work whose keys come from a temporary table.
func staging() []schedule.Case {
	const join = "SELECT sum(item.v) FROM item JOIN staged s ON s.id = item.id"
	staged := func(name, row string, then ...step) edge {
		return edge{
			name: name, readerSession: []string{"CREATE TEMP TABLE staged (id int, other int) ON COMMIT DELETE ROWS"},
			read: append(steps(exec("INSERT INTO staged VALUES "+row).Glued()), then...),
		}
	}
	skips := func(name, row string) edge {
		e := staged(name, row, exec("INSERT INTO item (id) SELECT id FROM staged ON CONFLICT DO NOTHING"))
		e.write = steps(exec("DELETE FROM item WHERE id = 1"))
		return e
	}
	absent := func(name, row string) edge {
		e := staged(name, row, query("SELECT count(*) FROM staged s WHERE NOT EXISTS (SELECT FROM item WHERE item.id = s.id)"))
		e.write = steps(exec("INSERT INTO item (id) VALUES (3)"))
		return e
	}
	shifted := skips("a trigger changes the staged key", "(2, 0)")
	shifted.schema = trigger("BEFORE INSERT ON item", "NEW.id := NEW.id - 1")
	return []schedule.Case{
		staged("join", "(1, 2)", query(join)).overlaps(),
		staged("join to another row", "(2, 1)", query(join)).misses(),
		staged("outer join", "(2, 1)", query("SELECT sum(v) FROM item LEFT JOIN staged s ON s.id = item.id")).overlaps(),
		staged("union with other keys", "(2, 1)", query("SELECT sum(v) FROM item JOIN (SELECT id FROM staged UNION SELECT other FROM staged) s USING (id)")).overlaps(),
		staged("columns are renamed", "(2, 1)", query("SELECT sum(v) FROM item JOIN staged s(other, id) USING (id)")).overlaps(),
		absent("absent key", "(3, 4)").overlaps(),
		absent("another absent key", "(4, 3)").misses(),
		skips("DO NOTHING skips a row", "(1, 2)").overlaps(),
		skips("DO NOTHING skips another row", "(2, 1)").misses(),
		shifted.overlaps(),
	}
}

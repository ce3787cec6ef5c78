package differential

import (
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"
)

type statement struct {
	sql  string
	args []any
}

func with(sql string, args ...any) statement { return statement{sql, args} }

// Most of these are writes to which unskew adds a RETURNING list of its own.
var writes = []statement{
	with("INSERT INTO items (owner, label) VALUES ($1, $2)", 1, "cap"),
	with("INSERT INTO items (owner) VALUES (1), (2) RETURNING id"),
	with("INSERT INTO items DEFAULT VALUES RETURNING *;"),
	with("INSERT INTO items (owner) SELECT id FROM owners ORDER BY id -- RETURNING id"),
	with("INSERT INTO owners VALUES ($1, $2) ON CONFLICT DO NOTHING", 1, "ann"),
	with("INSERT INTO owners VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET name = excluded.name", 1, "amy"),
	with("INSERT INTO events VALUES (1, 'kept'), (2, 'skip')"),
	with("UPDATE items SET price = price + 1 WHERE id = $1; /* done */ ", 1),
	with("UPDATE items SET price = 0 WHERE id = $1", 99),
	with("UPDATE items SET price = 0 WHERE id = $1 RETURNING label", 99),
	with(`UPDATE items AS "I" SET label = 'é' WHERE id = $1 RETURNING price * 2 AS twice, NULL, owner`, 2),
	with("UPDATE items SET label = o.name FROM owners o WHERE o.id = owner AND items.id = 3 RETURNING *"),
	with("UPDATE cheap_items SET label = $1 WHERE id = 1", "nib"),
	with("WITH gone AS (DELETE FROM items WHERE id = $1 RETURNING owner) SELECT * FROM gone", 2),
	with("WITH o AS (SELECT 2 AS id) UPDATE items SET price = 3 WHERE owner IN (SELECT id FROM o)"),
	with("MERGE INTO owners USING (VALUES (2), (3)) v (id) ON owners.id = v.id WHEN MATCHED THEN UPDATE SET name = 'bo' WHEN NOT MATCHED THEN INSERT VALUES (v.id, 'cy')"),
	with("DELETE FROM items USING owners WHERE owners.id = owner AND name = $1", "bo"),
	with("DELETE FROM owners WHERE id = $1 RETURNING name", 1),
	with("INSERT INTO items (owner) SELECT 2 FROM generate_series(1, 1200)"),
	with("DELETE FROM items WHERE id > 20"),
	with("EXPLAIN (COSTS OFF, VERBOSE) INSERT INTO owners VALUES (9, 'x')"),
	with("SELECT id FROM owners ORDER BY id FOR UPDATE"),
	with("-- nothing"),
}

func TestWritesGiveTheSameRowsAndCounts(t *testing.T) {
	compare(t, "", func(r *recorder) {
		// unskew asks for the columns that readers filter on.
		r.query(succeeds, "SELECT id FROM items WHERE owner = $1 AND label = $2 AND price > 1", 1, "pen")
		for _, run := range []func(string, string, ...any){r.exec, r.query} {
			for _, inTransaction := range []bool{false, true} {
				r.must(second(r.plain.Exec(r.ctx, reset)))
				if inTransaction {
					r.begin()
				}
				for _, s := range writes {
					run(succeeds, s.sql, s.args...)
				}
				if inTransaction {
					r.commit(succeeds)
				}
				r.query(succeeds, "SELECT * FROM items ORDER BY id")
			}
		}
	})
}

var failures = []struct {
	code string
	statement
}{
	{"23505", with("INSERT INTO owners VALUES ($1, $2)", 3, "ann")},
	{"23502", with("UPDATE owners SET name = $1 WHERE id = 1", nil)},
	{"23503", with("INSERT INTO items (owner) VALUES ($1)", 9)},
	{"23514", with("UPDATE items SET price = $1 WHERE id = 1", -1)},
	{"44000", with("UPDATE cheap_items SET price = 9 WHERE id = 1")},
	{"22001", with("INSERT INTO items (label) VALUES ($1)", "far too long a label")},
	{"22P02", with("UPDATE items SET label = 'é' WHERE id = 'one'")},
	{"22012", with("SELECT 1 / (3 - g) FROM generate_series(1, 5) g")},
	{"42601", with("SELEC 1")},
	{"42601", with("UPDATE items SET price = ")},
	{"42601", with("SELECT 'unterminated")},
	{"42P01", with("  /* é */ DELETE FROM missing")},
	{"42703", with("UPDATE items SET price = 1 WHERE id = 1 RETURNING missing")},
	{"42883", with("SELECT missing(id) FROM items")},
	{"U0001", with("INSERT INTO events VALUES (1, 'kept'), (2, $1)", "bad")},
	{"42P01", with("DO $$ BEGIN PERFORM FROM missing; END $$")},
}

func TestErrorsAreTheSameInEveryField(t *testing.T) {
	compare(t, "", func(r *recorder) {
		for _, f := range failures {
			r.exec(f.code, f.sql, f.args...)
			r.query(f.code, f.sql, f.args...)
			r.begin()
			r.query(f.code, f.sql, f.args...)
			r.rollback()
		}
	})
}

func TestFailedTransactionsBehaveTheSame(t *testing.T) {
	compare(t, "", func(r *recorder) {
		r.begin()
		r.exec(succeeds, "INSERT INTO owners VALUES (3, 'cy')")
		r.exec(succeeds, "SAVEPOINT a")
		r.exec("23505", "INSERT INTO owners VALUES ($1, 'cy')", 4)
		r.query("25P02", "SELECT name FROM owners WHERE id = $1", 1)
		r.exec(succeeds, "ROLLBACK TO a")
		r.exec(succeeds, "RELEASE a")
		r.commit(succeeds)

		r.begin()
		r.exec(succeeds, "DELETE FROM items")
		r.exec("3B001", "RELEASE missing")
		r.exec("25P02", "DELETE FROM owners")
		if err := r.client.end(r.ctx, true); !errors.Is(err, pgx.ErrTxCommitRollback) {
			r.Errorf("the commit of a failed transaction gave %v", err)
		}

		r.must(r.client.begin(r.ctx, true))
		r.exec("25006", "DELETE FROM items WHERE id = $1", 1)
		r.rollback()
		r.begin()
		r.exec("25001", "VACUUM items")
		r.rollback()
	})
}

func TestScriptsAndSessionStateAreTheSame(t *testing.T) {
	compare(t, "", func(r *recorder) {
		r.exec(succeeds, "INSERT INTO owners VALUES (3, 'cy'); UPDATE items SET owner = 3 WHERE id < 3")
		r.exec("23505", "DELETE FROM items; INSERT INTO owners VALUES (3, 'cy')")
		r.exec("42703", "UPDATE items SET label = 'é' WHERE id = 1; SELECT missing FROM items")
		r.exec(succeeds, "BEGIN; DELETE FROM items WHERE id = 1; COMMIT; BEGIN; DELETE FROM items; ROLLBACK")
		r.exec(succeeds, "SET TimeZone = 'Asia/Kolkata'")
		r.begin()
		r.exec(succeeds, "SET LOCAL TimeZone = 'UTC'")
		r.exec(succeeds, "DECLARE c CURSOR FOR SELECT id::text FROM items ORDER BY id")
		r.query(succeeds, "FETCH 1 FROM c")
		r.query(succeeds, "SHOW TimeZone")
		r.commit(succeeds)
		r.query(succeeds, "SELECT timestamptz '2024-01-01 00:00Z'::text")
		r.wantSeen("05:30:00+05:30")
		r.exec(succeeds, "PREPARE relabel (int) AS UPDATE items SET label = 'set' WHERE id = $1")
		r.exec(succeeds, "EXECUTE relabel (2)")
		r.exec(succeeds, "CREATE TEMP TABLE scratch AS SELECT id FROM items")
		r.exec(succeeds, "DELETE FROM scratch WHERE id = $1", 2)
		r.exec(succeeds, "VACUUM scratch")
	})
}

func TestNoticesAreTheSame(t *testing.T) {
	compare(t, "", func(r *recorder) {
		r.exec(succeeds, "INSERT INTO events VALUES ($1, 'kept'), (2, 'skip')", 1)
		r.wantSeen("Message:event 2")
		r.exec(succeeds, "DROP TABLE IF EXISTS missing")
		r.begin()
		r.query(succeeds, "INSERT INTO events VALUES ($1, 'kept') RETURNING id", 3)
		r.exec(succeeds, "DO $$ BEGIN RAISE WARNING 'careful' USING DETAIL = 'detail'; END $$")
		r.commit(succeeds)
		r.wantSeen("Message:careful")
	})
}

func TestMisplacedTransactionControlIsAnsweredTheSame(t *testing.T) {
	compare(t, "", func(r *recorder) {
		r.exec(succeeds, "COMMIT")
		r.exec(succeeds, "ROLLBACK")
		r.exec("25P01", "SAVEPOINT a")
		r.exec("25P01", "LOCK items")
		r.exec(succeeds, "SET LOCAL work_mem = '1MB'")
		r.begin()
		r.exec(succeeds, "BEGIN")
		r.commit(succeeds)
		r.wantSeen("Code:25001")
	})
}

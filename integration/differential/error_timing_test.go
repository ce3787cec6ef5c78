package differential

import (
	"testing"

	"github.com/jackc/pgx/v5"
)

// The error must come from the same call: Query, or else Rows.Err.
func TestWriteWithReturningFailsTheSame(t *testing.T) {
	compare(t, "", func(r *recorder) {
		r.query("23503", "INSERT INTO items (owner) VALUES ($1) RETURNING id", 9)
		r.query("22012", "UPDATE items SET label = 'x' WHERE id = 2 RETURNING 1 / (id - 2)")
	})
}

func TestScriptWithASyntaxErrorRunsNothing(t *testing.T) {
	compare(t, "", func(r *recorder) {
		// Only the error is compared: unskew also returns the tag of the DELETE that it undid.
		r.outcome("script", "42601", "", second(r.client.exec(r.ctx, "DELETE FROM items; SELEC")))
		r.exec("42601", "BEGIN; DELETE FROM items; COMMIT; SELEC")
		r.begin()
		r.exec(succeeds, "DELETE FROM items")
		r.exec("42601", "COMMIT; SELEC")
		r.rollback()
	})
}

func TestDeferredConstraintsFailTheSame(t *testing.T) {
	compare(t, "", func(r *recorder) {
		const clash = "UPDATE items SET slot = $1 WHERE id = 2"
		r.exec("23505", clash, 1)
		r.query("23505", clash+" RETURNING id", 1)
		r.begin()
		r.exec(succeeds, clash, 1)
		r.commit("23505")
	})
}

func TestScriptThatOnlyTheServerCanParseRuns(t *testing.T) {
	compare(t, "", func(r *recorder) {
		r.exec(succeeds, "SET escape_string_warning = off; SET standard_conforming_strings = off")
		r.must(r.client.native(r.ctx, func(db nativeDB) error {
			conn, ok := db.(*pgx.Conn)
			if !ok { // pgx's simple protocol refuses that setting, and a pool lends no PgConn
				return nil
			}
			return conn.PgConn().Exec(r.ctx, `BEGIN; DELETE FROM items; COMMIT; UPDATE owners SET name = 'o\'neil' WHERE id = 1`).Close()
		}))
	})
}

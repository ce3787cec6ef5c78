package differential

import (
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// exchange sends messages and records the answers, up to a ReadyForQuery.
func (r *recorder) exchange(conn *pgconn.PgConn, messages ...pgproto3.FrontendMessage) {
	for _, m := range messages {
		conn.Frontend().Send(m)
	}
	r.must(conn.Frontend().Flush())
	for {
		m, err := conn.ReceiveMessage(r.ctx)
		r.must(err)
		if e, ok := m.(*pgproto3.ErrorResponse); ok {
			r.note("error %s", e.Code)
		} else {
			r.note("%T%+v", m, m)
		}
		if _, ok := m.(*pgproto3.ReadyForQuery); ok {
			return
		}
	}
}

// onWire hands over the connection of a client that lends it with unskew in place.
func (r *recorder) onWire(work func(*pgconn.PgConn)) {
	r.must(r.client.native(r.ctx, func(db nativeDB) error {
		if conn, ok := db.(*pgx.Conn); ok {
			work(conn.PgConn())
		}
		return nil
	}))
}

func TestDescriptionsAreOfTheCallersStatement(t *testing.T) {
	compareInEveryMode(t, "", func(r *recorder) {
		r.begin()
		r.query(succeeds, "SHOW work_mem")
		r.query(succeeds, "SHOW search_path")
		r.query(succeeds, "LOCK items")
		r.query(succeeds, "SET TRANSACTION NOT DEFERRABLE") // fails once there is a snapshot
		r.query(succeeds, "SELECT name FROM owners WHERE id = $1", 1)
		r.commit(succeeds)
		r.onWire(func(conn *pgconn.PgConn) {
			r.exchange(conn, &pgproto3.Parse{Query: "UPDATE owners SET name = name RETURNING name"}, &pgproto3.Sync{})
			r.exchange(conn, &pgproto3.Bind{}, &pgproto3.Execute{}, &pgproto3.Sync{})
			r.exchange(conn, &pgproto3.Describe{ObjectType: 'S'}, &pgproto3.Sync{})
		})
	})
}

const partitioned = `
CREATE TABLE parts (id int) PARTITION BY RANGE (id);
CREATE TABLE part PARTITION OF parts DEFAULT;
CREATE INDEX parts_id ON parts (id);
CREATE FUNCTION rebuild() RETURNS void LANGUAGE plpgsql AS 'BEGIN DELETE FROM items; REINDEX TABLE parts; END';
`

func TestWhatRefusesABlockRunsOutsideOne(t *testing.T) {
	compareInEveryMode(t, partitioned, func(r *recorder) {
		r.exec(succeeds, "REINDEX TABLE parts")
		r.query(succeeds, "REINDEX INDEX parts_id")
		r.note("%v", second(r.client.exec(r.ctx, "CLUSTER parts USING parts_id"))) // PostgreSQL 14 cannot
		r.exec("25001", "REINDEX TABLE parts; SELECT 1")
		r.note("failed=%t", second(r.client.exec(r.ctx, "SELECT rebuild()")) != nil) // in other words
		r.exec("25P01", "DECLARE c CURSOR FOR SELECT * FROM items")
		r.begin()
		r.exec("25001", "REINDEX TABLE parts")
		r.rollback()
		if r.mode == pgx.QueryExecModeCacheStatement {
			r.must(r.client.native(r.ctx, func(db nativeDB) error {
				r.batch(db, succeeds, with("VACUUM parts"), with("DELETE FROM items WHERE id = 1"))
				return nil
			}))
		}
	})
}

func TestFailedPrepareEndsTheBlock(t *testing.T) {
	compareInEveryMode(t, "", func(r *recorder) {
		r.onWire(func(conn *pgconn.PgConn) {
			// A server refuses too, with another code, to prepare a transaction that has listened.
			for _, last := range []string{"LISTEN news", "SELECT 1 / 0"} {
				r.exchange(conn, &pgproto3.Query{String: "BEGIN; DELETE FROM items; " + last})
				tag, err := conn.ExecParams(r.ctx, "PREPARE TRANSACTION 'x'", nil, nil, nil, nil).Close()
				r.note("%s failed=%t status=%c", tag, err != nil, conn.TxStatus())
				r.exchange(conn, &pgproto3.Query{String: "SELECT count(*) FROM items"})
			}
		})
	})
}

func TestSimpleQueriesKeepTheirOwnAnswers(t *testing.T) {
	const extra = `CREATE RULE shows AS ON UPDATE TO owners DO ALSO SELECT new.name;
		CREATE FUNCTION fails() RETURNS int LANGUAGE sql AS 'DELETE FROM items RETURNING 1 / (id - id)';`
	compareInEveryMode(t, extra, func(r *recorder) {
		r.query(succeeds, "UPDATE owners SET name = 'amy' WHERE id = 1")
		r.onWire(func(conn *pgconn.PgConn) {
			for _, script := range []string{
				"UPDATE owners SET name = 'a;b' WHERE id = 1; UPDATE owners SET name = 'c' WHERE id = 2",
				"UPDATE owners SET name = NULL; UPDATE owners SET name = name; COPY items FROM STDIN",
				"PREPARE p AS UPDATE owners SET name = name WHERE id = 1; EXECUTE p",
				"BEGIN; DECLARE c BINARY CURSOR FOR SELECT id FROM owners ORDER BY id; FETCH ALL c; COMMIT",
				"WITH o AS (SELECT id FROM owners) SELECT 1 / (id - id) FROM o",
				"SELECT $1",
				"SELECT name FROM pg_cursors",
				"SELECT fails()",
			} {
				r.exchange(conn, &pgproto3.Query{String: script})
			}
		})
	})
}

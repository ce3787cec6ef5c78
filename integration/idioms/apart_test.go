package idioms

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/stdlib"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/retry"
)

// apart is work whose clients share no data. In its statements, {c} is the client's
// number and {n} is the call's, which no other call has.
type apart struct {
	name, schema string
	// session runs once on each connection.
	session string
	work    []string
	// others, if set, is what the clients with odd numbers do instead.
	others []string
}

const (
	accounts = `CREATE TABLE account (id int PRIMARY KEY, n int NOT NULL DEFAULT 0); INSERT INTO account SELECT generate_series(0, 7);`
	audited  = accounts + `CREATE TABLE doc (id int PRIMARY KEY, n int DEFAULT 0); INSERT INTO doc SELECT generate_series(0, 7);
		CREATE TABLE doc_log (id bigserial PRIMARY KEY, op text, doc jsonb);`
	stock         = `CREATE TABLE stock (id int PRIMARY KEY, n int NOT NULL); INSERT INTO stock SELECT generate_series(0, 7), 0;`
	staging       = "CREATE TEMP TABLE staging (id int, n int) ON COMMIT DROP"
	stage         = "INSERT INTO staging VALUES ({c}, 1), (1000 + {n}, 1)"
	copyToStaging = "COPY staging FROM STDIN"
	upsert        = "INSERT INTO stock SELECT id, n FROM staging ON CONFLICT (id) DO UPDATE SET n = stock.n + excluded.n"
)

func auditTrigger(name, body string) apart {
	return apart{
		name: name,
		schema: audited + "CREATE FUNCTION log() RETURNS trigger LANGUAGE plpgsql AS $$ " + body + ` RETURN NULL; END $$;
			CREATE TRIGGER log AFTER UPDATE ON doc FOR EACH ROW EXECUTE FUNCTION log('doc_log')`,
		work:   []string{"SELECT n FROM doc WHERE id = {c}", "UPDATE doc SET n = n + 1 WHERE id = {c}"},
		others: []string{"SELECT n FROM account WHERE id = {c}", "UPDATE account SET n = n + 1 WHERE id = {c}"},
	}
}

var workApart = []apart{
	{
		name: "unique lower", schema: "CREATE TABLE person (id serial PRIMARY KEY, email text); CREATE UNIQUE INDEX ON person (lower(email))",
		work: []string{"SELECT id FROM person WHERE lower(email) = lower('P{n}@x')", "INSERT INTO person (email) VALUES ('P{n}@x')"},
	},
	{
		name: "unique citext", schema: "CREATE EXTENSION citext; CREATE TABLE person (id serial PRIMARY KEY, email citext UNIQUE)",
		work: []string{"SELECT id FROM person WHERE email = 'p{n}@x'", "INSERT INTO person (email) VALUES ('P{n}@x')"},
	},
	{
		name: "unique jsonb field", schema: "CREATE TABLE event (id serial PRIMARY KEY, doc jsonb); CREATE UNIQUE INDEX ON event ((doc->>'key'))",
		work: []string{"SELECT id FROM event WHERE doc->>'key' = 'k{n}'", `INSERT INTO event (doc) VALUES ('{"key": "k{n}"}')`},
	},
	{
		name: "unique inet", schema: "CREATE TABLE lease (id serial PRIMARY KEY, address inet UNIQUE)",
		work: []string{"SELECT id FROM lease WHERE address = '10.0.0.{n}'", "INSERT INTO lease (address) VALUES ('10.0.0.{n}')"},
	},
	{
		name: "array of tags", schema: "CREATE TABLE event (id bigserial PRIMARY KEY, tags text[]); CREATE INDEX ON event USING gin (tags)",
		work: []string{"INSERT INTO event (tags) SELECT ARRAY['t{c}'] WHERE NOT EXISTS (SELECT FROM event WHERE tags @> ARRAY['t{c}'] AND id > 1000)"},
	},
	{
		name: "row security by a setting",
		schema: accounts + `GRANT ALL ON account TO pg_monitor; ALTER TABLE account ENABLE ROW LEVEL SECURITY;
			CREATE POLICY own ON account USING (id = current_setting('app.tenant')::int)`,
		session: "SET ROLE pg_monitor",
		work:    []string{"SELECT set_config('app.tenant', '{c}', true)", "SELECT sum(n) FROM account", "UPDATE account SET n = n + 1"},
	},
	{
		name: "first in order", schema: accounts,
		work: []string{"SELECT id, n FROM account WHERE id >= {c} ORDER BY id LIMIT 1", "UPDATE account SET n = n + 1 WHERE id = {c}"},
	},
	{
		name: "join through a key", schema: accounts + "CREATE TABLE card (id int PRIMARY KEY, account int REFERENCES account); INSERT INTO card SELECT id, id FROM account",
		work: []string{"SELECT n FROM card JOIN account a ON a.id = card.account WHERE card.id = {c}", "UPDATE account SET n = n + 1 WHERE id = {c}"},
	},
	auditTrigger("audit by format", "BEGIN EXECUTE format('INSERT INTO %I.%I (op, doc) VALUES (%L, $1)', TG_TABLE_SCHEMA, TG_TABLE_NAME || '_log', TG_OP) USING to_jsonb(NEW);"),
	auditTrigger("audit by argument", `DECLARE query text; BEGIN
		query := 'INSERT INTO ' || quote_ident(TG_ARGV[0]) || ' (doc) VALUES (' || quote_literal(to_jsonb(NEW)) || ')'; EXECUTE query;`),
	{name: "staged upsert", schema: stock, work: []string{staging, stage, upsert}},
	{name: "staged upsert by a kept table", schema: stock, session: "CREATE TEMP TABLE staging (id int, n int)", work: []string{"TRUNCATE staging", stage, upsert}},
	{name: "staged upsert by a like table", schema: stock, work: []string{"CREATE TEMP TABLE staging (LIKE stock)", stage, upsert, "DROP TABLE staging"}},
	{name: "staged insert", schema: stock, work: []string{staging, stage, "INSERT INTO stock SELECT * FROM staging WHERE id >= 1000"}},
	{name: "staged insert of what is new", schema: stock, work: []string{staging, stage, "INSERT INTO stock SELECT * FROM staging ON CONFLICT DO NOTHING"}},
	{name: "staged update", schema: stock, work: []string{staging, stage, "UPDATE stock SET n = stock.n + s.n FROM staging s WHERE s.id = stock.id"}},
	{name: "staged update and insert", schema: stock, work: []string{
		staging, stage, "UPDATE stock SET n = stock.n + s.n FROM staging s WHERE s.id = stock.id",
		"INSERT INTO stock SELECT * FROM staging s WHERE NOT EXISTS (SELECT FROM stock WHERE stock.id = s.id)",
	}},
	{name: "staged copy", schema: stock, work: []string{staging, copyToStaging, upsert}},
}

// runApart returns the number of errors and reruns in all the calls, and the first conflict.
func (f *fixture) runApart(w apart, clients, calls int, retries bool, options ...driver.Option) (setbacks int, first any) {
	firstCall := 0
	if retries {
		firstCall = clients * calls // both ways use one database
	}
	var count atomic.Int64
	var explained atomic.Value
	connector, err := driver.NewConnector(f.dsn, append(options, driver.WithConflictHook(func(_ context.Context, e conflict.Explanation) {
		count.Add(1) // whether the caller gets an error, the closure runs again, or a replay hides it
		explained.CompareAndSwap(nil, e)
	}))...)
	f.must(err)
	db := sql.OpenDB(connector)
	defer db.Close()
	f.together(clients, func(c int) error {
		conn, err := db.Conn(f.ctx)
		if err != nil {
			return err
		}
		defer conn.Close()
		if err := f.try(conn, w.session); err != nil {
			return err
		}
		work := w.work
		if c%2 == 1 && w.others != nil {
			work = w.others
		}
		for i := range calls {
			fill := strings.NewReplacer("{c}", fmt.Sprint(c), "{n}", fmt.Sprint(firstCall+i*clients+c)).Replace
			call := func(tx *sql.Tx) error {
				for _, query := range work {
					var err error
					if query == copyToStaging {
						err = f.copyIn(conn, fill("{c}\t1\n1{n}000\t1\n"))
					} else {
						err = f.drain(tx, fill(query))
					}
					if err != nil {
						return err
					}
				}
				return f.try(tx, "SELECT pg_sleep(0.002)") // so that the calls overlap
			}
			if retries {
				err = retry.Tx(f.ctx, conn, nil, call)
			} else if err = f.once(conn, call); code(err) == "40001" {
				continue
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	return int(count.Load()), explained.Load()
}

func (f *fixture) once(conn *sql.Conn, call func(*sql.Tx) error) error {
	tx, err := conn.BeginTx(f.ctx, nil)
	if err != nil {
		return err
	}
	if err := call(tx); err != nil {
		_ = tx.Rollback()
		return err
	}
	return tx.Commit()
}

// drain runs a prepared statement, as Exec does only if there are arguments.
func (f *fixture) drain(tx *sql.Tx, query string) error {
	rows, err := tx.QueryContext(f.ctx, query)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		continue
	}
	return rows.Err()
}

func (f *fixture) copyIn(conn *sql.Conn, rows string) error {
	return conn.Raw(func(raw any) error {
		_, err := raw.(*stdlib.Conn).Conn().PgConn().CopyFrom(f.ctx, strings.NewReader(rows), copyToStaging)
		return err
	})
}

func TestWorkThatSharesNoDataSeldomConflicts(t *testing.T) {
	const clients, calls = 4, 10
	t.Parallel()
	for i, w := range workApart {
		t.Run(w.name, func(t *testing.T) {
			t.Parallel()
			for _, mode := range []driver.Mode{driver.ModeProcess, driver.ModeLocking} {
				if mode == driver.ModeLocking && !*full && i%2 == 1 {
					continue
				}
				f := newFixture(t, w.schema)
				for way, retries := range map[string]bool{"BeginTx": false, "retry.Tx": true} {
					// The queue would hide false conflicts by making the calls take turns.
					setbacks, first := f.runApart(w, clients, calls, retries, driver.WithMode(mode), driver.WithQueue(false))
					if setbacks > clients*calls/20 {
						t.Errorf("%s, %s: %d errors and reruns in %d calls. The first: %v", mode, way, setbacks, clients*calls, first)
					}
				}
			}
		})
	}
}

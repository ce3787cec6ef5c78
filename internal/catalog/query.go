package catalog

import (
	"context"
	"errors"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// query is SQL and what to do with each of its rows. Every semicolon in it is
// taken to separate two statements.
type query struct {
	sql  string
	scan func(*row)
}

// script is statements whose results do not matter.
func script(sql string) query { return query{sql: sql} }

// begin fixes, for one transaction, every setting that bears on what the
// queries mean, how long they take or how the server deparses. Text arrives in
// the server's encoding, as the names in a Scope do.
var begin = script(`BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY;
SET LOCAL search_path = pg_catalog, pg_temp;
SET LOCAL jit = off;
SET LOCAL max_parallel_workers_per_gather = 0;
SET LOCAL lock_timeout = '2s';
SET LOCAL statement_timeout = 0;
SET LOCAL idle_in_transaction_session_timeout = '10s';
SET LOCAL work_mem = '16MB';
SET LOCAL enable_hashjoin = on;
SET LOCAL enable_indexscan = on;
SET LOCAL enable_nestloop = on;
SET LOCAL enable_seqscan = on;
SET LOCAL standard_conforming_strings = on;
SET LOCAL quote_all_identifiers = off;
SET LOCAL datestyle = 'ISO, MDY';
SET LOCAL intervalstyle = postgres;
SET LOCAL timezone = 'UTC';
SET LOCAL extra_float_digits = 3;
SET LOCAL bytea_output = hex;
SELECT set_config('client_encoding', current_setting('server_encoding'), true)`)

var commit = script("COMMIT")

// run sends queries in one round trip, and scans their rows in order.
func run(ctx context.Context, pg *pgconn.PgConn, queries ...query) error {
	var (
		statements []string
		scans      []func(*row)
	)
	for _, q := range queries {
		statements = append(statements, q.sql)
		for range strings.Count(q.sql, ";") + 1 {
			scans = append(scans, q.scan)
		}
	}
	var r row
	results := pg.Exec(ctx, strings.Join(statements, ";"))
	for ; len(scans) > 0 && results.NextResult(); scans = scans[1:] {
		rows := results.ResultReader()
		for scans[0] != nil && r.err == nil && rows.NextRow() {
			r.fields = rows.Values()
			scans[0](&r)
		}
		_, _ = rows.Close() // results.Close reports the same error
	}
	if err := results.Close(); err != nil {
		return err
	}
	if len(scans) > 0 {
		return errors.New("the server sent too few results")
	}
	return r.err
}

func checkIdle(pg *pgconn.PgConn) error {
	if pg.TxStatus() != 'I' {
		return errors.New("the catalog cannot be read on a connection that is in a transaction")
	}
	return nil
}

// rollBack ends a transaction that a failure left open, or else the connection.
func rollBack(ctx context.Context, pg *pgconn.PgConn) {
	if !pg.IsClosed() && pg.TxStatus() != 'I' && run(ctx, pg, script("ROLLBACK")) != nil {
		_ = pg.Close(ctx)
	}
}

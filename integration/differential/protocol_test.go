package differential

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

func TestNotificationsAreTheSame(t *testing.T) {
	compare(t, "", func(r *recorder) {
		r.exec(succeeds, "LISTEN news")
		r.exec(succeeds, "NOTIFY news, 'autocommit'")
		r.begin()
		r.exec(succeeds, "NOTIFY news, 'undone'")
		r.rollback()
		r.begin()
		r.query(succeeds, "SELECT pg_notify('news', $1)", "committed")
		r.commit(succeeds)
		r.must(second(r.plain.Exec(r.ctx, "NOTIFY news, 'elsewhere'")))
		r.must(r.client.listener(r.ctx, func(conn *pgx.Conn) error {
			for range 3 {
				n, err := conn.WaitForNotification(r.ctx)
				if err != nil {
					return err
				}
				r.note("%s: %s, own=%t", n.Channel, n.Payload, n.PID == conn.PgConn().PID())
			}
			// A wait that times out leaves the connection usable.
			ctx, cancel := context.WithTimeout(r.ctx, 10*time.Millisecond)
			defer cancel()
			_, err := conn.WaitForNotification(ctx)
			r.note("timeout=%t closed=%t", pgconn.Timeout(err), conn.IsClosed())
			return nil
		}))
		r.wantSeen("news: committed, own=true")
		r.wantSeen("news: elsewhere, own=false")
		r.wantSeen("timeout=true closed=false")
		r.query(succeeds, "SELECT pg_listening_channels()")
	})
}

func (r *recorder) batch(db nativeDB, wantCode string, statements ...statement) {
	r.Helper()
	batch := &pgx.Batch{}
	for _, s := range statements {
		batch.Queue(s.sql, s.args...)
	}
	results := db.SendBatch(r.ctx, batch)
	for _, s := range statements {
		seen, err := describeRows(results.Query())
		r.note("batched %s: %s %v", s.sql, seen, err)
	}
	r.outcome("batch", wantCode, "", results.Close())
}

func TestBatchesAndCopiesAreTheSame(t *testing.T) {
	compare(t, "", func(r *recorder) {
		raise := with("UPDATE items SET price = price + $1 WHERE id = 1", 1)
		read := with("SELECT * FROM items WHERE owner = $1 ORDER BY id", 1)
		add := with("INSERT INTO items (owner) VALUES ($1) RETURNING id", 1)
		duplicate := with("INSERT INTO owners VALUES ($1, 'ann')", 3)
		copyOwners := func(db nativeDB, wantCode string, rows ...[]any) {
			n, err := db.CopyFrom(r.ctx, pgx.Identifier{"owners"}, []string{"id", "name"}, pgx.CopyFromRows(rows))
			r.outcome("copy", wantCode, fmt.Sprint(n), err)
		}
		r.must(r.client.native(r.ctx, func(db nativeDB) error {
			r.batch(db, succeeds, read, raise, add, read)
			r.batch(db, "23505", raise, read, duplicate, add)
			r.batch(db, "42P01", raise, with("SELECT FROM missing"))
			r.batch(db, succeeds, with("BEGIN"), raise, with("COMMIT"), read)
			copyOwners(db, succeeds, []any{5, "di"}, []any{6, "ed"})
			copyOwners(db, "23502", []any{7, "flo"}, []any{8, nil})
			return pgx.BeginFunc(r.ctx, db, func(tx pgx.Tx) error {
				r.batch(tx, succeeds, raise, add, read)
				nested, err := tx.Begin(r.ctx)
				r.must(err)
				r.batch(nested, "23505", raise, duplicate, read)
				r.must(nested.Rollback(r.ctx))
				copyOwners(tx, succeeds, []any{9, "gus"})
				var out strings.Builder
				tag, err := tx.Conn().PgConn().CopyTo(r.ctx, &out, "COPY owners TO STDOUT (FORMAT csv)")
				r.outcome("copy out", succeeds, out.String()+tag.String(), err)
				return nil
			})
		}))
	})
}

// pipeline sends groups of statements, each ended by a Sync, before it reads.
func (r *recorder) pipeline(conn *pgconn.PgConn, groups ...[]string) {
	p := conn.StartPipeline(r.ctx)
	p.SendPrepare("", "UPDATE items SET label = $1 WHERE id = $2", nil)
	for _, group := range groups {
		for _, query := range group {
			p.SendQueryParams(query, nil, nil, nil, nil)
		}
		p.SendPipelineSync()
	}
	r.must(p.Flush())
	for syncs := 0; syncs < len(groups); {
		result, err := p.GetResults()
		switch result := result.(type) {
		case *pgconn.PipelineSync:
			syncs++
			r.note("sync, status %c", conn.TxStatus())
		case *pgconn.ResultReader:
			read := result.Read()
			r.note("%+v %q %s %v", read.FieldDescriptions, read.Rows, read.CommandTag, read.Err)
		case *pgconn.StatementDescription:
			r.note("%+v", *result)
		default:
			if !errors.As(err, new(*pgconn.PgError)) {
				r.Fatalf("the pipeline gave %v and error %v", result, err)
			}
			r.note("%v", err)
		}
	}
	r.must(p.Close())
}

func TestPipelinesAreTheSame(t *testing.T) {
	compare(t, "", func(r *recorder) {
		const raise, read = "UPDATE items SET price = price + 1 WHERE id = 1", "SELECT price FROM items WHERE id = 1"
		r.must(r.client.native(r.ctx, func(db nativeDB) error {
			if conn, ok := db.(*pgx.Conn); ok { // a pool lends its connection only in a transaction
				r.pipeline(conn.PgConn(), []string{raise, read}, []string{raise, "SELECT 1 / 0", read}, nil, []string{read})
			}
			return pgx.BeginFunc(r.ctx, db, func(tx pgx.Tx) error {
				r.pipeline(tx.Conn().PgConn(), []string{raise, "SAVEPOINT a"}, []string{raise, "SELECT 1 / 0", read},
					[]string{read}, []string{"ROLLBACK TO a", raise + " RETURNING price"})
				return nil
			})
		}))
		r.wantSeen("sync, status E")
	})
}

const (
	sleep    = "SELECT pg_sleep($1)"
	sleepers = " FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'"
)

func (r *recorder) awaitSleepers(want int) error {
	for {
		var n int
		if err := r.plain.QueryRow(r.ctx, "SELECT count(*)"+sleepers).Scan(&n); err != nil || n == want {
			return err
		}
		time.Sleep(2 * time.Millisecond)
	}
}

// interrupt runs work, and calls stop once work is asleep on the server.
func (r *recorder) interrupt(work func(), stop func() error) {
	stopped := make(chan error)
	go func() { stopped <- errors.Join(r.awaitSleepers(1), stop()) }()
	work()
	r.must(<-stopped)
	r.must(r.awaitSleepers(0))
}

func TestCancellationIsTheSame(t *testing.T) {
	compare(t, "", func(r *recorder) {
		const slowWrite = "UPDATE items SET label = 'late' FROM pg_sleep($1) WHERE id = 1"
		cancelOnServer := func() error { return second(r.plain.Exec(r.ctx, "SELECT pg_cancel_backend(pid)"+sleepers)) }
		cancelled := func(ctx context.Context, query string) {
			_, err := r.client.exec(ctx, query, 600)
			r.note("%s: cancelled=%t timeout=%t safe=%t", query, errors.Is(err, context.Canceled), pgconn.Timeout(err), pgconn.SafeToRetry(err))
		}
		for _, query := range []string{sleep, slowWrite} {
			r.interrupt(func() { r.exec("57014", query, 600) }, cancelOnServer)

			ctx, cancel := context.WithCancel(r.ctx)
			r.interrupt(func() { cancelled(ctx, query) }, func() error { cancel(); return nil })
			cancelled(ctx, query)
			r.wantSeen(query + ": cancelled=true")

			r.begin()
			r.exec(succeeds, "DELETE FROM items WHERE id = 2")
			ctx, cancel = context.WithCancel(r.ctx)
			r.interrupt(func() { cancelled(ctx, query) }, func() error { cancel(); return nil })
			r.note("commit failed: %t", r.client.end(r.ctx, true) != nil)

			r.query(succeeds, "SELECT count(*) FROM items")
		}
		r.begin()
		r.exec(succeeds, "SET LOCAL statement_timeout = 100")
		r.exec("57014", "SELECT pg_sleep(600)")
		r.rollback()
	})
}

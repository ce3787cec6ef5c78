package driver_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/retry"
)

func (f *fixture) pool(change func(*pgxpool.Config), options ...driver.Option) (*driver.Pool, *pgxpool.Pool) {
	f.Helper()
	config, err := pgxpool.ParseConfig(f.dsn)
	f.must(err)
	if change != nil {
		change(config)
	}
	raw, err := pgxpool.NewWithConfig(context.Background(), config)
	f.must(err)
	f.Cleanup(raw.Close)
	pool, err := driver.WrapPool(raw, options...)
	f.must(err)
	return pool, raw
}

func (f *fixture) beginPgx(pool *driver.Pool) pgx.Tx {
	f.Helper()
	tx, err := pool.Begin(f.Context())
	f.must(err)
	f.Cleanup(func() { _ = tx.Rollback(context.Background()) })
	return tx
}

func second[T any](_ T, err error) error { return err }

// Each way of reading the doctors and taking Bob off races a database/sql
// transaction that takes Ann off.
func TestEveryWayIntoAPoolTransactionIsTracked(t *testing.T) {
	ctx := t.Context()
	const takeBobOff = "UPDATE doctors SET on_call = false WHERE name = 'bob'"
	var n int
	batch := func() *pgx.Batch {
		b := &pgx.Batch{}
		b.Queue(countOnCall).QueryRow(func(row pgx.Row) error { return row.Scan(&n) })
		b.Queue(takeOff, "bob")
		return b
	}
	ways := map[string]func(pgx.Tx) error{
		"statements": func(tx pgx.Tx) error {
			return errors.Join(tx.QueryRow(ctx, countOnCall).Scan(&n), second(tx.Exec(ctx, takeOff, "bob")))
		},
		"named arguments": func(tx pgx.Tx) error {
			return errors.Join(tx.QueryRow(ctx, countOnCall+" = @on", pgx.NamedArgs{"on": true}).Scan(&n),
				second(tx.Exec(ctx, "UPDATE doctors SET on_call = false WHERE name = @name", pgx.NamedArgs{"name": "bob"})))
		},
		"batch": func(tx pgx.Tx) error { return tx.SendBatch(ctx, batch()).Close() },
		"nested": func(tx pgx.Tx) error {
			return pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error { return tx.SendBatch(ctx, batch()).Close() })
		},
		"statement name": func(tx pgx.Tx) error {
			return errors.Join(second(tx.Prepare(ctx, "count", countOnCall)), tx.QueryRow(ctx, "count").Scan(&n), second(tx.Exec(ctx, takeBobOff)))
		},
		"Tx.Conn": func(tx pgx.Tx) error { return tx.Conn().SendBatch(ctx, batch()).Close() },
		"Rows.Conn": func(tx pgx.Tx) error {
			rows, _ := tx.Query(ctx, countOnCall)
			rows.Close()
			return errors.Join(rows.Err(), rows.Conn().PgConn().Exec(ctx, takeBobOff).Close())
		},
		"COPY TO": func(tx pgx.Tx) error {
			return errors.Join(second(tx.Conn().PgConn().CopyTo(ctx, io.Discard, "COPY doctors TO STDOUT")), second(tx.Exec(ctx, takeBobOff)))
		},
		"CopyFrom": func(tx pgx.Tx) error {
			return errors.Join(tx.QueryRow(ctx, countOnCall).Scan(&n),
				second(tx.CopyFrom(ctx, pgx.Identifier{"doctors"}, []string{"name", "on_call"}, pgx.CopyFromRows([][]any{{"cy", true}}))))
		},
	}
	f := newFixture(t, doctorsSchema)
	race := func(name string, tx pgx.Tx, way func(pgx.Tx) error) {
		rival := f.begin(f.db)
		f.wantValue(rival, countOnCall, "2")
		if err := way(tx); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		f.exec(rival, takeOff, "ann")
		f.must(tx.Commit(ctx))
		if err := rival.Commit(); code(err) != "40001" {
			t.Fatalf("%s: the rival's commit gave %v", name, err)
		}
		f.exec(f.plain, "DELETE FROM doctors WHERE name = 'cy'; UPDATE doctors SET on_call = true")
	}
	for _, mode := range []pgx.QueryExecMode{
		pgx.QueryExecModeCacheStatement, pgx.QueryExecModeCacheDescribe, pgx.QueryExecModeDescribeExec,
		pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol,
	} {
		pool, _ := f.pool(func(c *pgxpool.Config) { c.ConnConfig.DefaultQueryExecMode = mode })
		for name, way := range ways {
			race(fmt.Sprint(mode, ", ", name), f.beginPgx(pool), way)
		}
		tx, err := pool.BeginTx(ctx, pgx.TxOptions{BeginQuery: "BEGIN ISOLATION LEVEL READ COMMITTED", CommitQuery: "END"})
		f.must(err)
		race(fmt.Sprint(mode, ", BeginQuery"), tx, ways["statements"])

		b := &pgx.Batch{}
		b.BeginTx(pgx.TxOptions{})
		b.Queue(countOnCall)
		results := pool.SendBatch(ctx, b)
		f.must(results.Close())
		race(fmt.Sprint(mode, ", Batch.BeginTx"), results.Tx(), func(tx pgx.Tx) error { return second(tx.Exec(ctx, takeOff, "bob")) })
	}
}

type countingTracer struct{ queries atomic.Int32 }

func (c *countingTracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	c.queries.Add(1)
	return ctx
}
func (*countingTracer) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func TestPoolKeepsItsHooksTracerAndTypes(t *testing.T) {
	f := newFixture(t, `CREATE SCHEMA app; CREATE TYPE app.pair AS (a int, b text);
		CREATE TABLE app.pairs (id int PRIMARY KEY, p app.pair)`)
	ctx, tracer := t.Context(), &countingTracer{}
	pool, raw := f.pool(func(c *pgxpool.Config) {
		c.MaxConns, c.ConnConfig.Tracer = 1, tracer
		c.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
			pair, err := conn.LoadType(ctx, "app.pair")
			if err == nil {
				conn.TypeMap().RegisterType(pair)
				_, err = conn.Prepare(ctx, "store", "INSERT INTO app.pairs VALUES ($1, $2)")
			}
			return err
		}
		c.PrepareConn = func(ctx context.Context, conn *pgx.Conn) (bool, error) {
			return true, second(conn.Exec(ctx, "SET search_path = app"))
		}
	})
	type pair struct {
		A int
		B string
	}
	f.must(second(pool.Exec(ctx, "store", 1, pair{7, "x"})))
	before := tracer.queries.Load()
	var got pair
	if f.must(pool.QueryRow(ctx, "SELECT p FROM pairs").Scan(&got)); got != (pair{7, "x"}) {
		t.Errorf("read back %v", got)
	}
	if traced := tracer.queries.Load() - before; traced != 2 {
		t.Errorf("traced %d statements, want the hook's and the query", traced)
	}

	level := func(db interface {
		Begin(context.Context) (pgx.Tx, error)
	}) (level string) {
		f.must(pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error { return tx.QueryRow(ctx, "SHOW transaction_isolation").Scan(&level) }))
		return level
	}
	again, err := driver.WrapPool(raw)
	f.must(err)
	if got := []string{level(pool), level(raw), level(again)}; !slices.Equal(got, []string{"repeatable read", "read committed", "repeatable read"}) {
		t.Errorf("the wrapper, the pool and a second wrapper ran at %q", got)
	}
}

func TestACommitThatFailsAfterACopyLeavesTheConnectionInStep(t *testing.T) {
	f := newFixture(t, doctorsSchema+";CREATE TABLE shifts (doctor text REFERENCES doctors (name) INITIALLY DEFERRED)")
	pool, raw := f.pool(func(c *pgxpool.Config) { c.MaxConns = 1 })
	tx, err := pool.Begin(t.Context())
	f.must(err)
	f.must(second(tx.CopyFrom(t.Context(), pgx.Identifier{"shifts"}, []string{"doctor"}, pgx.CopyFromRows([][]any{{"nobody"}}))))
	f.wantCode(tx.Commit(t.Context()), "23503")
	f.must(second(pool.Exec(t.Context(), countOnCall)))
	if made := raw.Stat().NewConnsCount(); made != 1 {
		t.Errorf("the pool made %d connections", made)
	}
}

func TestPoolCopiesAndRecoversFromAFailedCopy(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	pool, raw := f.pool(func(c *pgxpool.Config) { c.MaxConns = 1 })
	copyRows := func(ctx context.Context, first, n int, failure error) (int64, error) {
		return pool.CopyFrom(ctx, pgx.Identifier{"counters"}, []string{"id", "n"}, pgx.CopyFromSlice(n, func(i int) ([]any, error) {
			if i == n-1 && failure != nil {
				return nil, failure
			}
			return []any{first + i, 0}, nil
		}))
	}
	for i, ctx := range []context.Context{t.Context(), driver.Bypass(t.Context())} {
		f.wantCode(second(copyRows(ctx, 1, 50000, nil)), "23505")
		f.wantCode(second(copyRows(ctx, 100000, 10, errors.New("no more"))), "57014")
		n, err := copyRows(ctx, 10+i*20000, 20000, nil)
		if f.must(err); n != 20000 {
			t.Fatalf("copied %d rows", n)
		}
	}
	f.wantValue(f.plain, "SELECT count(*) FROM counters", "40002")
	if made := raw.Stat().NewConnsCount(); made != 1 {
		t.Errorf("the pool made %d connections", made)
	}
}

func TestPoolReleasesItsConnectionOnEveryPath(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	ctx := t.Context()
	pool, raw := f.pool(nil)
	rows, _ := pool.Query(ctx, "SELECT name FROM doctors")
	f.must(second(pgx.CollectRows(rows, pgx.RowTo[string])))
	rows, _ = pool.Query(ctx, "SELECT name FROM doctors")
	if rows.Next(); rows.Scan(new(int)) == nil {
		t.Error("a name was scanned into an int")
	}
	if rows, _ = pool.Query(ctx, "SELEC"); rows.Err() == nil {
		t.Error("a syntax error was lost")
	}
	f.wantCode(pool.QueryRow(ctx, "SELECT 1/n FROM counters").Scan(new(int)), "22012")
	b := &pgx.Batch{}
	b.Queue(increment, 1)
	b.Queue("INSERT INTO counters VALUES ($1, 0)", 1)
	var pgErr *pgconn.PgError
	if err := pool.SendBatch(ctx, b).Close(); !errors.As(err, &pgErr) || pgErr.Code != "23505" {
		t.Errorf("the batch gave %v", err)
	}
	f.wantValue(f.plain, "SELECT sum(n) FROM counters", "0")
	if held := raw.Stat().AcquiredConns(); held != 0 {
		t.Errorf("%d connections are still held", held)
	}
}

func TestPgxClosureIsRetriedAndJoined(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	ctx := t.Context()
	pool, _ := f.pool(nil)
	runs := 0
	seen, err := retry.PgxValue(ctx, pool, pgx.TxOptions{}, func(tx pgx.Tx) (n int, err error) {
		f.must(tx.QueryRow(ctx, "SELECT n FROM counters WHERE id = 1").Scan(&n))
		if runs++; runs == 1 {
			f.exec(f.db, increment, 1)
		}
		_ = retry.PgxTx(ctx, retry.PgxJoin(tx), pgx.TxOptions{}, func(tx pgx.Tx) error { return second(tx.Exec(ctx, increment, 1)) })
		return n, nil
	})
	if f.must(err); runs != 2 || seen != 1 {
		t.Errorf("%d runs, the last of which saw %d", runs, seen)
	}
	f.wantValue(f.plain, "SELECT n FROM counters WHERE id = 1", "2")
}

func TestWrapPoolExplainsWhatItRefuses(t *testing.T) {
	raw, err := pgxpool.New(t.Context(), pgtest.WithParams(pgtest.NewDatabase(t), "unskew_mode", "process"))
	if err != nil {
		t.Fatal(err)
	}
	defer raw.Close()
	for pool, want := range map[*pgxpool.Pool]string{nil: "nil", raw: "unskew_mode"} {
		if _, err := driver.WrapPool(pool); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

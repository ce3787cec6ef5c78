package libraries

import (
	"context"
	"errors"
	"io"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/unskew/unskew/driver"
)

// These tests back the table of ways round the pool wrapper in docs/libraries.md,
// together with TestEveryWayIntoAPoolTransactionIsTracked in package driver.

const (
	countOnCall  = "SELECT count(*) FROM doctors WHERE on_call"
	takeBobOff   = "UPDATE doctors SET on_call = false WHERE name = 'bob'"
	bobLeavesSQL = "BEGIN;" + countOnCall + ";" + takeBobOff + "; COMMIT"
)

func (f *fixture) wrap(change func(*pgxpool.Config)) (*driver.Pool, *pgxpool.Pool) {
	config, err := pgxpool.ParseConfig(f.dsn)
	f.must(err)
	change(config)
	raw, err := pgxpool.NewWithConfig(f.Context(), config)
	f.must(err)
	f.Cleanup(raw.Close)
	wrapped, err := driver.WrapPool(raw)
	f.must(err)
	return wrapped, raw
}

// Ann leaves in a protected transaction. Meanwhile Bob leaves by the way under
// test, which stops Ann only if it is tracked.
func TestWaysRoundTheWrapperAreTrackedOrNotAsDocumented(t *testing.T) {
	t.Parallel()
	f, ctx := newFixture(t, "unskew"), t.Context()
	f.createDoctors()
	f.must(second(f.plain.Exec(`INSERT INTO doctors VALUES (1, 'ann', 1, true), (2, 'bob', 1, true)`)))
	db, inHook := f.open(), ""
	pool, raw := f.wrap(func(c *pgxpool.Config) {
		c.MaxConns = 1 // so the original pool uses a connection that the wrapper has used
		c.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
			return errors.Join(second(conn.Prepare(ctx, "count", countOnCall)), second(conn.Prepare(ctx, "leave", takeBobOff)))
		}
		c.PrepareConn = func(ctx context.Context, conn *pgx.Conn) (bool, error) {
			return true, conn.PgConn().Exec(ctx, inHook).Close()
		}
	})
	for _, way := range []struct {
		name    string
		tracked bool
		run     func() error
	}{
		{"transaction control as SQL", true, func() error { return second(pool.Exec(ctx, bobLeavesSQL)) }},
		{"names prepared in a hook", true, func() error {
			return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
				return errors.Join(second(tx.Exec(ctx, "count")), second(tx.Exec(ctx, "leave")))
			})
		}},
		{"PREPARE and EXECUTE", true, func() error {
			f.must(second(pool.Exec(ctx, "PREPARE tally AS "+countOnCall)))
			return second(pool.Exec(ctx, "EXECUTE tally;"+takeBobOff))
		}},
		{"a pipeline", true, func() error {
			return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
				p := tx.Conn().PgConn().StartPipeline(ctx)
				p.SendQueryParams(countOnCall, nil, nil, nil, nil)
				p.SendQueryParams(takeBobOff, nil, nil, nil, nil)
				return errors.Join(p.Sync(), p.Close())
			})
		}},
		{"sql.Conn.Raw", true, func() error {
			conn, err := db.Conn(ctx)
			f.must(err)
			defer conn.Close()
			return conn.Raw(func(c any) error { return c.(*stdlib.Conn).Conn().PgConn().Exec(ctx, bobLeavesSQL).Close() })
		}},
		{"the original pool", false, func() error { return second(raw.Exec(ctx, bobLeavesSQL)) }},
		{"Acquire", false, func() error {
			return raw.AcquireFunc(ctx, func(c *pgxpool.Conn) error { return second(c.Exec(ctx, bobLeavesSQL)) })
		}},
		{"OpenDBFromPool", false, func() error {
			db := stdlib.OpenDBFromPool(raw)
			defer db.Close()
			return second(db.ExecContext(ctx, bobLeavesSQL))
		}},
		{"a hook", false, func() error {
			inHook = bobLeavesSQL
			defer func() { inHook = "" }()
			return second(pool.Exec(ctx, "SELECT 1"))
		}},
		{"a connection kept after its release", false, func() error {
			rows, err := pool.Query(ctx, "SELECT 1")
			f.must(err)
			rows.Close()
			return second(rows.Conn().Exec(ctx, bobLeavesSQL))
		}},
		{"Bypass", false, func() error { return second(pool.Exec(driver.Bypass(ctx), bobLeavesSQL)) }},
	} {
		t.Run(way.name, func(t *testing.T) {
			f.T = t
			f.must(second(f.plain.Exec("UPDATE doctors SET on_call = true")))
			ann, err := db.BeginTx(ctx, nil)
			f.must(err)
			defer ann.Rollback()
			f.must(ann.QueryRow(countOnCall).Scan(new(int)))
			f.must(second(ann.Exec("UPDATE doctors SET on_call = false WHERE name = 'ann'")))
			f.must(way.run())
			if err := ann.Commit(); way.tracked {
				f.wantCode(err, "40001")
				f.wantStored(whoIsOnCall, "ann")
			} else {
				f.must(err)
				f.wantStored(whoIsOnCall, "")
			}
		})
	}
}

func TestWriteSkewBetweenLargeObjectsIsStopped(t *testing.T) {
	t.Parallel()
	onBothDrivers(t, func(f *fixture) {
		ctx, pool := f.Context(), f.wrappedPool()
		f.must(second(f.plain.Exec("SELECT lo_from_bytea(1, 'a'), lo_from_bytea(2, 'b')")))
		overwrite := func(from, to uint32) pgx.Tx {
			tx, err := pool.BeginTx(ctx, pgx.TxOptions{})
			f.must(err)
			f.Cleanup(func() { _ = tx.Rollback(context.Background()) })
			objects := tx.LargeObjects()
			source, err := objects.Open(ctx, from, pgx.LargeObjectModeRead)
			f.must(err)
			target, err := objects.Open(ctx, to, pgx.LargeObjectModeWrite)
			f.must(err)
			f.must(second(io.Copy(target, source)))
			return tx
		}
		const both = "SELECT encode(lo_get(1) || lo_get(2), 'escape')"
		earlier, later := overwrite(1, 2), overwrite(2, 1)
		f.must(earlier.Commit(ctx))
		if err := later.Commit(ctx); f.driver == "pgx" {
			f.must(err)
			f.wantStored(both, "ba")
		} else {
			f.wantCode(err, "40001")
			f.wantStored(both, "aa")
		}
	})
}

func TestWaysThatCannotBeTrackedAreRefused(t *testing.T) {
	t.Parallel()
	f, ctx := newFixture(t, "unskew"), t.Context()
	f.createDoctors()
	f.must(second(f.plain.Exec(`CREATE PROCEDURE hire() LANGUAGE plpgsql AS $$
		BEGIN INSERT INTO doctors VALUES (1, 'ann', 1, true); COMMIT; END $$`)))
	pool, _ := f.wrap(func(*pgxpool.Config) {})
	wantRefusal := func(err error) {
		t.Helper()
		f.wantCode(err, "0A000")
		f.want(err.(*pgconn.PgError).Message[:len("unskew:")], "unskew:")
	}
	for _, query := range []string{"PREPARE TRANSACTION 'a'", "SET TRANSACTION SNAPSHOT '00000003-00000001-1'"} {
		wantRefusal(pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error { return second(tx.Exec(ctx, query)) }))
	}
	wantRefusal(pgx.BeginTxFunc(ctx, pool, pgx.TxOptions{CommitQuery: "PREPARE TRANSACTION 'a'"}, func(pgx.Tx) error { return nil }))

	f.wantCode(second(pool.Exec(ctx, "CALL hire()")), "2D000")
	f.wantStored(whoIsOnCall, "")
	f.must(second(pool.Exec(driver.Bypass(ctx), "CALL hire()")))
	f.wantStored(whoIsOnCall, "ann")
}

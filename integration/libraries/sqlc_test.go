package libraries

import (
	"database/sql"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/libraries/internal/sqlc/sqlcpgx"
	"github.com/unskew/unskew/integration/libraries/internal/sqlc/sqlcstd"
	"github.com/unskew/unskew/retry"
)

func sqlcStdLibrary(f *fixture) library {
	ctx, db := f.Context(), f.open()
	queries, err := sqlcstd.Prepare(ctx, db)
	f.must(err)
	on := func(tx *sql.Tx) rota {
		q := queries.WithTx(tx)
		return rota{
			countOnCall: func(ward int64) (int64, error) { return q.CountOnCall(ctx, ward) },
			takeOff:     func(id int64) error { return q.TakeOff(ctx, id) },
		}
	}
	return library{
		once: func(fn func(rota) error) error {
			tx, err := db.BeginTx(ctx, nil)
			if err != nil {
				return err
			}
			defer tx.Rollback()
			if err := fn(on(tx)); err != nil {
				return err
			}
			return tx.Commit()
		},
		retried: func(fn func(rota) error) error {
			return retry.Tx(ctx, db, nil, func(tx *sql.Tx) error { return fn(on(tx)) })
		},
	}
}

type pool interface {
	sqlcpgx.DBTX
	retry.PgxDB
}

func (f *fixture) pool(tracer pgx.QueryTracer) *pgxpool.Pool {
	config, err := pgxpool.ParseConfig(f.dsn)
	f.must(err)
	config.ConnConfig.Tracer, config.MaxConns = tracer, 16
	if f.driver != "pgx" {
		f.must(driver.ProtectPool(config, driver.WithReplay(!f.noReplay)))
	}
	pool, err := pgxpool.NewWithConfig(f.Context(), config)
	f.must(err)
	f.Cleanup(pool.Close)
	return pool
}

func (f *fixture) wrappedPool() pool {
	if f.driver == "pgx" {
		return f.pool(nil)
	}
	raw, err := pgxpool.New(f.Context(), f.dsn)
	f.must(err)
	f.Cleanup(raw.Close)
	wrapped, err := driver.WrapPool(raw, driver.WithReplay(!f.noReplay))
	f.must(err)
	return wrapped
}

func sqlcPgxLibrary(f *fixture) library     { return sqlcOn(f, f.pool(nil)) }
func sqlcWrappedLibrary(f *fixture) library { return sqlcOn(f, f.wrappedPool()) }

func sqlcOn(f *fixture, pool pool) library {
	ctx := f.Context()
	on := func(tx pgx.Tx) rota {
		q := sqlcpgx.New(pool).WithTx(tx)
		return rota{
			countOnCall: func(ward int64) (int64, error) { return q.CountOnCall(ctx, ward) },
			takeOff:     func(id int64) error { return q.TakeOff(ctx, id) },
		}
	}
	return library{
		once: func(fn func(rota) error) error {
			return pgx.BeginTxFunc(ctx, pool, pgx.TxOptions{}, func(tx pgx.Tx) error { return fn(on(tx)) })
		},
		retried: func(fn func(rota) error) error {
			return retry.PgxTx(ctx, pool, pgx.TxOptions{}, func(tx pgx.Tx) error { return fn(on(tx)) })
		},
	}
}

func TestSqlcForDatabaseSQLDoesItsOrdinaryWork(t *testing.T) {
	t.Parallel()
	onBothDrivers(t, func(f *fixture) {
		f.createDoctors()
		ctx, q := f.Context(), sqlcstd.New(f.open())
		ann, err := q.Hire(ctx, sqlcstd.HireParams{Name: "ann", Ward: 1})
		f.must(err)
		f.want(ann, "{1 ann 1 true}")
		f.must(second(q.Hire(ctx, sqlcstd.HireParams{Name: "bob", Ward: 2})))
		f.wantCode(second(q.Hire(ctx, sqlcstd.HireParams{Name: "bob"})), "23505")
		f.must(q.TakeOff(ctx, ann.ID))
		n, err := q.CloseWard(ctx, 2)
		f.must(err)
		f.want(n, "1")
		doctors, err := q.List(ctx)
		f.must(err)
		f.want(doctors, "[{1 ann 1 false}]")
	})
}

func TestSqlcForPgxDoesItsOrdinaryWork(t *testing.T) {
	t.Parallel()
	onBothDrivers(t, func(f *fixture) {
		f.createDoctors()
		ctx, q := f.Context(), sqlcpgx.New(f.pool(nil))
		ann, err := q.Hire(ctx, sqlcpgx.HireParams{Name: "ann", Ward: 1})
		f.must(err)
		f.want(ann, "{1 ann 1 true}")
		n, err := q.HireMany(ctx, []sqlcpgx.HireManyParams{{Name: "bob", Ward: 1}, {Name: "cy", Ward: 1}})
		f.must(err)
		f.want(n, "2")
		f.wantCode(second(q.Hire(ctx, sqlcpgx.HireParams{Name: "bob"})), "23505")
		q.Move(ctx, []sqlcpgx.MoveParams{{Name: "ann", Ward: 2}, {Name: "cy", Ward: 2}}).Exec(func(_ int, err error) { f.must(err) })
		n, err = q.CloseWard(ctx, 2)
		f.must(err)
		f.want(n, "2")
		doctors, err := q.List(ctx)
		f.must(err)
		f.want(doctors, "[{2 bob 1 false}]")
	})
}

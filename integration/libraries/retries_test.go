package libraries

import (
	"context"
	"database/sql"
	"errors"
	"testing"

	"github.com/jmoiron/sqlx"
	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/pgdialect"
	"gorm.io/gorm"

	"github.com/unskew/unskew/integration/libraries/internal/ent"
	"github.com/unskew/unskew/integration/libraries/internal/ent/doctor"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/retry"
)

// These four functions are those of docs/retries.md.

func gormTx(ctx context.Context, db *gorm.DB, fn func(*gorm.DB) error, options ...retry.Option) error {
	return retry.Run(ctx, func(ctx context.Context, fn func(*gorm.DB) error) error {
		return db.WithContext(ctx).Transaction(fn)
	}, fn, options...)
}

func bunTx(ctx context.Context, db *bun.DB, fn func(bun.Tx) error, options ...retry.Option) error {
	return retry.Run(ctx, func(ctx context.Context, fn func(bun.Tx) error) error {
		return db.RunInTx(ctx, nil, func(_ context.Context, tx bun.Tx) error { return fn(tx) })
	}, fn, options...)
}

func sqlxTx(ctx context.Context, db *sqlx.DB, fn func(*sqlx.Tx) error, options ...retry.Option) error {
	return retry.Run(ctx, func(ctx context.Context, fn func(*sqlx.Tx) error) error {
		tx, err := db.BeginTxx(ctx, nil)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }()
		if err := fn(tx); err != nil {
			return err
		}
		return tx.Commit()
	}, fn, options...)
}

func entTx(ctx context.Context, client *ent.Client, fn func(*ent.Tx) error, options ...retry.Option) error {
	return retry.Run(ctx, func(ctx context.Context, fn func(*ent.Tx) error) error {
		tx, err := client.Tx(ctx)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }()
		if err := fn(tx); err != nil {
			return err
		}
		return tx.Commit()
	}, fn, options...)
}

type retrier func(context.Context, func(rota) error, ...retry.Option) error

var retriers = map[string]func(*fixture) retrier{
	"GORM": func(f *fixture) retrier {
		db, _ := f.gorm(gorm.Config{})
		return func(ctx context.Context, fn func(rota) error, options ...retry.Option) error {
			return gormTx(ctx, db, func(tx *gorm.DB) error {
				return fn(rota{
					func(ward int64) (n int64, err error) {
						err = tx.Table("doctors").Where("ward = ? AND on_call", ward).Count(&n).Error
						return n, err
					},
					func(id int64) error { return tx.Table("doctors").Where("id = ?", id).Update("on_call", false).Error },
				})
			}, options...)
		}
	},
	"bun": func(f *fixture) retrier {
		db := bun.NewDB(f.open(), pgdialect.New())
		return func(ctx context.Context, fn func(rota) error, options ...retry.Option) error {
			return bunTx(ctx, db, func(tx bun.Tx) error {
				return fn(rota{
					func(ward int64) (int64, error) {
						n, err := tx.NewSelect().Table("doctors").Where("ward = ? AND on_call", ward).Count(ctx)
						return int64(n), err
					},
					func(id int64) error {
						return second(tx.NewUpdate().Table("doctors").Set("on_call = false").Where("id = ?", id).Exec(ctx))
					},
				})
			}, options...)
		}
	},
	"sqlx": func(f *fixture) retrier {
		db := f.sqlx()
		return func(ctx context.Context, fn func(rota) error, options ...retry.Option) error {
			return sqlxTx(ctx, db, func(tx *sqlx.Tx) error {
				return fn(rota{
					func(ward int64) (n int64, err error) {
						err = tx.Get(&n, "SELECT count(*) FROM doctors WHERE ward = $1 AND on_call", ward)
						return n, err
					},
					func(id int64) error { return second(tx.Exec("UPDATE doctors SET on_call = false WHERE id = $1", id)) },
				})
			}, options...)
		}
	},
	"ent": func(f *fixture) retrier {
		client := entClient(f.open())
		return func(ctx context.Context, fn func(rota) error, options ...retry.Option) error {
			return entTx(ctx, client, func(tx *ent.Tx) error {
				return fn(rota{
					func(ward int64) (int64, error) {
						n, err := tx.Doctor.Query().Where(doctor.Ward(int(ward)), doctor.OnCall(true)).Count(ctx)
						return int64(n), err
					},
					func(id int64) error { return tx.Doctor.UpdateOneID(int(id)).SetOnCall(false).Exec(ctx) },
				})
			}, options...)
		}
	},
}

func TestRunRetriesInEachLibrarysOwnTerms(t *testing.T) {
	t.Parallel()
	for name, open := range retriers {
		t.Run(name, func(t *testing.T) {
			f, ctx := newFixture(t, "unskew"), t.Context()
			f.createDoctors()
			f.must(second(f.plain.Exec(`INSERT INTO doctors VALUES (1, 'ann', 1, true), (2, 'bob', 1, true)`)))
			transact, runs := open(f), 0
			// annLeaves loses its first run to Bob.
			annLeaves := func() func(rota) error {
				f.must(second(f.plain.Exec("UPDATE doctors SET on_call = true")))
				runs = 0
				return leave(1, 1, func() {
					if runs++; runs == 1 {
						f.must(transact(ctx, leave(2, 1, func() {})))
					}
				})
			}

			f.wantError(transact(ctx, annLeaves()), errLastOnCall)
			f.want(runs, "2")
			f.wantStored(whoIsOnCall, "ann")

			f.wantCode(transact(ctx, annLeaves(), retry.WithMaxAttempts(1)), "40001")
			f.want(runs, "1")

			// The conflict decides, although the function hides it.
			f.must(second(f.plain.Exec("UPDATE doctors SET on_call = true")))
			runs = 0
			f.must(transact(ctx, func(r rota) error {
				f.must(second(r.countOnCall(1)))
				if runs++; runs == 1 {
					f.must(transact(ctx, leave(1, 1, func() {})))
					f.wantCode(r.takeOff(1), "40001")
					return errUndo
				}
				return nil
			}))
			f.want(runs, "2")

			// A context that ends before the commit leaves no doubt.
			cancelled, cancel := context.WithCancel(ctx)
			err := transact(cancelled, func(r rota) error {
				defer cancel()
				return r.takeOff(2)
			})
			f.wantError(err, context.Canceled)
			f.want(errors.Is(err, retry.ErrCommitUnknown), "false")
			f.wantStored(whoIsOnCall, "bob")
		})
	}
}

func TestRunNeverRepeatsACommitThatGotNoAnswer(t *testing.T) {
	t.Parallel()
	onBothDrivers(t, func(f *fixture) {
		if f.driver == "unskew" {
			// Process mode runs deferred triggers ahead of COMMIT, and so would be in no doubt.
			f.dsn = pgtest.WithParams(f.dsn, "unskew_mode", "native")
		}
		f.createDoctors()
		f.must(second(f.plain.Exec(`INSERT INTO doctors VALUES (1, 'ann', 1, true);
			CREATE FUNCTION hang_up() RETURNS trigger LANGUAGE plpgsql AS
				'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(10); RETURN NULL; END';
			CREATE CONSTRAINT TRIGGER hang_up AFTER UPDATE ON doctors INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION hang_up()`)))
		for name, open := range retriers {
			runs := 0
			err := open(f)(f.Context(), func(r rota) error {
				runs++
				return r.takeOff(1)
			})
			if !errors.Is(err, retry.ErrCommitUnknown) || runs != 1 {
				f.Errorf("%s: got %v after %d runs", name, err, runs)
			}
		}
	})
}

func TestRunRefusesAFunctionThatCommitsByItself(t *testing.T) {
	t.Parallel()
	f, runs := newFixture(t, "unskew"), 0
	err := sqlxTx(t.Context(), f.sqlx(), func(tx *sqlx.Tx) error {
		runs++
		return tx.Commit()
	})
	f.wantError(err, sql.ErrTxDone)
	f.want(runs, "1")
	f.want(sqlxTx(t.Context(), f.sqlx(), nil), "retry: the function is nil")
}

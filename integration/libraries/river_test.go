package libraries

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverdatabasesql"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"
	"github.com/riverqueue/river/rivermigrate"

	"github.com/unskew/unskew/retry"
)

type shipment struct{ Order int }

func (shipment) Kind() string { return "shipment" }

// ship completes its job in the transaction that does the work, as River advises.
func ship(ctx context.Context, db *sql.DB, job *river.Job[shipment]) error {
	return inPlainTx(ctx, db, func(tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, "INSERT INTO shipped (order_id) VALUES ($1) RETURNING id", job.Args.Order); err != nil {
			return err
		}
		// The others are left to River's own completer.
		if job.Args.Order%2 == 0 {
			return second(river.JobCompleteTx[*riverdatabasesql.Driver](ctx, tx, job))
		}
		return nil
	})
}

func inPlainTx(ctx context.Context, db *sql.DB, work func(*sql.Tx) error) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if err := work(tx); err != nil {
		return err
	}
	return tx.Commit()
}

// complaints fails the test with each error that River logs, since River would retry and so hide it.
type complaints struct{ *testing.T }

func (c complaints) Write(line []byte) (int, error) {
	c.Errorf("River logged: %s", line)
	return len(line), nil
}

func TestRiverRunsEachJobOnceWithNoBypass(t *testing.T) {
	t.Parallel()
	const clients, producers, ordersEach = 3, 4, 15
	onBothDrivers(t, func(f *fixture) {
		ctx, cancel := context.WithTimeout(f.Context(), time.Minute)
		defer cancel()
		db, logger := f.open(), slog.New(slog.NewTextHandler(complaints{f.T}, &slog.HandlerOptions{Level: slog.LevelError}))
		db.SetMaxIdleConns(16)
		migrator, err := rivermigrate.New(riverdatabasesql.New(db), &rivermigrate.Config{Logger: logger})
		f.must(err)
		f.must(second(migrator.Migrate(ctx, rivermigrate.DirectionUp, nil)))
		f.must(second(db.Exec("CREATE TABLE orders (id serial PRIMARY KEY); CREATE TABLE shipped (id serial PRIMARY KEY, order_id int)")))

		workers := river.NewWorkers()
		river.AddWorker(workers, river.WorkFunc(func(ctx context.Context, job *river.Job[shipment]) error {
			err := ship(ctx, db, job)
			if err != nil {
				f.Errorf("a job failed: %v\n%s", err, detail(err))
			}
			return err
		}))
		var all []*river.Client[*sql.Tx]
		for range clients {
			client, err := river.NewClient(riverdatabasesql.New(db), &river.Config{
				Logger: logger, Workers: workers, Queues: map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: 3}},
				FetchCooldown: 5 * time.Millisecond, FetchPollInterval: 10 * time.Millisecond,
			})
			f.must(err)
			f.must(client.Start(ctx))
			defer func() { f.must(client.Stop(context.WithoutCancel(ctx))) }()
			all = append(all, client)
		}

		var producing sync.WaitGroup
		for i := range producers {
			producing.Go(func() {
				for range ordersEach {
					// River's upsert does not show its keys, so on rare occasions it meets a conflict.
					if err := retry.Tx(ctx, db, nil, func(tx *sql.Tx) error { return order(ctx, tx, all[i%clients]) }); err != nil {
						f.Errorf("an order failed: %v", err)
					}
				}
			})
		}
		producing.Wait()
		for waiting := true; waiting && !f.Failed(); time.Sleep(10 * time.Millisecond) {
			f.must(db.QueryRowContext(ctx, "SELECT EXISTS (SELECT FROM river_job WHERE state <> 'completed')").Scan(&waiting))
		}
		f.wantStored("SELECT count(*) || ' ' || count(DISTINCT order_id) FROM shipped", "60 60")
		f.wantStored("SELECT count(*) || ' ' || max(attempt) FROM river_job", "60 1")
	})
}

// River polls once an hour here, so it learns of the jobs only by LISTEN.
func TestRiverRunsOnARealPool(t *testing.T) {
	t.Parallel()
	onBothDrivers(t, func(f *fixture) {
		ctx, cancel := context.WithTimeout(f.Context(), time.Minute)
		defer cancel()
		pool, logger := f.pool(nil), slog.New(slog.NewTextHandler(complaints{f.T}, &slog.HandlerOptions{Level: slog.LevelError}))
		migrator, err := rivermigrate.New(riverpgxv5.New(pool), &rivermigrate.Config{Logger: logger})
		f.must(err)
		f.must(second(migrator.Migrate(ctx, rivermigrate.DirectionUp, nil)))
		f.must(second(pool.Exec(ctx, "CREATE TABLE shipped (id serial PRIMARY KEY, order_id int)")))

		workers := river.NewWorkers()
		river.AddWorker(workers, river.WorkFunc(func(ctx context.Context, job *river.Job[shipment]) error {
			return retry.PgxTx(ctx, pool, pgx.TxOptions{}, func(tx pgx.Tx) error {
				if _, err := tx.Exec(ctx, "INSERT INTO shipped (order_id) VALUES ($1)", job.Args.Order); err != nil {
					return err
				}
				return second(river.JobCompleteTx[*riverpgxv5.Driver](ctx, tx, job))
			})
		}))
		client, err := river.NewClient(riverpgxv5.New(pool), &river.Config{
			Logger: logger, Workers: workers, Queues: map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: 10}},
			FetchCooldown: 5 * time.Millisecond, FetchPollInterval: time.Hour,
		})
		f.must(err)
		f.must(client.Start(ctx))
		defer func() { f.must(client.Stop(context.WithoutCancel(ctx))) }()

		var jobs []river.InsertManyParams
		for i := range 10 {
			jobs = append(jobs, river.InsertManyParams{Args: shipment{i}})
		}
		f.must(second(client.InsertManyFast(ctx, jobs))) // by COPY
		for waiting := true; waiting && !f.Failed(); time.Sleep(10 * time.Millisecond) {
			f.must(pool.QueryRow(ctx, "SELECT EXISTS (SELECT FROM river_job WHERE state <> 'completed')").Scan(&waiting))
		}
		f.wantStored("SELECT count(*) || ' ' || count(DISTINCT order_id) FROM shipped", "10 10")
	})
}

// order enqueues its job twice, and leaves it to River to keep one.
func order(ctx context.Context, tx *sql.Tx, client *river.Client[*sql.Tx]) error {
	var args shipment
	err := tx.QueryRowContext(ctx, "INSERT INTO orders DEFAULT VALUES RETURNING id").Scan(&args.Order)
	for i := 0; i < 2 && err == nil; i++ {
		_, err = client.InsertTx(ctx, tx, args, &river.InsertOpts{UniqueOpts: river.UniqueOpts{ByArgs: true}})
	}
	return err
}

// detail says which statements met in a conflict.
func detail(err error) string {
	if e := new(pgconn.PgError); errors.As(err, &e) {
		return e.Detail
	}
	return ""
}

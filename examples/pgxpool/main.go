// This example uses unskew through a pgx pool.
// Two doctors are on call, and both ask to leave at once. One must stay.
//
//	go run ./examples/pgxpool
//
// It uses a scratch database on the server named by UNSKEW_DSN, or else starts a
// throwaway PostgreSQL.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgserver"
	"github.com/unskew/unskew/retry"
)

func run(ctx context.Context, out io.Writer, dsn string) error {
	config, err := pgxpool.ParseConfig(dsn)
	if err != nil {
		return err
	}
	if err := driver.ProtectPool(config); err != nil {
		return err
	}
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return err
	}
	defer pool.Close()
	_, err = pool.Exec(ctx, `CREATE TABLE doctors (name text PRIMARY KEY, on_call boolean NOT NULL);
		INSERT INTO doctors VALUES ('ann', true), ('bob', true)`)
	if err != nil {
		return err
	}

	var both sync.WaitGroup
	var annErr, bobErr error
	both.Go(func() { annErr = leave(ctx, pool, "ann") })
	both.Go(func() { bobErr = leave(ctx, pool, "bob") })
	both.Wait()
	if err := errors.Join(annErr, bobErr); err != nil {
		return err
	}

	rows, _ := pool.Query(ctx, "SELECT name FROM doctors WHERE on_call")
	names, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(out, "On call:", names)
	return err
}

// leave takes a doctor off call, unless nobody else is on.
func leave(ctx context.Context, pool *pgxpool.Pool, name string) error {
	return retry.PgxTx(ctx, pool, pgx.TxOptions{}, func(tx pgx.Tx) error {
		var onCall int
		err := tx.QueryRow(ctx, "SELECT count(*) FROM doctors WHERE on_call").Scan(&onCall)
		if err != nil || onCall < 2 {
			return err
		}
		_, err = tx.Exec(ctx, "UPDATE doctors SET on_call = false WHERE name = $1", name)
		return err
	})
}

func main() {
	if err := runOnScratchDatabase(os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runOnScratchDatabase(out io.Writer) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	server, err := pgserver.Open(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, server.Close()) }()
	database, err := server.NewDatabase(ctx)
	if err != nil {
		return err
	}
	return run(ctx, out, database.DSN)
}

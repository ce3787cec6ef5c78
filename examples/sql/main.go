// This example uses unskew through database/sql.
// Two doctors are on call, and both ask to leave at once. One must stay.
//
//	go run ./examples/sql
//
// It uses a scratch database on the server named by UNSKEW_DSN, or else starts a
// throwaway PostgreSQL.
package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"sync"
	"syscall"

	_ "github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgserver"
	"github.com/unskew/unskew/retry"
)

func run(ctx context.Context, out io.Writer, dsn string) error {
	db, err := sql.Open("unskew", dsn)
	if err != nil {
		return err
	}
	defer db.Close()
	_, err = db.ExecContext(ctx, `CREATE TABLE doctors (name text PRIMARY KEY, on_call boolean NOT NULL);
		INSERT INTO doctors VALUES ('ann', true), ('bob', true)`)
	if err != nil {
		return err
	}

	var both sync.WaitGroup
	var annErr, bobErr error
	both.Go(func() { annErr = leave(ctx, db, "ann") })
	both.Go(func() { bobErr = leave(ctx, db, "bob") })
	both.Wait()
	if err := errors.Join(annErr, bobErr); err != nil {
		return err
	}

	var names string
	err = db.QueryRowContext(ctx, "SELECT coalesce(string_agg(name, ' '), '') FROM doctors WHERE on_call").Scan(&names)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, "On call: [%s]\n", names)
	return err
}

// leave takes a doctor off call, unless nobody else is on.
func leave(ctx context.Context, db *sql.DB, name string) error {
	return retry.Tx(ctx, db, nil, func(tx *sql.Tx) error {
		var onCall int
		err := tx.QueryRowContext(ctx, "SELECT count(*) FROM doctors WHERE on_call").Scan(&onCall)
		if err != nil || onCall < 2 {
			return err
		}
		_, err = tx.ExecContext(ctx, "UPDATE doctors SET on_call = false WHERE name = $1", name)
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

// This example uses unskew through GORM.
// Two doctors are on call, and both ask to leave at once. One must stay.
//
//	go run -C examples/gorm .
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

	"gorm.io/driver/postgres"
	"gorm.io/gorm"

	_ "github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgserver"
	"github.com/unskew/unskew/retry"
)

type Doctor struct {
	Name   string `gorm:"primaryKey"`
	OnCall bool
}

func run(ctx context.Context, out io.Writer, dsn string) error {
	sqlDB, err := sql.Open("unskew", dsn)
	if err != nil {
		return err
	}
	defer sqlDB.Close()
	db, err := gorm.Open(postgres.New(postgres.Config{Conn: sqlDB}))
	if err != nil {
		return err
	}
	db = db.WithContext(ctx)
	if err := db.AutoMigrate(&Doctor{}); err != nil {
		return err
	}
	if err := db.Create([]Doctor{{"ann", true}, {"bob", true}}).Error; err != nil {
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

	var names []string
	if err := db.Model(&Doctor{}).Where("on_call").Pluck("name", &names).Error; err != nil {
		return err
	}
	_, err = fmt.Fprintln(out, "On call:", names)
	return err
}

// leave takes a doctor off call, unless nobody else is on.
func leave(ctx context.Context, db *gorm.DB, name string) error {
	return transaction(ctx, db, func(tx *gorm.DB) error {
		var onCall int64
		err := tx.Model(&Doctor{}).Where("on_call").Count(&onCall).Error
		if err != nil || onCall < 2 {
			return err
		}
		return tx.Model(&Doctor{Name: name}).Update("on_call", false).Error
	})
}

// transaction is db.Transaction, run again after each conflict.
func transaction(ctx context.Context, db *gorm.DB, fn func(*gorm.DB) error) error {
	sqlDB, err := db.DB()
	if err != nil {
		return err
	}
	return retry.Tx(ctx, sqlDB, nil, func(sqlTx *sql.Tx) error {
		tx := db.WithContext(ctx)
		tx.Statement.ConnPool = sqlTx
		return fn(tx)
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

// Outside checks one build of unskew, on the database named by DSN. See .ci/outside.
package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/unskew/unskew/driver"
)

var (
	ctx   context.Context
	dsn   = os.Getenv("DSN")
	plain *sql.DB
)

func main() {
	var cancel func()
	ctx, cancel = context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	plain = get(sql.Open("pgx", dsn))
	switch os.Args[1] {
	case "with-parser":
		checkDoctors(driver.ModeProcess)
	case "without-parser":
		checkWithoutParser()
	case "beside":
		checkBeside(os.Args[2])
	case "bob":
		playBob()
	default:
		fail("there is no check %q", os.Args[1])
	}
}

func fail(format string, args ...any) {
	log.New(os.Stderr, "FAIL "+filepath.Base(os.Args[0])+": ", 0).Panicf(format, args...)
}

func pass(what string) { fmt.Printf("ok  %s: %s\n", filepath.Base(os.Args[0]), what) }

func must(err error) {
	if err != nil {
		fail("%v", err)
	}
}

func get[T any](value T, err error) T {
	must(err)
	return value
}

func want[T comparable](what string, got, wanted T) {
	if got != wanted {
		fail("%s: got %v, want %v", what, got, wanted)
	}
}

// code returns an error's SQLSTATE, or its text if it has none.
func code(err error) string {
	var e *pgconn.PgError
	if errors.As(err, &e) {
		return e.Code
	} else if err != nil {
		return err.Error()
	}
	return ""
}

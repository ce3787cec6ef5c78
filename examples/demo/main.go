// Demo runs three interleavings on plain pgx at REPEATABLE READ and on unskew,
// and prints what happens side by side:
//
//	go run ./examples/demo
//
// It uses scratch databases on the server named by UNSKEW_DSN, or else starts a
// throwaway PostgreSQL. It exits non-zero if unskew lets an anomaly through.
package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	_ "github.com/jackc/pgx/v5/stdlib"

	_ "github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgserver"
)

var errAnomaly = errors.New("an anomaly got through")

func main() {
	if len(os.Args) > 1 {
		fmt.Fprintln(os.Stderr, "usage: demo\nIt takes no arguments. Set UNSKEW_DSN to use a server of your own.")
		os.Exit(2)
	}
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func run() (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	server, err := pgserver.Open(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, server.Close()) }()
	plain, err := server.NewDatabase(ctx)
	if err != nil {
		return err
	}
	protected, err := server.NewDatabase(ctx)
	if err != nil {
		return err
	}
	return compare(ctx, os.Stdout, plain.DSN, "unskew", protected.DSN)
}

// compare plays every scenario on pgx and on the named driver. The driver's name
// is the only difference between the two sides.
func compare(ctx context.Context, w io.Writer, plainDSN, driver, dsn string) error {
	plain, err := sql.Open("pgx", plainDSN)
	if err != nil {
		return err
	}
	defer plain.Close()
	protected, err := sql.Open(driver, dsn)
	if err != nil {
		return err
	}
	defer protected.Close()

	var report strings.Builder
	var missed []string
	plainAnomalies := 0
	for _, s := range scenarios {
		left, err := s.playAndJudge(ctx, plain, plain)
		if err != nil {
			return fmt.Errorf("%s on pgx: %w", s.name, err)
		}
		right, err := s.playAndJudge(ctx, protected, plain)
		if err != nil {
			return fmt.Errorf("%s on %s: %w", s.name, driver, err)
		}
		report.WriteString(s.table(driver, left, right))
		if left.serialOrder == nil {
			plainAnomalies++
		}
		if right.serialOrder == nil {
			missed = append(missed, s.name)
		}
	}
	_, err = fmt.Fprintf(w, "%sAnomalies in %d scenarios: %d on pgx, %d on %s.\n",
		report.String(), len(scenarios), plainAnomalies, len(missed), driver)
	if len(missed) > 0 {
		return fmt.Errorf("%w: %s", errAnomaly, strings.Join(missed, ", "))
	}
	return err
}

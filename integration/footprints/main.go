// Footprints has a real PostgreSQL judge the analyzer, on generated schemas and scripts
// or on PostgreSQL's regression scripts. It prints each footprint that is too narrow as
// a small case in SQL, and then exits non-zero.
//
//	go run ./integration/footprints -for 10m
//	go run ./integration/footprints -regress postgresql/src/test/regress
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"time"

	"github.com/unskew/unskew/integration/footprints/internal/check"
	"github.com/unskew/unskew/integration/pgserver"
)

func main() {
	c := campaign{out: os.Stdout}
	flag.Uint64Var(&c.seed, "seed", 1, "the first schema's seed; each later one takes the next")
	flag.IntVar(&c.schemas, "schemas", 0, "stop after this many schemas (default: 50, or no limit with -for)")
	flag.IntVar(&c.scripts, "scripts", 60, "scripts for each schema")
	flag.DurationVar(&c.duration, "for", 0, "stop after this long")
	flag.IntVar(&c.maxFindings, "findings", 10, "stop after this many findings")
	flag.DurationVar(&c.shrinkFor, "shrink", 30*time.Second, "time to spend shrinking the schema of each finding")
	flag.StringVar(&c.regressFolder, "regress", "", "check the scripts of this src/test/regress `folder` instead")
	flag.StringVar(&c.regressFiles, "files", "", "with -regress, only the scripts whose names match this `regexp`")
	flag.Parse()
	if c.schemas == 0 && c.duration == 0 {
		c.schemas = 50
	}
	if err := run(context.Background(), &c); err != nil {
		fmt.Fprintln(os.Stderr, "footprints:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, c *campaign) error {
	server, err := pgserver.Open(ctx)
	if err != nil {
		return err
	}
	server.CloseOnInterrupt()
	c.checker = &check.Checker{Server: server}
	if err = c.run(ctx); err == nil && len(c.findings) > 0 {
		err = fmt.Errorf("%d footprints are too narrow", len(c.findings))
	}
	return errors.Join(err, server.Close())
}

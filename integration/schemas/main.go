// Command schemas measures how unskew's cost grows with the size of the schema,
// and what schema changes cost those who use other tables.
//
//	go run ./integration/schemas -tables 20,2000,20000
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgserver"
)

type settings struct {
	tables, mode, rows string
	duration           time.Duration
}

// row is one line of the report.
type row struct {
	name, title string
	measure     func(*bench, context.Context) (string, error)
}

var allRows = []row{
	{"first", "First transaction", (*bench).first},
	{"alter", "Bystanders, two ALTERs a second", beside(alters)},
	{"truncate", "Bystanders, two TRUNCATEs a second", beside(truncates)},
	{"lock", "Bystanders, a table under ACCESS EXCLUSIVE", beside(holdLock)},
	{"execute", "Bystanders, 20 calls a second with EXECUTE", beside(dynamicCalls)},
	{"heap", "Heap, with 20 tables in use", (*bench).heap},
	{"idle", "Server CPU for an idle process", (*bench).idle},
	{"ddl", "Mostly DDL, in autocommit", ddlScript(false)},
	{"ddltx", "Mostly DDL, in transactions of ten", ddlScript(true)},
}

func main() {
	var s settings
	flag.StringVar(&s.tables, "tables", "20,2000,20000", "sizes of schema, separated by commas")
	flag.StringVar(&s.mode, "mode", "process", "unskew's mode")
	flag.StringVar(&s.rows, "rows", "", "some of "+rowNames()+" (default all)")
	flag.DurationVar(&s.duration, "for", 8*time.Second, "time for each row that measures a rate")
	flag.Parse()

	log.SetFlags(0)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, s, os.Stdout)
	if stop(); err != nil {
		log.Fatal("schemas: ", err)
	}
}

func rowNames() string {
	var names []string
	for _, r := range allRows {
		names = append(names, r.name)
	}
	return strings.Join(names, ",")
}

func chooseRows(list string) ([]row, error) {
	if list == "" {
		return allRows, nil
	}
	var rows []row
	for name := range strings.SplitSeq(list, ",") {
		i := slices.IndexFunc(allRows, func(r row) bool { return r.name == name })
		if i < 0 {
			return nil, fmt.Errorf("no row %q among %s", name, rowNames())
		}
		rows = append(rows, allRows[i])
	}
	return rows, nil
}

func run(ctx context.Context, s settings, out io.Writer) (err error) {
	rows, err := chooseRows(s.rows)
	if err != nil {
		return err
	}
	if s.duration <= 0 {
		return errors.New("-for must be positive")
	}
	var sizes []int
	for field := range strings.SplitSeq(s.tables, ",") {
		size, err := strconv.Atoi(field)
		if err != nil || size < inUse {
			return fmt.Errorf("%q is not a number of tables from %d up", field, inUse)
		}
		sizes = append(sizes, size)
	}
	slices.Sort(sizes)
	server, err := pgserver.Open(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, server.Close()) }()

	b := &bench{mode: driver.Mode(s.mode), duration: s.duration}
	for _, size := range sizes {
		db, err := server.NewDatabase(ctx)
		if err != nil {
			return err
		}
		b.dsn = db.DSN
		if err := build(ctx, db.DSN, size); err != nil {
			return err
		}
		fmt.Fprintf(out, "| %d tables, %s | |\n|---|---|\n", size, s.mode)
		for _, r := range rows {
			result, err := r.measure(b, ctx)
			if err != nil {
				return fmt.Errorf("%s at %d tables: %w", r.name, size, err)
			}
			fmt.Fprintf(out, "| %s | %s |\n", r.title, result)
		}
		fmt.Fprintln(out)
		if err := db.Drop(); err != nil {
			return err
		}
	}
	return nil
}

// Advise tells which statements will conflict needlessly under unskew, and what would
// narrow them. It reads the database's catalog, and runs none of the statements.
//
//	go run ./examples/advise -dsn "$DSN" queries.sql
//	go run ./examples/advise -dsn "$DSN" < queries.sql
//	go run ./examples/advise -dsn "$DSN" -stats
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/analyzer"
)

type options struct {
	dsn        string
	files      []string
	stats, all bool
}

func main() {
	var o options
	flag.StringVar(&o.dsn, "dsn", "", "the database, with the application's role and search path (required)")
	flag.BoolVar(&o.stats, "stats", false, "take the 500 most called statements from pg_stat_statements")
	flag.BoolVar(&o.all, "all", false, "also report wide reads of what none of the statements writes")
	flag.Parse()
	o.files = flag.Args()
	if err := run(context.Background(), o, os.Stdin, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "advise:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, o options, in io.Reader, out io.Writer) error {
	if o.dsn == "" {
		return errors.New("name the database with -dsn")
	}
	conn, err := pgx.Connect(ctx, o.dsn)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	texts, err := collect(ctx, conn, o, in)
	if err != nil {
		return err
	}

	var statements []statement
	splitter, seen, failed := analyzer.New(nil), map[string]bool{}, 0
	for _, text := range texts {
		for _, s := range splitter.Split(text, conn.PgConn().ParameterStatus("standard_conforming_strings") == "off") {
			// A shape has no comments, and no literals to tell one call from another.
			if strings.TrimSpace(s.Shape) == "" || seen[s.Shape] {
				continue
			}
			seen[s.Shape] = true
			d, err := analyzer.Describe(ctx, conn.PgConn(), s.Text)
			if err != nil && conn.IsClosed() {
				return err
			} else if err != nil {
				failed++
			}
			statements = append(statements, statement{oneLine(s.Text), d, err})
		}
	}
	if len(statements) == 0 {
		return errors.New("there are no statements")
	}
	if _, err := io.WriteString(out, report(statements, o.all)); err != nil {
		return err
	}
	if failed > 0 {
		return fmt.Errorf("%d of the statements could not be analysed", failed)
	}
	return nil
}

func collect(ctx context.Context, conn *pgx.Conn, o options, in io.Reader) (texts []string, err error) {
	if o.stats {
		if texts, err = mostCalled(ctx, conn); err != nil {
			return nil, fmt.Errorf("cannot read pg_stat_statements: %w", err)
		}
	} else if len(o.files) == 0 {
		text, err := io.ReadAll(in)
		return []string{string(text)}, err
	}
	for _, file := range o.files {
		text, err := os.ReadFile(file)
		if err != nil {
			return nil, err
		}
		texts = append(texts, string(text))
	}
	return texts, nil
}

// mostCalled leaves out DDL, the statements that the role may not see, and unskew's own,
// which name pg_catalog or its schema.
func mostCalled(ctx context.Context, conn *pgx.Conn) ([]string, error) {
	var schema string
	err := conn.QueryRow(ctx, "SELECT extnamespace::regnamespace::text FROM pg_catalog.pg_extension WHERE extname = 'pg_stat_statements'").Scan(&schema)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, errors.New("the extension is not installed in this database")
	} else if err != nil {
		return nil, err
	}
	rows, _ := conn.Query(ctx, `SELECT query FROM `+schema+`.pg_stat_statements
		WHERE dbid = (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()) AND toplevel
		AND query ~* '^(\s|\(|--[^\n]*\n|/\*([^*]|\*+[^*/])*\*+/)*(select|insert|update|delete|merge|with|call|table)\M'
		AND query !~ '\m(pg_catalog|unskew)\.'
		GROUP BY query ORDER BY sum(calls) DESC, query LIMIT 500`)
	return pgx.CollectRows(rows, pgx.RowTo[string])
}

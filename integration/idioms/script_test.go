package idioms

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

// A script is one transaction of an application that has no retry loop, a statement to a line.
//
// The columns of a statement's first row become variables, which later statements take as an
// argument, @name, or as text, {name}. A statement that names an unset variable is left out.
// A column named ok must be true. These are set from the start:
//
//	@seat   from 1, among the clients that run this script
//	@round  from 1, among this client's transactions
//	@fresh  a number above 1000 that no other transaction has
//
// A line may also be:
//
//	BEGIN, COMMIT  if the transaction is not the whole script
//	TRY sql        in a savepoint, which is rolled back to after a duplicate key
//	MEANWHILE sql  in autocommit, on another connection
//	sql & sql      a pgx batch
type script string

// shift is one client's work. It survives encoding/json, so any process can do it.
type shift struct {
	Script               script
	Client, Seat, Rounds int
}

// think is the application's own work after each statement. It makes transactions overlap.
const think = 2 * time.Millisecond

var variable = regexp.MustCompile(`@\w+|\{\w+\}`)

func (s shift) work(ctx context.Context, db *sql.DB) error {
	for round := 1; round <= s.Rounds; round++ {
		conn, err := db.Conn(ctx)
		if err != nil {
			return err
		}
		r := &reciter{db: db, conn: conn, values: map[string]any{"seat": s.Seat, "round": round, "fresh": 1000*(s.Client+1) + round}}
		if err := errors.Join(r.recite(ctx, s.Script), conn.Close()); err != nil {
			return fmt.Errorf("client %d, round %d: %w", s.Client, round, err)
		}
	}
	return nil
}

// reciter runs a script once.
type reciter struct {
	db     *sql.DB
	conn   *sql.Conn
	tx     *sql.Tx // nil outside the transaction
	values map[string]any
}

func (r *reciter) recite(ctx context.Context, s script) error {
	var lines []string
	for line := range strings.Lines(strings.TrimSpace(string(s))) {
		lines = append(lines, strings.TrimSpace(line))
	}
	if !slices.Contains(lines, "BEGIN") {
		lines = slices.Insert(lines, 0, "BEGIN")
	}
	if !slices.Contains(lines, "COMMIT") {
		lines = append(lines, "COMMIT")
	}
	for _, line := range lines {
		if err := r.line(ctx, line); err != nil {
			if r.tx != nil {
				_ = r.tx.Rollback()
			}
			_, _ = r.conn.ExecContext(ctx, "SELECT pg_advisory_unlock_all()") // or the others would hang
			return fmt.Errorf("%s: %w", line, err)
		}
	}
	return nil
}

func (r *reciter) line(ctx context.Context, line string) (err error) {
	switch word, rest, _ := strings.Cut(line, " "); {
	case line == "BEGIN":
		r.tx, err = r.conn.BeginTx(ctx, nil)
		return err
	case line == "COMMIT":
		err, r.tx = r.tx.Commit(), nil
		return err
	case word == "MEANWHILE":
		return r.query(ctx, r.db, rest)
	case word == "TRY":
		if err = r.query(ctx, r.tx, "SAVEPOINT try"); err == nil {
			err = r.query(ctx, r.tx, rest)
		}
		if code(err) == "23505" {
			err = r.query(ctx, r.tx, "ROLLBACK TO try")
		}
	case strings.Contains(line, " & "):
		err = r.batch(ctx, strings.Split(line, " & "))
	case r.tx == nil:
		err = r.query(ctx, r.conn, line)
	default:
		err = r.query(ctx, r.tx, line)
	}
	time.Sleep(think)
	return err
}

func (r *reciter) bind(statement string) (query string, args []any, allSet bool) {
	allSet = true
	query = variable.ReplaceAllStringFunc(statement, func(name string) string {
		value, set := r.values[strings.Trim(name, "@{}")]
		allSet = allSet && set
		if name[0] == '{' {
			return fmt.Sprint(value)
		}
		args = append(args, value)
		return fmt.Sprintf("$%d", len(args))
	})
	return query, args, allSet
}

type source interface {
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
}

func (r *reciter) query(ctx context.Context, from source, statement string) error {
	query, args, allSet := r.bind(statement)
	if !allSet {
		return nil
	}
	rows, err := from.QueryContext(ctx, query, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	if rows.Next() {
		names, _ := rows.Columns() // Scan fails if this does
		row := make([]any, len(names))
		for i := range row {
			row[i] = new(any)
		}
		if err := rows.Scan(row...); err != nil {
			return err
		}
		for i, name := range names {
			r.values[name] = *row[i].(*any)
		}
	}
	return errors.Join(rows.Close(), rows.Err(), r.verdict())
}

func (r *reciter) batch(ctx context.Context, statements []string) error {
	var batch pgx.Batch
	for _, statement := range statements {
		if query, args, allSet := r.bind(statement); allSet {
			batch.Queue(query, args...).Query(func(rows pgx.Rows) error {
				if !rows.Next() {
					return rows.Err()
				}
				row, err := pgx.RowToMap(rows)
				for name, value := range row {
					r.values[name] = value
				}
				return errors.Join(err, r.verdict())
			})
		}
	}
	return r.conn.Raw(func(conn any) error { return conn.(*stdlib.Conn).Conn().SendBatch(ctx, &batch).Close() })
}

func (r *reciter) verdict() error {
	if ok, set := r.values["ok"]; set && ok != true {
		return fmt.Errorf("not so, with %v", r.values)
	}
	return nil
}

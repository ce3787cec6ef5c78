package catalog

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Statement is SQL with its arguments, as text.
type Statement struct {
	SQL  string
	Args []string
}

// Rows is the answer to a Statement, as text.
type Rows [][][]byte

// Conn is a connection on which the catalog can be read.
type Conn interface {
	// Exchange runs statements in one round trip. There are few distinct ones, and
	// they are worth preparing.
	Exchange(statements []Statement) ([]Rows, error)
	// InTransaction reports whether the connection is in its owner's transaction.
	// The catalog is then read as that transaction sees it.
	InTransaction() bool
}

// Source runs work with a connection to itself. It may give up waiting when ctx
// ends, and leave work running.
type Source func(ctx context.Context, work func(Conn) error) error

// query is a statement and what to do with each of its rows.
type query struct {
	Statement
	scan func(*row)
}

func newQuery(sql string, scan func(*row), args ...string) query {
	return query{Statement{sql, args}, scan}
}

// intoPlaces scans rows that are an index into texts, and the text to put there.
func intoPlaces(texts []string) func(*row) {
	return func(r *row) {
		if i := r.int(); i >= 0 && i < len(texts) {
			texts[i] = r.text()
		}
	}
}

// settingsSQL fixes every setting that bears on what the queries mean, how long they
// take or how the server deparses. Text travels in the server's encoding, as the names
// in a Scope do. The lock timeout is far below the usual deadlock_timeout, so that in a
// deadlock it is not the application that fails.
var settingsSQL = func() string {
	sql := "SELECT pg_catalog.set_config('client_encoding', pg_catalog.current_setting('server_encoding'), true)"
	for setting := range strings.SplitSeq("search_path=pg_catalog, pg_temp;jit=off;max_parallel_workers_per_gather=0;"+
		"plan_cache_mode=force_generic_plan;enable_seqscan=off;enable_indexscan=on;enable_nestloop=on;enable_hashjoin=off;enable_mergejoin=off;"+
		"lock_timeout=50ms;statement_timeout=0;standard_conforming_strings=on;quote_all_identifiers=off;"+
		"datestyle=ISO, MDY;intervalstyle=postgres;timezone=UTC;extra_float_digits=3;bytea_output=hex", ";") {
		name, value, _ := strings.Cut(setting, "=")
		sql += fmt.Sprintf(", pg_catalog.set_config('%s', '%s', true)", name, value)
	}
	return sql
}()

// run sends queries in one round trip and scans their rows in order. They share a
// snapshot, and leave neither a setting nor a lock behind.
func run(conn Conn, queries ...query) error {
	open, undo := Statement{SQL: "BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY"}, []Statement{{SQL: "ROLLBACK"}}
	if conn.InTransaction() {
		open, undo = Statement{SQL: "SAVEPOINT unskew_catalog"}, []Statement{{SQL: "ROLLBACK TO unskew_catalog"}, {SQL: "RELEASE unskew_catalog"}}
	}
	statements := []Statement{open, {SQL: settingsSQL}}
	for _, q := range queries {
		statements = append(statements, q.Statement)
	}
	results, err := conn.Exchange(slices.Concat(statements, undo))
	if err != nil {
		if _, undoErr := conn.Exchange(undo); undoErr != nil {
			return &brokenError{err}
		}
		return err
	}
	if len(results) != len(statements)+len(undo) {
		return errors.New("the server sent too few results")
	}
	var r row
	for i, q := range queries {
		for _, r.fields = range results[2+i] {
			if q.scan(&r); r.err != nil {
				return r.err
			}
		}
	}
	return nil
}

// brokenError is a failure from which the connection did not recover.
type brokenError struct{ error }

func (e *brokenError) Unwrap() error { return e.error }

func oidArray(oids []uint32) string {
	array := []byte{'{'}
	for i, oid := range oids {
		if i > 0 {
			array = append(array, ',')
		}
		array = strconv.AppendUint(array, uint64(oid), 10)
	}
	return string(append(array, '}'))
}

var arrayEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

func textArray(texts []string) string {
	quoted := make([]string, len(texts))
	for i, text := range texts {
		quoted[i] = `"` + arrayEscaper.Replace(text) + `"`
	}
	return "{" + strings.Join(quoted, ",") + "}"
}

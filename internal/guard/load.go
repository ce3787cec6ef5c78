package guard

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/control"
)

var (
	// ErrMissing means that the guards are not installed, or not whole.
	ErrMissing = errors.New("unskew: the guards are not installed")
	// ErrUnusable means that the guards are installed, but this process cannot use them.
	ErrUnusable = errors.New("unskew: the guards cannot be used")
	// ErrLocked means that the guards cannot be reached for now, as while they are dropped.
	ErrLocked = errors.New("another session has locked the guards")
)

// The control connection never waits long for a lock. Whoever is in its way may be
// waiting for a transaction that waits for it, and the server cannot see that cycle.
const (
	readTimeoutSQL  = "SET LOCAL lock_timeout = '250ms';"
	writeTimeoutSQL = "SET LOCAL lock_timeout = '1s';"
)

// read queries the guards' tables.
func read(ctx context.Context, pg *pgconn.PgConn, sql string) ([][][]byte, error) {
	rows, err := control.Rows(ctx, pg, readTimeoutSQL+sql)
	switch sqlState(err) {
	case codeLockNotAvailable, codeDeadlock:
		return nil, ErrLocked
	case codeUndefinedTable:
		return nil, ErrMissing
	}
	return rows, err
}

const (
	codeDeadlock         = "40P01"
	codeNoPrivilege      = "42501"
	codeUndefinedTable   = "42P01"
	codeLockNotAvailable = "55P03"
)

func sqlState(err error) string {
	var failure *pgconn.PgError
	if errors.As(err, &failure) {
		return failure.Code
	}
	return ""
}

// accessSQL raises no error, which the server would log at every check.
const accessSQL = `SELECT pg_catalog.count(*), pg_catalog.quote_ident(CURRENT_USER), pg_catalog.bool_and(
		pg_catalog.has_schema_privilege(n.oid, 'USAGE') AND pg_catalog.has_table_privilege(c.oid, 'SELECT')
		AND (c.relname = 'layout' OR pg_catalog.has_table_privilege(c.oid, 'UPDATE'))
		AND (c.relname <> 'guarded_key' OR pg_catalog.has_table_privilege(c.oid, 'INSERT') AND pg_catalog.has_table_privilege(c.oid, 'DELETE')))
	FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
	WHERE n.nspname = 'unskew' AND c.relname IN ('layout', 'guard', 'guarded_key')`

func currentEpoch(ctx context.Context, pg *pgconn.PgConn) (int64, error) {
	rows, err := control.Rows(ctx, pg, accessSQL)
	if err != nil {
		return 0, err
	}
	if tables, role, granted := string(rows[0][0]), string(rows[0][1]), string(rows[0][2]); tables != "3" {
		return 0, ErrMissing
	} else if granted != "t" {
		return 0, fmt.Errorf("%w: role %s lacks privileges on them. As their owner, run: %s", ErrUnusable, role, Grants(role))
	}
	rows, err = read(ctx, pg, "SELECT (SELECT pg_catalog.max(version) FROM unskew.layout), (SELECT epoch FROM unskew.guard WHERE id = 0)")
	if err != nil {
		return 0, err
	}
	if found := rows[0][0]; found != nil && string(found) != strconv.Itoa(version) {
		return 0, fmt.Errorf("%w: their layout has version %s, and this release of unskew knows version %d", ErrUnusable, found, version)
	}
	if rows[0][0] == nil || rows[0][1] == nil {
		return 0, ErrMissing
	}
	return strconv.ParseInt(string(rows[0][1]), 10, 64)
}

// loadSQL is one statement, so that the keys are those of the epoch.
const loadSQL = `SELECT pg_catalog.json_build_object(
	'keys', (SELECT pg_catalog.json_agg(k ORDER BY id) FROM unskew.guarded_key k),
	'version', (SELECT pg_catalog.max(version) FROM unskew.layout),
	'epoch', (SELECT epoch FROM unskew.guard WHERE id = 0),
	'rows', (SELECT pg_catalog.count(*) FROM unskew.guard WHERE %t))`

// load reads the layout. Counting the rows is the costly part, and safety does not
// need it: a commit fails on a row that is missing.
func load(ctx context.Context, pg *pgconn.PgConn, countRows bool) (*Layout, error) {
	if _, err := currentEpoch(ctx, pg); err != nil {
		return nil, err
	}
	rows, err := read(ctx, pg, fmt.Sprintf(loadSQL, countRows))
	if err != nil {
		return nil, err
	}
	var stored struct {
		Version int
		Epoch   int64
		Rows    int32
		Keys    []Key
	}
	switch err := json.Unmarshal(rows[0][0], &stored); {
	case err != nil:
		return nil, fmt.Errorf("%w: their layout is damaged: %w", ErrUnusable, err)
	case stored.Version != version:
		return nil, fmt.Errorf("%w: their layout has just changed its version", ErrUnusable)
	case countRows && stored.Rows < rowCount:
		return nil, ErrMissing
	}
	return newLayout(stored.Epoch, stored.Keys), nil
}

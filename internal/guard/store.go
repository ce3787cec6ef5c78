package guard

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/control"
)

// ErrUnusable means that the guards are installed, but this process cannot use them.
var ErrUnusable = errors.New("unskew: the guards cannot be used")

// armPause spaces the attempts to arm keys while they fail.
const armPause = time.Second

// Store keeps one database's Layout current.
type Store struct {
	control  *control.Conn
	newEpoch func()
	layout   atomic.Pointer[Layout]
	// confirmed is when a commit last found the layout current, counted from born.
	confirmed atomic.Int64
	born      time.Time
	nextArm   time.Time // belongs to the user of the control connection
}

// NewStore returns a Store that calls newEpoch before it serves each new layout.
func NewStore(conn *control.Conn, newEpoch func()) *Store {
	return &Store{control: conn, newEpoch: newEpoch, born: time.Now()}
}

// Layout returns the layout last read, or nil.
func (s *Store) Layout() *Layout { return s.layout.Load() }

// EpochSQL reads the epoch that a transaction's snapshot shows.
const EpochSQL = "SELECT epoch FROM unskew.guard WHERE id" + equals + "0"

// Committed notes a commit under the current layout, which may have renewed its epoch.
func (s *Store) Committed(renewed bool) {
	if renewed {
		s.confirmed.Store(0)
	} else {
		s.confirmed.Store(int64(time.Since(s.born)))
	}
}

// InDoubt reports whether a transaction should read the epoch, rather than fail at
// its commit over a change that was made before it began. A busy process would
// have had some transaction in flight anyway, and is mostly spared that.
func (s *Store) InDoubt(busy bool) bool {
	return !busy || time.Since(s.born)-time.Duration(s.confirmed.Load()) > 50*time.Millisecond
}

// Check reports whether the guards can be used, and reads their layout if it has changed.
func (s *Store) Check() error {
	return s.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		epoch, err := currentEpoch(ctx, pg)
		if known := s.layout.Load(); err != nil || known != nil && known.epoch == epoch {
			return err
		}
		return s.reload(ctx, pg)
	})
}

// Install is Check after installing what is missing.
func (s *Store) Install() error {
	err := s.Check()
	if errors.Is(err, ErrMissing) {
		if err = s.control.Do(Install); err == nil {
			err = s.Check()
		}
	}
	return err
}

// Reload reads the layout again, unless stale has been replaced already.
func (s *Store) Reload(stale *Layout) error {
	return s.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		if s.layout.Load() != stale {
			return nil
		}
		return s.reload(ctx, pg)
	})
}

func (s *Store) reload(ctx context.Context, pg *pgconn.PgConn) error {
	layout, err := load(ctx, pg)
	if known := s.layout.Load(); err == nil && (known == nil || known.epoch != layout.epoch) {
		s.newEpoch()
	}
	s.layout.Store(layout)
	return err
}

const (
	// A transaction may hold the guards for long, and arming can be done without.
	lockKeysSQL = "SET LOCAL lock_timeout = '1s'; LOCK TABLE unskew.guarded_key IN EXCLUSIVE MODE"
	newEpochSQL = "UPDATE unskew.guard SET epoch = pg_catalog.txid_current() WHERE id < 128"
	pruneSQL    = "DELETE FROM unskew.guarded_key WHERE table_id NOT IN (SELECT oid::pg_catalog.int8 FROM pg_catalog.pg_class)"
	armSQL      = `INSERT INTO unskew.guarded_key AS k
		SELECT COALESCE(pg_catalog.max(id), 0) + 1, %d, '{%s}', '%d', %t FROM unskew.guarded_key
		ON CONFLICT (table_id, columns) DO UPDATE SET watched = k.watched | excluded.watched`
)

// Arm makes every writer guard the keys from now on. Writers in flight lose.
func (s *Store) Arm(keys []Key) error {
	return s.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		if known := s.layout.Load(); known == nil || len(known.lacking(keys)) == 0 || time.Now().Before(s.nextArm) {
			return nil
		}
		err := inTransaction(ctx, pg, func() error { return arm(ctx, pg, keys) })
		if err != nil {
			s.nextArm = time.Now().Add(armPause)
			return err
		}
		return s.reload(ctx, pg)
	})
}

func (l *Layout) lacking(keys []Key) []Key { return slices.DeleteFunc(slices.Clone(keys), l.serves) }

func arm(ctx context.Context, pg *pgconn.PgConn, keys []Key) error {
	if err := pg.Exec(ctx, lockKeysSQL).Close(); err != nil {
		return err
	}
	current, err := load(ctx, pg)
	if err != nil {
		return err
	}
	if keys = current.lacking(keys); len(keys) == 0 {
		return nil // another process has armed them
	}
	statements := []string{pruneSQL}
	for _, key := range keys {
		var columns []string
		for _, column := range key.Columns {
			columns = append(columns, strconv.Itoa(int(column)))
		}
		statements = append(statements, fmt.Sprintf(armSQL, key.Table, strings.Join(columns, ","), key.Watched, key.Unique))
	}
	return pg.Exec(ctx, strings.Join(append(statements, newEpochSQL), ";")).Close()
}

// Announce starts a new epoch, so that other processes look at the schema before
// they commit another write.
func (s *Store) Announce() error {
	return s.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		if err := inTransaction(ctx, pg, func() error { return pg.Exec(ctx, lockKeysSQL+";"+newEpochSQL).Close() }); err != nil {
			return err
		}
		return s.reload(ctx, pg)
	})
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
	rows, err = control.Rows(ctx, pg, "SELECT (SELECT pg_catalog.max(version) FROM unskew.layout), (SELECT epoch FROM unskew.guard WHERE id = 0)")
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
	'version', (SELECT pg_catalog.max(version) FROM unskew.layout),
	'epoch', (SELECT epoch FROM unskew.guard WHERE id = 0),
	'rows', (SELECT pg_catalog.count(*) FROM unskew.guard),
	'keys', (SELECT pg_catalog.json_agg(k ORDER BY id) FROM unskew.guarded_key k))`

func load(ctx context.Context, pg *pgconn.PgConn) (*Layout, error) {
	if _, err := currentEpoch(ctx, pg); err != nil {
		return nil, err
	}
	text, err := control.Value(ctx, pg, loadSQL)
	if err != nil {
		return nil, err
	}
	var stored struct {
		Version int
		Epoch   int64
		Rows    int32
		Keys    []Key
	}
	switch err := json.Unmarshal([]byte(text), &stored); {
	case err != nil:
		return nil, fmt.Errorf("%w: their layout is damaged: %w", ErrUnusable, err)
	case stored.Version != version:
		return nil, fmt.Errorf("%w: their layout has just changed its version", ErrUnusable)
	case stored.Rows < rowCount:
		return nil, ErrMissing
	}
	return newLayout(stored.Epoch, stored.Keys), nil
}

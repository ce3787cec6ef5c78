package guard

import (
	"context"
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

// armPause spaces the attempts to arm keys while they fail.
const armPause = time.Second

// Store keeps one database's Layout current.
type Store struct {
	control  *control.Conn
	newEpoch func()
	layout   atomic.Pointer[Layout]
	// confirmed is when a commit last found the layout current, counted from born.
	confirmed atomic.Int64
	created   time.Time
	nextArm   time.Time // belongs to the user of the control connection
}

// NewStore returns a Store that calls newEpoch before it serves each new layout.
func NewStore(conn *control.Conn, newEpoch func()) *Store {
	return &Store{control: conn, newEpoch: newEpoch, created: time.Now()}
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
		s.confirmed.Store(int64(time.Since(s.created)))
	}
}

// InDoubt reports whether a transaction should read the epoch, rather than fail at
// its commit over a change that was made before it began. A busy process would
// have had some transaction in flight anyway, and is mostly spared that.
func (s *Store) InDoubt(busy bool) bool {
	return !busy || time.Since(s.created)-time.Duration(s.confirmed.Load()) > 50*time.Millisecond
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
		err = s.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
			return install(ctx, pg, writeTimeoutSQL+installSQL)
		})
		if err == nil {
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
		if err := s.reload(ctx, pg); err != nil || stale == nil || s.layout.Load().epoch != stale.epoch {
			return err
		}
		// No new epoch explains the failure, so rows may be missing.
		return s.replace(load(ctx, pg, true))
	})
}

func (s *Store) reload(ctx context.Context, pg *pgconn.PgConn) error {
	return s.replace(load(ctx, pg, s.layout.Load() == nil))
}

func (s *Store) replace(layout *Layout, err error) error {
	if errors.Is(err, ErrLocked) {
		return err // the old layout can stay, since each commit checks its epoch
	}
	if known := s.layout.Load(); err == nil && (known == nil || known.epoch != layout.epoch) {
		s.newEpoch()
	}
	s.layout.Store(layout)
	return err
}

const (
	lockKeysSQL = writeTimeoutSQL + "LOCK TABLE unskew.guarded_key IN EXCLUSIVE MODE"
	newEpochSQL = "UPDATE unskew.guard SET epoch = pg_catalog.txid_current() WHERE id < 128"
	pruneSQL    = "DELETE FROM unskew.guarded_key WHERE table_id NOT IN (SELECT oid::pg_catalog.int8 FROM pg_catalog.pg_class)"
	armSQL      = `INSERT INTO unskew.guarded_key AS k
		SELECT COALESCE(pg_catalog.max(id), 0) + 1, %d, '{%s}', '%d', %t FROM unskew.guarded_key
		ON CONFLICT (table_id, columns) DO UPDATE SET watched = k.watched | excluded.watched`
)

// Arm makes every writer guard the keys from now on. Writers in flight lose.
func (s *Store) Arm(keys []Key) error {
	return s.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		if known := s.layout.Load(); known == nil || len(known.unarmed(keys)) == 0 || time.Now().Before(s.nextArm) {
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

func (l *Layout) unarmed(keys []Key) []Key { return slices.DeleteFunc(slices.Clone(keys), l.serves) }

func arm(ctx context.Context, pg *pgconn.PgConn, keys []Key) error {
	if err := pg.Exec(ctx, lockKeysSQL).Close(); err != nil {
		return err
	}
	current, err := load(ctx, pg, false)
	if err != nil {
		return err
	}
	if keys = current.unarmed(keys); len(keys) == 0 {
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
	return pg.Exec(ctx, writeTimeoutSQL+strings.Join(append(statements, newEpochSQL), ";")).Close()
}

// renew starts a new epoch.
func (s *Store) renew() error {
	return s.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		if err := inTransaction(ctx, pg, func() error { return pg.Exec(ctx, lockKeysSQL+";"+newEpochSQL).Close() }); err != nil {
			return err
		}
		return s.reload(ctx, pg)
	})
}

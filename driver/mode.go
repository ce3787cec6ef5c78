package driver

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/internal/engine"
	"github.com/unskew/unskew/internal/presence"
)

// Mode says what makes transactions safe.
type Mode string

const (
	// ModeAuto is ModeProcess while the process is alone with the database. With
	// others it is ModeCluster if the guards are installed, and else ModeNative.
	ModeAuto Mode = "auto"
	// ModeProcess certifies transactions in memory. It serves one process for each
	// database, and installs nothing.
	ModeProcess Mode = "process"
	// ModeCluster upgrades reads to row locks and guards. It serves any number of
	// processes, and installs the guards if they are missing.
	ModeCluster Mode = "cluster"
	// ModeNative runs at PostgreSQL's SERIALIZABLE. It serves any number of
	// processes, and installs nothing.
	ModeNative Mode = "native"
	// ModeLocking has writers take advisory locks on the keys that they use. It serves any
	// number of processes, and installs nothing.
	ModeLocking Mode = "locking"
	// ModeObserve protects nothing. It runs at REPEATABLE READ, and collects what
	// ModeProcess would have stopped, for [AuditOf].
	ModeObserve Mode = engine.Observe
	// ModeStandby cannot be chosen. It is in force on a standby, whose reads are
	// outside the promise.
	ModeStandby Mode = engine.Standby
)

func (m Mode) wish() (presence.Mode, error) {
	switch m {
	case ModeAuto, ModeObserve:
		return presence.Auto, nil
	case ModeProcess:
		return presence.Process, nil
	case ModeCluster:
		return presence.Cluster, nil
	case ModeNative:
		return presence.Native, nil
	case ModeLocking:
		return presence.Locking, nil
	}
	return 0, fmt.Errorf("there is no mode %q; the modes are: auto, process, locking, cluster, native, observe", m)
}

// ModeOf returns the mode in force for db, which is never ModeAuto. It joins the
// database as a transaction would, so at start-up it shows whether that can be done.
func ModeOf(ctx context.Context, db *sql.DB) (Mode, error) {
	e, err := engineOf(db)
	if err != nil {
		return "", err
	}
	mode, err := e.Mode(ctx, func() error { return db.PingContext(ctx) })
	return Mode(mode), err
}

// ModeOfPool is [ModeOf] for a pool made after [ProtectPool].
func ModeOfPool(ctx context.Context, pool *pgxpool.Pool) (Mode, error) {
	e, err := engineOfPool(pool)
	if err != nil {
		return "", err
	}
	mode, err := e.Mode(ctx, func() error { return pool.Ping(ctx) })
	return Mode(mode), err
}

// Mode is [ModeOf] for a wrapped pool.
func (p *Pool) Mode(ctx context.Context) (Mode, error) {
	mode, err := p.engine.Mode(ctx, func() error {
		l, err := p.acquire(ctx)
		l.release()
		return err
	})
	return Mode(mode), err
}

func engineOf(db *sql.DB) (*engine.Engine, error) {
	if db != nil {
		if d, ok := db.Driver().(namedDriver); ok && d.engine != nil {
			return d.engine, nil
		}
	}
	return nil, errors.New("unskew: the handle was not opened with the unskew driver")
}

// Package engine holds what sessions share: those of one handle share an [Engine],
// and those of one database, across all handles in the process, a [Database].
package engine

import (
	"context"
	"errors"
	"sync"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/control"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
)

// Engine serves one handle: a *sql.DB, a wrapped pool or a protected configuration.
type Engine struct {
	Config   Config
	Analyzer *analyzer.Analyzer
	Recorder telemetry.Recorder
	dialer   control.Dialer
	unowned  bool

	mu sync.Mutex
	// latest keeps the database's state alive while a *sql.DB has no connections.
	// An unowned Engine has none.
	latest *Database
	recent *Database     // the last one reached, which may have been released
	route  control.Route // of the latest session
	closed bool
}

// New returns an Engine that opens its control connection with dialer.
func New(config Config, dialer control.Dialer) *Engine {
	if config.Observe {
		config.CallSites, config.Queue = true, false
		config.Logger.Warn("unskew is in observe mode: it reports anomalies, and protects nothing")
	}
	return &Engine{Config: config, Analyzer: analyzer.New(config.Declarations), dialer: dialer}
}

// NewUnowned is New for a handle that may be closed without a word. The Engine lets
// go of the database's state whenever its last session closes.
func NewUnowned(config Config, dialer control.Dialer) *Engine {
	e := New(config, dialer)
	e.unowned = true
	return e
}

// Close lets go of the database's state, once the sessions have closed too.
func (e *Engine) Close() {
	e.mu.Lock()
	latest := e.latest
	e.latest, e.closed = nil, true
	e.mu.Unlock()
	if latest != nil {
		latest.Release(e)
	}
}

// Open returns the server's database, to be released by the caller.
func (e *Engine) Open(server backend.Info) *Database {
	e.mu.Lock()
	e.route = server.Route // before the control connection can ask for it
	e.mu.Unlock()
	db := acquireDatabase(e, server)
	e.mu.Lock()
	var previous *Database
	e.recent = db
	if !e.closed && !e.unowned && e.latest != db {
		previous, e.latest = e.latest, acquireDatabase(e, server)
	}
	e.mu.Unlock()
	if previous != nil {
		previous.Release(e)
	}
	return db
}

// LatestConfig returns a copy of what the latest session connected with. There must have been one.
func (e *Engine) LatestConfig() *pgconn.Config {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.route.Config.Copy()
}

// What Mode says of a standby, and in observe mode.
const (
	Standby = "standby"
	Observe = "observe"
)

// Mode returns the name of the mode in force, waiting for one if need be. It
// calls connect to have a connection attached if there is none.
func (e *Engine) Mode(ctx context.Context, connect func() error) (string, error) {
	db := e.retain()
	if db == nil {
		if err := connect(); err != nil {
			return "", err
		}
		if db = e.retain(); db == nil {
			return "", errors.New("unskew: the handle has no connection")
		}
	}
	defer db.Release(e)
	if db.standby {
		return Standby, nil
	} else if e.Config.Observe {
		return Observe, nil
	}
	term, err := db.Presence.Enter(ctx, e.Config.Mode)
	if ctx.Err() != nil && err != nil {
		return "", ctx.Err()
	} else if err != nil {
		return "", PresenceError(err)
	}
	term.Leave(false)
	if term.Mode != presence.Native {
		db.Schema.Warm(ctx)
	}
	return term.Mode.String(), nil
}

// PresenceError says why no mode would have a transaction.
func PresenceError(err error) *pgconn.PgError {
	switch {
	case errors.Is(err, presence.ErrBusy):
		return pgerr.New(pgerr.SerializationFailure, err.Error())
	case errors.Is(err, presence.ErrRefused) && !stmt.HasParser:
		return pgerr.New(pgerr.Prerequisite, err.Error()+"; native is the only mode here, as "+noParser)
	case errors.Is(err, presence.ErrRefused), errors.Is(err, guard.ErrMissing), errors.Is(err, guard.ErrUnusable):
		return pgerr.New(pgerr.Prerequisite, err.Error())
	}
	return pgerr.Fatal(pgerr.ConnectionFailure, err.Error())
}

// Snapshot implements telemetry.Source.
func (e *Engine) Snapshot() telemetry.Snapshot {
	stats := e.Analyzer.Stats()
	snapshot := telemetry.Snapshot{Counts: e.Recorder.Counts(), CacheHits: stats.Hits, CacheMisses: stats.Misses}
	db := e.retain()
	if db == nil {
		return snapshot
	}
	defer db.Release(e)
	snapshot.Certifier = db.Certifier.Stats()
	switch mode := db.Presence.Current(); {
	case db.standby:
		snapshot.Mode = Standby
	case e.Config.Observe:
		snapshot.Mode, snapshot.Certifier = Observe, db.Auditor.Stats()
	case mode != presence.Auto:
		snapshot.Mode = mode.String()
	}
	return snapshot
}

// Findings returns what observe mode has found in the handle's database.
func (e *Engine) Findings() (all []telemetry.Finding, dropped uint64, observing bool) {
	if db := e.lastReached(); db != nil {
		all, dropped = db.Findings.All()
	}
	return all, dropped, e.Config.Observe
}

func (e *Engine) lastReached() *Database {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.recent
}

// retain returns the database in use, to be released by the caller, or nil.
func (e *Engine) retain() *Database {
	db := e.lastReached()
	databases.mu.Lock()
	defer databases.mu.Unlock()
	if db == nil || db.users[e] == 0 {
		return nil
	}
	db.users[e]++
	return db
}

package engine

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"sync"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/internal/control"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/telemetry"
)

// Engine serves one handle: a *sql.DB or a wrapped pool.
type Engine struct {
	config   Config
	analyzer *analyzer.Analyzer
	dialer   control.Dialer
	recorder telemetry.Recorder

	mu sync.Mutex
	// latest keeps the database's state alive while a *sql.DB has no connections.
	// A wrapped pool has none, as its owner may close it without a word.
	latest *database
	recent *database // the last one reached, which may have been released
	closed bool
}

// New returns an Engine that opens its control connection with dialer.
func New(config Config, dialer control.Dialer) *Engine {
	if config.Observe {
		config.CallSites, config.Queue = true, false
		config.Logger.Warn("unskew is in observe mode: it reports anomalies, and protects nothing")
	}
	return &Engine{config: config, analyzer: analyzer.New(config.Declarations), dialer: dialer}
}

// Close lets go of the database's state, once the sessions have closed too.
func (e *Engine) Close() {
	e.mu.Lock()
	latest := e.latest
	e.latest, e.closed = nil, true
	e.mu.Unlock()
	if latest != nil {
		latest.release(e)
	}
}

// SessionOf returns the Session under pg, or nil.
func SessionOf(pg *pgconn.PgConn) *Session {
	s, _ := pg.Conn().(*Session)
	return s
}

// Attach returns the Session under pg, which must be idle, putting one there first
// if need be. If the control connection needs its place on the server, pg is closed
// and the error is the server's refusal.
func (e *Engine) Attach(ctx context.Context, pg *pgconn.PgConn) (*Session, error) {
	if pg.TxStatus() != 'I' {
		return nil, errors.New("unskew: the connection is already in a transaction")
	}
	if s := SessionOf(pg); s != nil {
		if s.engine != e { // the pool has been wrapped twice
			s.running.Lock()
			defer s.running.Unlock()
			defer s.db.release(s.engine)
			s.engine, s.db = e, e.open(s.server)
		}
		return s, nil
	}
	server, err := identify(ctx, pg)
	if err != nil {
		return nil, fmt.Errorf("unskew: cannot identify the database: %w", err)
	}
	if server.pooled && !server.standby && e.config.Mode == presence.Process {
		return nil, newError(codePrerequisite, presence.ErrPooled.Error())
	}
	if err := pg.SyncConn(ctx); err != nil {
		return nil, err
	}
	hijacked, err := pg.Hijack()
	if err != nil {
		return nil, err
	}
	server.route = control.Route{Config: hijacked.Config, Address: hijacked.Conn.RemoteAddr()}
	s := newSession(e, e.open(server), server, hijacked)
	hijacked.Conn = s
	rebuilt, err := pgconn.Construct(hijacked)
	if err != nil {
		_ = s.Close()
		return nil, err
	}
	// A pgx.Conn cannot be given another PgConn, so the old one becomes the new.
	reflect.ValueOf(pg).Elem().Set(reflect.ValueOf(rebuilt).Elem())
	if !server.pooled {
		// Closing the socket alone keeps the database open while its control connection dials.
		if err := s.db.control.Reserve(ctx, func() { _ = s.Conn.Close() }); err != nil {
			_ = pg.Close(ctx)
			return nil, err
		}
	}
	return s, nil
}

// open returns the server's database, to be released by the caller.
func (e *Engine) open(server server) *database {
	db := acquireDatabase(e, server)
	e.mu.Lock()
	var previous *database
	e.recent = db
	if !e.closed && !e.config.SharedConnections && e.latest != db {
		previous, e.latest = e.latest, acquireDatabase(e, server)
	}
	e.mu.Unlock()
	if previous != nil {
		previous.release(e)
	}
	return db
}

// Standby is what Mode says of a standby.
const Standby = "standby"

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
	defer db.release(e)
	if db.standby {
		return Standby, nil
	} else if e.config.Observe {
		return Observe, nil
	}
	term, err := db.presence.Enter(ctx, e.config.Mode)
	if ctx.Err() != nil && err != nil {
		return "", ctx.Err()
	} else if err != nil {
		return "", presenceError(err)
	}
	term.Leave(false)
	if term.Mode != presence.Native {
		db.schema.Warm(ctx)
	}
	return term.Mode.String(), nil
}

func (e *Engine) lastReached() *database {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.recent
}

// retain returns the database in use, to be released by the caller, or nil.
func (e *Engine) retain() *database {
	db := e.lastReached()
	databases.mu.Lock()
	defer databases.mu.Unlock()
	if db == nil || db.users[e] == 0 {
		return nil
	}
	db.users[e]++
	return db
}

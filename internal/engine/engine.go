package engine

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"sync"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/internal/control"
)

// Engine serves one handle: a *sql.DB or a wrapped pool.
type Engine struct {
	config   Config
	analyzer *analyzer.Analyzer
	dialer   control.Dialer

	mu sync.Mutex
	// latest keeps the database's state alive while a *sql.DB has no connections.
	// A wrapped pool has none, as its owner may close it without a word.
	latest *database
	closed bool
}

// New returns an Engine that opens its control connection with dialer.
func New(config Config, dialer control.Dialer) *Engine {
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

// server is what a connection says of its other end.
type server struct {
	identity string
	role     uint32
}

func identify(ctx context.Context, pg *pgconn.PgConn) (server, error) {
	result := pg.ExecParams(ctx, control.IdentitySQL+`,
		(SELECT oid FROM pg_catalog.pg_roles WHERE rolname OPERATOR(pg_catalog.=) CURRENT_USER)`,
		nil, nil, nil, nil).Read()
	if result.Err != nil {
		return server{}, result.Err
	}
	if len(result.Rows) != 1 || len(result.Rows[0]) != 2 {
		return server{}, errors.New("the answer has an unexpected shape")
	}
	row := result.Rows[0]
	role, err := strconv.ParseUint(string(row[1]), 10, 32)
	return server{identity: string(row[0]), role: uint32(role)}, err
}

// Attach returns the Session under pg, which must be idle, putting one there first
// if need be.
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
	if err := pg.SyncConn(ctx); err != nil {
		return nil, err
	}
	hijacked, err := pg.Hijack()
	if err != nil {
		return nil, err
	}
	s := newSession(e, e.open(server), server, hijacked)
	hijacked.Conn = s
	rebuilt, err := pgconn.Construct(hijacked)
	if err != nil {
		_ = s.Close()
		return nil, err
	}
	// A pgx.Conn cannot be given another PgConn, so the old one becomes the new.
	reflect.ValueOf(pg).Elem().Set(reflect.ValueOf(rebuilt).Elem())
	return s, nil
}

// open returns the server's database, to be released by the caller.
func (e *Engine) open(server server) *database {
	db := acquireDatabase(e, server)
	e.mu.Lock()
	var previous *database
	if !e.closed && !e.config.SharedConnections && e.latest != db {
		previous, e.latest = e.latest, acquireDatabase(e, server)
	}
	e.mu.Unlock()
	if previous != nil {
		previous.release(e)
	}
	return db
}

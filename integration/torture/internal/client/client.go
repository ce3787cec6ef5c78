// Package client opens sessions through either of unskew's adapters, or through
// plain pgx, in this process or in a child.
package client

import (
	"context"
	"database/sql"
	"log/slog"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/schedule"
	"github.com/unskew/unskew/integration/pgserver"
)

// These modes are plain pgx at an isolation level. Any other is unskew's.
const (
	Serializable   = "serializable"
	RepeatableRead = "repeatable read"
)

// Config says how to reach a database.
type Config struct {
	DSN, Mode string
	// Fixed is unskew_snapshot=fixed.
	Fixed bool
	// Pool chooses a wrapped pgx pool in place of database/sql.
	Pool        bool
	Queue       bool
	Connections int
}

// Batcher is a session that can send a whole transaction in one round trip.
type Batcher interface {
	// Batch returns a reply for each statement, and one for the commit.
	Batch(context.Context, []schedule.Request) ([]schedule.Reply, schedule.Reply)
}

// Handle is a pool of connections.
type Handle interface {
	NewSession() schedule.Session
	Close()
}

type sqlHandle struct{ db *sql.DB }

func (h sqlHandle) NewSession() schedule.Session { return schedule.SQLSession(h.db) }

func (h sqlHandle) Close() { _ = h.db.Close() }

// Open returns a handle, which connects when it is first used. The logger may be nil.
func Open(c Config, logger *slog.Logger) (Handle, error) { return OpenWith(c, logger, nil) }

// OpenWith is Open with a dialer, which may be nil.
func OpenWith(c Config, logger *slog.Logger, dial pgconn.DialFunc) (Handle, error) {
	if c.Mode == Serializable || c.Mode == RepeatableRead {
		c.DSN = pgserver.WithParam(c.DSN, "default_transaction_isolation", c.Mode)
		pool, err := openPool(c, dial)
		return poolHandle{pgxPool: pool, keepsLevel: true}, err
	}
	if logger == nil {
		logger = slog.New(slog.DiscardHandler)
	}
	options := []driver.Option{driver.WithMode(driver.Mode(c.Mode)), driver.WithQueue(c.Queue), driver.WithFixedSnapshot(c.Fixed), driver.WithLogger(logger)}
	if !c.Pool {
		config, err := pgx.ParseConfig(c.DSN)
		if err != nil {
			return nil, err
		}
		if dial != nil {
			config.DialFunc = dial
		}
		connector, err := driver.NewConnectorFromConfig(config, options...)
		if err != nil {
			return nil, err
		}
		db := sql.OpenDB(connector)
		db.SetMaxIdleConns(c.Connections)
		return sqlHandle{db}, nil
	}
	pool, err := openPool(c, dial)
	if err != nil {
		return nil, err
	}
	wrapped, err := driver.WrapPool(pool, options...)
	if err != nil {
		pool.Close()
		return nil, err
	}
	return poolHandle{pgxPool: wrapped}, nil
}

func openPool(c Config, dial pgconn.DialFunc) (*pgxpool.Pool, error) {
	config, err := pgxpool.ParseConfig(pgserver.WithParam(c.DSN, "pool_max_conns", strconv.Itoa(c.Connections)))
	if err != nil {
		return nil, err
	}
	if dial != nil {
		config.ConnConfig.DialFunc = dial
	}
	return pgxpool.NewWithConfig(context.Background(), config)
}

// WithParams returns dsn with parameters set.
func WithParams(dsn string, params map[string]string) string {
	for key, value := range params {
		dsn = pgserver.WithParam(dsn, key, value)
	}
	return dsn
}

package main

import (
	"bytes"
	"context"
	"database/sql"
	"net"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/driver"
)

// tap watches every connection of a handle, unskew's own too.
type tap struct {
	bytesRead    atomic.Int64
	lockTimeouts atomic.Int64
	// gate, while locked, holds up the connections that have never sent readCounter.
	gate sync.RWMutex
}

func (t *tap) open(dsn string, options ...driver.Option) (*sql.DB, error) {
	config, err := pgx.ParseConfig(dsn)
	if err != nil {
		return nil, err
	}
	config.TLSConfig, config.Fallbacks = nil, nil // so that the bytes can be read
	dial := config.DialFunc
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &tappedConn{Conn: conn, tap: t}, nil
	}
	connector, err := driver.NewConnectorFromConfig(config, options...)
	if err != nil {
		return nil, err
	}
	return sql.OpenDB(connector), nil
}

type tappedConn struct {
	net.Conn
	tap     *tap
	session atomic.Bool
}

func (c *tappedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.tap.bytesRead.Add(int64(n))
	c.tap.lockTimeouts.Add(int64(bytes.Count(p[:n], []byte("\x00C55P03\x00"))))
	return n, err
}

func (c *tappedConn) Write(p []byte) (int, error) {
	if bytes.Contains(p, []byte(readCounter)) {
		c.session.Store(true)
	}
	if !c.session.Load() {
		c.tap.gate.RLock()
		defer c.tap.gate.RUnlock()
	}
	return c.Conn.Write(p)
}

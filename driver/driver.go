// Package driver makes PostgreSQL transactions serializable.
//
// Import it and change the driver's name:
//
//	import _ "github.com/unskew/unskew/driver"
//
//	db, err := sql.Open("unskew", dsn)
//
// Every transaction and autocommit statement on db is then protected, whatever
// isolation level it asks for. One that cannot commit fails with a
// *pgconn.PgError whose code is 40001; package retry runs it again.
//
// The DSN is any that pgx accepts. Settings are given in it as unskew_*
// parameters, or as an [Option] to [NewConnector].
//
// For pgx's own types, see [ProtectPool] and [ProtectConn].
package driver

import (
	"context"
	"database/sql"
	sqldriver "database/sql/driver"
	"errors"
	"reflect"
	"regexp"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/unskew/unskew/internal/engine"
	"github.com/unskew/unskew/internal/session"
)

func init() { sql.Register("unskew", namedDriver{}) }

// namedDriver is what sql.Open finds.
type namedDriver struct {
	engine *engine.Engine // of the handle whose Driver method returned it
}

func (namedDriver) OpenConnector(dsn string) (sqldriver.Connector, error) { return NewConnector(dsn) }

func (namedDriver) Open(dsn string) (sqldriver.Conn, error) {
	c, err := NewConnector(dsn)
	if err != nil {
		return nil, err
	}
	defer c.(*connector).Close() // the connection holds on to what it needs
	return c.Connect(context.Background())
}

// registeredName matches what stdlib.RegisterConnConfig returns, which only pgx can look up.
var registeredName = regexp.MustCompile(`^registeredConnConfig\d+$`)

var errNotParsed = errors.New("unskew: the configuration must come from pgx.ParseConfig")

// NewConnector returns a connector for sql.OpenDB. Options override the DSN.
func NewConnector(dsn string, options ...Option) (sqldriver.Connector, error) {
	if registeredName.MatchString(dsn) {
		return nil, errors.New("unskew: a name from stdlib.RegisterConnConfig is known only to pgx; " +
			"give the configuration to driver.NewConnectorFromConfig, and the connector to sql.OpenDB")
	}
	// Parsing reads the password, service and certificate files, which may change.
	return newConnector(func() (*pgx.ConnConfig, error) { return pgx.ParseConfig(dsn) }, options)
}

// NewConnectorFromConfig is [NewConnector] for a configuration that was made by
// pgx.ParseConfig and then changed, for example to add a tracer or a dialer.
func NewConnectorFromConfig(config *pgx.ConnConfig, options ...Option) (sqldriver.Connector, error) {
	if config == nil || config.BuildFrontend == nil {
		return nil, errNotParsed
	}
	if protectionOf(config) != nil {
		return nil, errors.New("unskew: the configuration is already protected; give it to stdlib.OpenDB")
	}
	config = config.Copy()
	return newConnector(func() (*pgx.ConnConfig, error) { return config.Copy(), nil }, options)
}

// connector is pgx's own, with a session put under each connection.
type connector struct {
	engine *engine.Engine
	// source gives the configuration for each new connection.
	source func() (*pgx.ConnConfig, error)
	// pooled is set behind a pooler, which may not keep the names of prepared statements.
	pooled atomic.Bool
	conns  connTracker
	hooks  hooks
}

func newConnector(source func() (*pgx.ConnConfig, error), options []Option) (sqldriver.Connector, error) {
	config, err := source()
	if err != nil {
		return nil, err
	}
	settings, err := configure(takeSettings(config.RuntimeParams), options)
	if err != nil {
		return nil, err
	}
	c := &connector{source: source}
	c.hooks, _ = hooksOf(options)
	c.conns.queue = newConnQueue(c.conns.count)
	c.engine = engine.New(settings, c)
	return c, nil
}

func (c *connector) attach(ctx context.Context, conn *pgx.Conn) error {
	if _, err := session.Attach(ctx, c.engine, conn.PgConn()); err != nil {
		_ = conn.Close(ctx)
		return err
	}
	return nil
}

func (c *connector) afterConnect(ctx context.Context, conn *pgx.Conn) error {
	if err := c.attach(ctx, conn); err != nil {
		return err
	}
	return c.setUp(ctx, conn)
}

// setUp runs the user's AfterConnect.
func (c *connector) setUp(ctx context.Context, conn *pgx.Conn) (err error) {
	if c.hooks.afterConnect != nil {
		if err = c.hooks.afterConnect(ctx, conn); err != nil {
			_ = conn.Close(ctx)
		}
	}
	return err
}

func (c *connector) Connect(ctx context.Context) (conn sqldriver.Conn, err error) {
	var borrower stack
	borrower.capture()
	err = c.conns.admit(ctx, borrower, func() error {
		if conn, err = c.connect(ctx); err == nil {
			c.conns.add(conn.(*stdlib.Conn).Conn(), borrower)
		}
		return err
	})
	return conn, err
}

// shouldPing is the user's rule or pgx's, but leaves a connection that has given up its place to reset.
func (c *connector) shouldPing(ctx context.Context, p stdlib.ShouldPingParams) bool {
	if c.hooks.shouldPing != nil {
		return trackedConnOf(p.Conn).markInUse(stack{}) && c.hooks.shouldPing(ctx, p)
	}
	return p.IdleDuration > time.Second && trackedConnOf(p.Conn).markInUse(stack{})
}

// reset is called when database/sql takes a connection from its pool. One that has
// given up its place is opened again: a request that is refused three times fails.
func (c *connector) reset(ctx context.Context, conn *pgx.Conn) error {
	var borrower stack
	tracked := trackedConnOf(conn)
	if !tracked.isBusy() {
		borrower.capture()
	}
	if c.hooks.resetSession == nil && tracked.markInUse(borrower) {
		return nil
	}
	// Hooks run with no borrower, or the end of their statements would offer the place.
	if !tracked.markInUse(stack{}) && c.reopen(ctx, conn, borrower) != nil {
		return sqldriver.ErrBadConn // database/sql disregards any other
	}
	var err error
	if c.hooks.resetSession != nil {
		err = c.hooks.resetSession(ctx, conn)
	}
	trackedConnOf(conn).markInUse(borrower)
	return err
}

func (c *connector) reopen(ctx context.Context, conn *pgx.Conn, borrower stack) error {
	err := c.conns.admit(ctx, borrower, func() error {
		config, err := c.Config(ctx)
		if err != nil {
			return err
		}
		// pgx has added its own handler, for WaitForNotification.
		config.OnNotification = conn.Config().OnNotification
		pg, err := pgconn.ConnectConfig(ctx, config)
		if err != nil {
			return err
		}
		reflect.ValueOf(conn.PgConn()).Elem().Set(reflect.ValueOf(pg).Elem())
		if err = c.attach(ctx, conn); err == nil {
			c.conns.add(conn, stack{})
		}
		return err
	})
	if err == nil {
		err = conn.DeallocateAll(ctx)
	}
	if err != nil {
		return err
	}
	return c.setUp(ctx, conn)
}

// connConfig returns what to connect with now.
func (c *connector) connConfig(ctx context.Context) (*pgx.ConnConfig, error) {
	config, err := c.source()
	if err != nil {
		return nil, err
	}
	takeSettings(config.RuntimeParams)
	if c.hooks.beforeConnect != nil {
		err = c.hooks.beforeConnect(ctx, config)
	}
	return config, err
}

func (c *connector) connect(ctx context.Context) (sqldriver.Conn, error) {
	config, err := c.connConfig(ctx)
	if err != nil {
		return nil, err
	}
	if config.Tracer == nil {
		config.Tracer = contextTracer{}
	} else {
		config.Tracer = withContextTracer(config.Tracer)
	}
	connect := func() (sqldriver.Conn, error) {
		return stdlib.GetConnector(*config, stdlib.OptionAfterConnect(c.afterConnect),
			stdlib.OptionShouldPing(c.shouldPing), stdlib.OptionResetSession(c.reset)).Connect(ctx)
	}
	if config.DefaultQueryExecMode != pgx.QueryExecModeCacheStatement || config.DescriptionCacheCapacity <= 0 ||
		strings.Contains(config.ConnString(), "default_query_exec_mode") {
		return connect()
	}
	if !c.pooled.Load() {
		conn, err := connect()
		if err != nil || !session.Of(conn.(*stdlib.Conn).Conn().PgConn()).Pooled() {
			return conn, err
		}
		c.pooled.Store(true)
		defer conn.Close()
	}
	config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	return connect()
}

func (c *connector) Driver() sqldriver.Driver { return namedDriver{c.engine} }

// Close is called by sql.DB's Close.
func (c *connector) Close() error {
	c.engine.Close()
	return nil
}

// Config serves the control connection.
func (c *connector) Config(ctx context.Context) (*pgconn.Config, error) {
	config, err := c.connConfig(ctx)
	if err != nil {
		return nil, err
	}
	return &config.Config, nil
}

// MakeRoom serves the control connection.
func (c *connector) MakeRoom(context.Context) bool { return c.conns.closeIdle() }

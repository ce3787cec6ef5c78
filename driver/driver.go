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
package driver

import (
	"context"
	"database/sql"
	sqldriver "database/sql/driver"
	"errors"
	"maps"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/unskew/unskew/internal/engine"
)

func init() { sql.Register("unskew", namedDriver{}) }

// namedDriver is what sql.Open finds.
type namedDriver struct {
	engine *engine.Engine // of the handle whose Driver method returned it
}

func (namedDriver) OpenConnector(dsn string) (sqldriver.Connector, error) { return NewConnector(dsn) }

func (namedDriver) Open(dsn string) (sqldriver.Conn, error) {
	c, err := newConnector(dsn, nil)
	if err != nil {
		return nil, err
	}
	defer c.Close() // the connection holds on to what it needs
	return c.Connect(context.Background())
}

// NewConnector returns a connector for sql.OpenDB. Options override the DSN.
func NewConnector(dsn string, options ...Option) (sqldriver.Connector, error) {
	c, err := newConnector(dsn, options)
	if err != nil {
		return nil, err
	}
	return c, nil
}

// NewConnectorFromConfig is [NewConnector] for a configuration that was made by
// pgx.ParseConfig and then changed, for example to add a tracer or a dialer.
func NewConnectorFromConfig(config *pgx.ConnConfig, options ...Option) (sqldriver.Connector, error) {
	if config == nil || config.BuildFrontend == nil {
		return nil, errors.New("unskew: the configuration must come from pgx.ParseConfig")
	}
	c, err := configureConnector(config.Copy(), options)
	if err != nil {
		return nil, err
	}
	return c, nil
}

// connector is pgx's own, with the engine put under each connection.
type connector struct {
	engine *engine.Engine
	config *pgx.ConnConfig
	pgx    sqldriver.Connector
	// unnamed, if not nil, takes over behind a pooler, which may not keep the
	// names of prepared statements.
	unnamed sqldriver.Connector
	pooled  atomic.Bool
}

func newConnector(dsn string, options []Option) (*connector, error) {
	config, err := pgx.ParseConfig(dsn)
	if err != nil {
		return nil, err
	}
	return configureConnector(config, options)
}

func configureConnector(config *pgx.ConnConfig, options []Option) (*connector, error) {
	settings, err := configure(config.RuntimeParams, options)
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(config.RuntimeParams, func(name, _ string) bool { return isOurs(name) })
	c := &connector{config: config.Copy()}
	c.engine = engine.New(settings, c)
	if config.Tracer == nil {
		config.Tracer = binder{}
	} else {
		config.Tracer = multitracer.New(config.Tracer, binder{})
	}
	c.pgx = stdlib.GetConnector(*config, stdlib.OptionAfterConnect(c.attach))
	if config.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement && config.DescriptionCacheCapacity > 0 &&
		!strings.Contains(config.ConnString(), "default_query_exec_mode") {
		config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
		c.unnamed = stdlib.GetConnector(*config, stdlib.OptionAfterConnect(c.attach))
	}
	return c, nil
}

func (c *connector) attach(ctx context.Context, conn *pgx.Conn) error {
	if _, err := c.engine.Attach(ctx, conn.PgConn()); err != nil {
		_ = conn.Close(ctx)
		return err
	}
	return nil
}

func (c *connector) Connect(ctx context.Context) (sqldriver.Conn, error) {
	if !c.pooled.Load() {
		conn, err := c.pgx.Connect(ctx)
		if err != nil || c.unnamed == nil || !engine.SessionOf(conn.(*stdlib.Conn).Conn().PgConn()).Pooled() {
			return conn, err
		}
		c.pooled.Store(true)
		defer conn.Close()
	}
	return c.unnamed.Connect(ctx)
}

func (c *connector) Driver() sqldriver.Driver { return namedDriver{c.engine} }

// Close is called by sql.DB's Close.
func (c *connector) Close() error {
	c.engine.Close()
	return nil
}

// Dial opens the control connection.
func (c *connector) Dial(ctx context.Context) (*pgconn.PgConn, error) {
	return pgconn.ConnectConfig(ctx, &c.config.Config)
}

package driver

import (
	"context"
	"errors"
	"maps"
	"reflect"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/internal/engine"
	"github.com/unskew/unskew/internal/session"
)

// ProtectPool changes config, which must come from pgxpool.ParseConfig, so that all
// work on a pool made from it is protected, whichever pgx type sends it:
//
//	config, err := pgxpool.ParseConfig(dsn)
//	err = driver.ProtectPool(config)
//	pool, err := pgxpool.NewWithConfig(ctx, config)
//
// Options override the DSN's unskew_* parameters. The configuration's hooks and tracer
// keep running. Call it after setting them: see [ProtectConn]. Closing the pool
// releases everything.
func ProtectPool(config *pgxpool.Config, options ...Option) error {
	if config == nil {
		return errors.New("unskew: the configuration must come from pgxpool.ParseConfig")
	}
	p, err := protect(config.ConnConfig, options)
	if err != nil {
		return err
	}
	p.poolConfig.CompareAndSwap(nil, config)
	before := config.BeforeConnect
	config.BeforeConnect = func(ctx context.Context, config *pgx.ConnConfig) error {
		if before != nil {
			if err := before(ctx, config); err != nil {
				return err
			}
		}
		p.hook(config)
		return nil
	}
	return nil
}

// ProtectConn is [ProtectPool] for a configuration from pgx.ParseConfig. It protects
// every connection made from config or a copy of it. Closing the last of them releases
// everything.
//
// Call it after setting the configuration's hooks and tracer. One that is set later
// runs too, and the work stays protected. But a later Tracer hides each call's context,
// and so [Bypass] and [Named], and with a later AfterConnect as well every statement fails.
//
// A second call does nothing, and is an error if it brings settings.
func ProtectConn(config *pgx.ConnConfig, options ...Option) error {
	_, err := protect(config, options)
	return err
}

var errProtected = errors.New("unskew: the configuration is already protected, so its settings cannot change; give them to the first call")

// protection is the handle that a protected configuration and its copies share.
type protection struct {
	engine *engine.Engine
	// The control connection is opened as the pool would, once it is known, or else its configuration.
	pool       atomic.Pointer[pgxpool.Pool]
	poolConfig atomic.Pointer[pgxpool.Config]

	warnUntraced sync.Once
}

func protect(config *pgx.ConnConfig, options []Option) (*protection, error) {
	if config == nil || config.BuildFrontend == nil {
		return nil, errNotParsed
	}
	params := maps.Clone(config.RuntimeParams) // an error leaves config as it was
	found := takeSettings(params)
	p := protectionOf(config)
	if p == nil {
		settings, err := configureWithoutHooks(found, options)
		if err != nil {
			return nil, err
		}
		p = new(protection)
		p.engine = engine.NewUnowned(settings, p)
		config.BuildFrontend = p.guardFrontend(config.BuildFrontend)
	} else if len(found) > 0 || len(options) > 0 {
		return nil, errProtected
	}
	config.RuntimeParams = params
	p.hook(config)
	return p, nil
}

// hook installs the tracer and AfterConnect where they are missing. A pool calls it
// again on each connection's own copy, in case either has been replaced.
func (p *protection) hook(config *pgx.ConnConfig) {
	if _, ours := config.Tracer.(*protectionTracer); !ours {
		config.Tracer = &protectionTracer{withContextTracer(config.Tracer), p}
	}
	p.hookAfterConnect(config)
}

func (p *protection) hookAfterConnect(config *pgx.ConnConfig) {
	attach := attacher{p, config.AfterConnect}.afterConnect
	// The method's values all have the same code.
	if reflect.ValueOf(config.AfterConnect).Pointer() != reflect.ValueOf(attach).Pointer() {
		config.AfterConnect = attach
	}
}

// attacher puts a session under a connection, after the hook that was there before.
type attacher struct {
	*protection
	first pgconn.AfterConnectFunc
}

func (a attacher) afterConnect(ctx context.Context, pg *pgconn.PgConn) error {
	if a.first != nil {
		if err := a.first(ctx, pg); err != nil {
			return err
		}
	}
	if session.IsControl(ctx) {
		return nil
	}
	if ctx.Value(tracedKey{}) == nil {
		a.warnUntraced.Do(func() {
			a.engine.Config.Logger.Warn("unskew protects this connection but cannot see its contexts, so Bypass and Named do nothing; " +
				"set the Tracer before calling ProtectPool or ProtectConn")
		})
	}
	_, err := session.Attach(ctx, a.engine, pg)
	return err
}

// Config serves the control connection.
func (p *protection) Config(ctx context.Context) (*pgconn.Config, error) {
	config := p.poolConfig.Load()
	if pool := p.pool.Load(); pool != nil {
		config = pool.Config()
	}
	if config == nil {
		return p.engine.LatestConfig(), nil // which has the freshest credentials
	}
	return (&poolDialer{config: config}).Config(ctx)
}

// MakeRoom serves the control connection.
func (p *protection) MakeRoom(ctx context.Context) bool {
	pool := p.pool.Load()
	// The statements of the pool's PrepareConn must not wait for the control connection, which is the caller.
	return pool != nil && (&poolDialer{pool: pool}).MakeRoom(Bypass(ctx))
}

// engineOfPool returns the engine of a pool made after [ProtectPool].
func engineOfPool(pool *pgxpool.Pool) (*engine.Engine, error) {
	if pool != nil {
		if p := protectionOf(pool.Config().ConnConfig); p != nil {
			return p.engine, nil
		}
	}
	return nil, errors.New("unskew: the pool's configuration was not given to ProtectPool")
}

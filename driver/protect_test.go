package driver_test

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/retry"
)

const bobLeaves = "UPDATE doctors SET on_call = false WHERE name = 'bob' AND (" + countOnCall + ") = 2"

func (f *fixture) newPool(config *pgxpool.Config) *pgxpool.Pool {
	f.Helper()
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	f.must(err)
	f.Cleanup(pool.Close)
	return pool
}

// wantTracked has Ann leave in a protected transaction while Bob leaves by way.
// She is stopped only if that is protected too.
func (f *fixture) wantTracked(name string, want bool, way func() error) {
	f.Helper()
	ann := f.begin(f.db)
	f.wantValue(ann, countOnCall, "2")
	f.exec(ann, takeOff, "ann")
	if err := way(); err != nil {
		f.Fatalf("%s: %v", name, err)
	}
	if err := ann.Commit(); want && code(err) != "40001" || !want && err != nil {
		f.Fatalf("%s: Ann's commit gave %v", name, err)
	}
	f.exec(f.plain, "DELETE FROM doctors WHERE name = 'cy'; UPDATE doctors SET on_call = true")
}

func TestEveryWayIntoAProtectedPoolIsTracked(t *testing.T) {
	f, ctx := newFixture(t, doctorsSchema, "unskew_queue", "off"), t.Context()
	config := f.poolConfig("unskew_queue", "off")
	f.must(driver.ProtectPool(config))
	pool, plain := f.newPool(config), f.newPool(f.poolConfig())
	wrappedAgain, err := driver.WrapPool(pool)
	f.must(err)
	wrapped, _ := f.pool(nil, driver.WithQueue(false))
	onPgConn := func(conn *pgxpool.Conn) error { return conn.Conn().PgConn().Exec(ctx, bobLeaves).Close() }
	onIdle := func(all []*pgxpool.Conn) error {
		for _, conn := range all {
			defer conn.Release()
		}
		return onPgConn(all[0])
	}

	f.wantTracked("a plain pool", false, func() error { return second(plain.Exec(ctx, bobLeaves)) })
	f.wantTracked("Bypass", false, func() error { return second(pool.Exec(driver.Bypass(ctx), bobLeaves)) })
	f.must(wrapped.Ping(ctx))
	for name, way := range map[string]func() error{
		"Exec":           func() error { return second(pool.Exec(ctx, bobLeaves)) },
		"PgConn":         func() error { return pool.AcquireFunc(ctx, onPgConn) },
		"AcquireAllIdle": func() error { return onIdle(pool.AcquireAllIdle(ctx)) },
		"batch": func() error {
			b := &pgx.Batch{}
			b.Queue(countOnCall)
			b.Queue(takeOff, "bob")
			return pool.SendBatch(ctx, b).Close()
		},
		"CopyFrom": func() error {
			return retry.PgxTx(ctx, pool, pgx.TxOptions{}, func(tx pgx.Tx) error {
				return errors.Join(second(tx.Exec(ctx, countOnCall)),
					second(tx.CopyFrom(ctx, pgx.Identifier{"doctors"}, []string{"name", "on_call"}, pgx.CopyFromRows([][]any{{"cy", true}}))))
			})
		},
		"OpenDBFromPool": func() error {
			db := stdlib.OpenDBFromPool(pool)
			defer db.Close()
			return f.try(db, bobLeaves)
		},
		"a connection from the pool's configuration": func() error { return execOnce(ctx, pool.Config().ConnConfig, bobLeaves) },
		"after a wrapper has had the connection": func() error {
			return errors.Join(second(wrappedAgain.Exec(ctx, "SELECT")), pool.AcquireFunc(ctx, onPgConn))
		},
		"a wrapper's AcquireFunc":    func() error { return wrapped.AcquireFunc(ctx, onPgConn) },
		"a wrapper's AcquireAllIdle": func() error { return onIdle(wrapped.AcquireAllIdle(ctx)) },
	} {
		f.wantTracked(name, true, way)
	}
}

func execOnce(ctx context.Context, config *pgx.ConnConfig, sql string) error {
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	return second(conn.Exec(ctx, sql))
}

type queryCounter struct{ atomic.Int32 }

func (c *queryCounter) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	c.Add(1)
	return ctx
}

func (*queryCounter) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func TestHooksSetAfterProtectingRunOrTheWorkIsRefused(t *testing.T) {
	f, ctx := newFixture(t, doctorsSchema, "unskew_queue", "off"), t.Context()
	for _, late := range []string{"", "Tracer", "After", "Before", "Tracer After", "Tracer Before", "After Before", "Tracer After Before"} {
		var queries queryCounter
		var after, before atomic.Int32
		config := f.poolConfig("unskew_queue", "off")
		set := func(isLate bool) {
			if strings.Contains(late, "Tracer") == isLate {
				config.ConnConfig.Tracer = &queries
			}
			if strings.Contains(late, "After") == isLate {
				config.ConnConfig.AfterConnect = func(ctx context.Context, pg *pgconn.PgConn) error { after.Add(1); return pg.Ping(ctx) }
			}
			if strings.Contains(late, "Before") == isLate {
				config.BeforeConnect = func(context.Context, *pgx.ConnConfig) error { before.Add(1); return nil }
			}
		}
		set(false)
		f.must(driver.ProtectPool(config, driver.WithLogger(slog.New(slog.DiscardHandler))))
		set(true)
		pool := f.newPool(config)
		leave := func() error { return second(pool.Exec(ctx, bobLeaves)) }
		if late == "Tracer After Before" {
			f.wantRefusal(leave(), "hooks were replaced")
			f.wantValue(f.plain, countOnCall, "2")
			continue
		}
		f.wantTracked(late, true, leave)
		if queries.Load() != 1 || after.Load() == 0 || before.Load() == 0 {
			t.Errorf("late %q: traced %d queries, with %d and %d calls of the hooks", late, queries.Load(), after.Load(), before.Load())
		}
		pool.Close()
	}
}

func (f *fixture) wantRefusal(err error, text string) {
	f.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		f.Fatalf("got error %v, want one with %q", err, text)
	}
}

// awaitAlone returns once the database has no other session.
func (f *fixture) awaitAlone() {
	f.Helper()
	for f.value(f.plain, "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND backend_type = 'client backend'") != "1" {
		f.exec(f.plain, "SELECT pg_sleep(0.002)")
	}
}

// The configuration names no role that exists, so nothing connects without the hook.
func (f *fixture) needsHook(config *pgx.ConnConfig) func(context.Context, *pgx.ConnConfig) error {
	user := config.User
	config.User = "expired"
	return func(_ context.Context, config *pgx.ConnConfig) error {
		config.User = user
		return nil
	}
}

func TestAProtectedPoolOpensAndClosesItsControlConnection(t *testing.T) {
	f, ctx := newFixture(t, doctorsSchema), t.Context()
	config := f.poolConfig("unskew_mode", "process")
	f.must(driver.ProtectPool(config))
	config.BeforeConnect = f.needsHook(config.ConnConfig)
	pool := f.newPool(config)
	for range 2 {
		if mode, err := driver.ModeOfPool(ctx, pool); mode != driver.ModeProcess {
			t.Fatalf("the mode is %q: %v", mode, err)
		}
		f.must(second(pool.Exec(ctx, increment, 1)))
		pool.Reset()
		f.awaitAlone()
	}
}

func TestAProtectedConnIsCancelledAsAnyOther(t *testing.T) {
	f, ctx := newFixture(t, doctorsSchema), t.Context()
	config := f.poolConfig().ConnConfig
	f.must(driver.ProtectConn(config))
	conn, err := pgx.ConnectConfig(ctx, config)
	f.must(err)
	defer conn.Close(ctx)
	holder := f.begin(f.plain)
	f.exec(holder, increment, 1)
	done := make(chan error)
	go func() { done <- second(conn.Exec(ctx, increment, 1)) }()
	f.awaitLockWaits(1)
	f.must(conn.PgConn().CancelRequest(ctx))
	f.wantCode(<-done, "57014")
	f.must(holder.Rollback())
	f.must(second(conn.Exec(ctx, increment, 1)))
}

func TestAProtectedConnOpensAndClosesItsControlConnection(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	config := f.poolConfig("unskew_mode", "process").ConnConfig
	f.must(driver.ProtectConn(config))
	hook := f.needsHook(config)
	db := stdlib.OpenDB(*config, stdlib.OptionBeforeConnect(hook))
	f.exec(db, increment, 1)
	f.must(db.Close())
	f.awaitAlone()
}

func TestProtectingRefusesWhatItCannotHonour(t *testing.T) {
	f := newFixture(t, "SELECT")
	f.wantRefusal(driver.ProtectPool(nil), "ParseConfig")
	f.wantRefusal(driver.ProtectPool(&pgxpool.Config{}), "ParseConfig")
	f.wantRefusal(driver.ProtectConn(&pgx.ConnConfig{}), "ParseConfig")
	f.wantRefusal(driver.ProtectPool(f.poolConfig("unskew_mood", "on")), "no setting")
	f.wantRefusal(driver.ProtectPool(f.poolConfig(), driver.WithAfterConnect(nil)), "for a connector")
	f.wantRefusal(second(driver.ModeOfPool(t.Context(), f.newPool(f.poolConfig()))), "ProtectPool")
	f.wantRefusal(second(driver.AuditOfPool(nil)), "ProtectPool")

	config := f.poolConfig()
	f.must(driver.ProtectPool(config))
	f.must(driver.ProtectPool(config))
	config.ConnConfig.Tracer = nil
	f.wantRefusal(driver.ProtectConn(config.ConnConfig, driver.WithQueue(false)), "already protected")
	f.wantRefusal(second(driver.NewConnectorFromConfig(config.ConnConfig)), "already protected")
	pool := f.newPool(config)
	f.wantRefusal(second(driver.WrapPool(pool, driver.WithQueue(false))), "already protected")
	f.must(second(pool.Exec(t.Context(), "SELECT")))
}

package driver_test

import (
	"context"
	"database/sql"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/retry"
)

// inEveryHandle runs test in each mode, for database/sql and for WrapPool. open
// returns a function that runs a statement in a retried transaction.
func inEveryHandle(t *testing.T, test func(f *fixture, open func(*pgxpool.Config) func(string) error)) {
	t.Parallel()
	for _, mode := range []driver.Mode{driver.ModeProcess, driver.ModeLocking, driver.ModeCluster, driver.ModeNative} {
		for _, kind := range []string{"sql", "pool"} {
			t.Run(string(mode)+"/"+kind, func(t *testing.T) {
				t.Parallel()
				f, ctx := newFixture(t, doctorsSchema+"GRANT ALL ON counters TO PUBLIC"), t.Context()
				if mode == driver.ModeCluster {
					f.must(driver.InstallGuards(ctx, f.dsn))
					f.exec(f.plain, "GRANT USAGE ON SCHEMA unskew TO PUBLIC; GRANT ALL ON ALL TABLES IN SCHEMA unskew TO PUBLIC")
				}
				test(f, func(config *pgxpool.Config) func(string) error {
					if kind == "pool" {
						pool, _ := f.pool(func(c *pgxpool.Config) { *c = *config }, driver.WithMode(mode))
						return func(query string) error {
							return retry.PgxTx(ctx, pool, pgx.TxOptions{}, func(tx pgx.Tx) error { return second(tx.Exec(ctx, query)) })
						}
					}
					connector, err := driver.NewConnectorFromConfig(config.ConnConfig, driver.WithMode(mode))
					f.must(err)
					db := sql.OpenDB(connector)
					f.Cleanup(func() { _ = db.Close() })
					db.SetMaxOpenConns(int(config.MaxConns))
					db.SetMaxIdleConns(int(config.MaxConns))
					return func(query string) error {
						return retry.Tx(ctx, db, nil, func(tx *sql.Tx) error { return f.try(tx, query) })
					}
				})
			})
		}
	}
}

func (f *fixture) poolConfig(params ...string) *pgxpool.Config {
	f.Helper()
	config, err := pgxpool.ParseConfig(pgtest.WithParams(f.dsn, params...))
	f.must(err)
	return config
}

const bump = "UPDATE counters SET n = n + 1 WHERE id = 1"

func TestWorkGoesOnAtTheConnectionLimit(t *testing.T) {
	inEveryHandle(t, func(f *fixture, open func(*pgxpool.Config) func(string) error) {
		role := f.newLogin()
		f.exec(f.plain, "ALTER ROLE "+role+" CONNECTION LIMIT 3")
		run := open(f.poolConfig("user", role, "password", role, "pool_max_conns", "3"))
		for _, workers := range []int{3, 8, 3} {
			var all sync.WaitGroup
			for range workers {
				all.Go(func() {
					for range 10 {
						if err := run(bump); err != nil {
							f.Error(err)
						}
					}
				})
			}
			all.Wait()
			// The pool now races the control connection for its place.
			f.exec(f.plain, `SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
				WHERE locktype = 'advisory' AND classid = ANY ('{1970172672,1970172673,1970172674,1970172675,1970172677}') AND usename = $1`, role)
		}
		f.wantValue(f.plain, readCounter, "140")
	})
}

func TestAPoolMayBeLargerThanTheDatabasesLimit(t *testing.T) {
	inEveryHandle(t, func(f *fixture, open func(*pgxpool.Config) func(string) error) {
		role := f.newLogin()
		f.plain.SetMaxOpenConns(1)
		f.exec(f.plain, "ALTER DATABASE "+f.value(f.plain, "SELECT current_database()")+" CONNECTION LIMIT 5")
		run := open(f.poolConfig("user", role, "password", role, "pool_max_conns", "8"))
		var all sync.WaitGroup
		for range 16 {
			all.Go(func() {
				for range 5 {
					if err := run("SELECT pg_sleep(0.01)"); err != nil {
						f.Error(err)
					}
				}
			})
		}
		all.Wait()
	})
}

func TestASessionThatCannotBeProtectedLeavesThePool(t *testing.T) {
	inEveryHandle(t, func(f *fixture, open func(*pgxpool.Config) func(string) error) {
		role := f.newLogin()
		run := open(f.poolConfig("user", role, "password", role))
		f.must(run(bump))
		f.exec(f.plain, "ALTER ROLE "+role+" NOLOGIN")
		f.exec(f.plain, `SELECT pg_terminate_backend(pid, 10000) FROM pg_locks JOIN pg_stat_activity USING (pid)
			WHERE locktype = 'advisory' AND classid = ANY ('{1970172672,1970172673,1970172674,1970172675,1970172677}') AND usename = $1`, role)
		f.wantMessage(run(bump), "08006")
		f.wantMessage(run(bump), "28000") // from a new connection
		f.exec(f.plain, "ALTER ROLE "+role+" LOGIN")
		f.must(run(bump))
	})
}

func TestOneHandleMayReachAPrimaryAndItsStandby(t *testing.T) {
	t.Parallel()
	primary := pgtest.NewServer(t)
	f := &fixture{T: t, dsn: primary.DSN()}
	f.exec(f.open("pgx"), doctorsSchema)
	standby, err := primary.StartStandby(t.Context())
	f.must(err)
	defer standby.Close()
	f.must(standby.Stop())
	other, err := pgx.ParseConfig(standby.DSN())
	f.must(err)
	c := f.poolConfig().ConnConfig
	db, err := sql.Open("unskew", fmt.Sprintf("host=%s,%s port=%d,%d user=%s dbname=%s target_session_attrs=prefer-standby",
		c.Host, other.Host, c.Port, other.Port, c.User, c.Database))
	f.must(err)
	defer db.Close()
	onPrimary := f.conn(db)
	f.exec(onPrimary, bump)
	f.must(standby.Restart())
	f.wantValue(db, "SELECT pg_is_in_recovery()", "true")
	f.exec(f.open("pgx"), "SELECT pg_terminate_backend(pid, 10000) FROM pg_locks WHERE locktype = 'advisory'")
	f.exec(onPrimary, bump)
}

func TestALimitOfOneNamesTheControlConnection(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema)
	role := f.newLogin()
	f.exec(f.plain, "ALTER ROLE "+role+" CONNECTION LIMIT 1")
	f.wantMessage(f.try(f.open("unskew", "user", role, "password", role), "SELECT 1"), "one more for the control connection")
	f.dsn = pgtest.WithParams(f.dsn, "user", role, "password", role)
	pool, _ := f.pool(nil)
	f.wantMessage(second(pool.Exec(t.Context(), "SELECT 1")), "one more for the control connection")
}

func TestTheControlConnectionFollowsItsSession(t *testing.T) {
	inEveryHandle(t, func(f *fixture, open func(*pgxpool.Config) func(string) error) {
		// The first host of the list is down for the session, and then never answers.
		config := f.poolConfig("pool_max_conns", "1", "sslmode", "disable")
		c := config.ConnConfig
		c.Fallbacks = append(c.Fallbacks, &pgconn.FallbackConfig{Host: c.Host, Port: c.Port})
		c.Host = f.TempDir()
		var tried atomic.Int32
		dial := c.DialFunc
		c.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
			if filepath.Dir(address) == c.Host && tried.Add(1) > 1 {
				<-ctx.Done()
			}
			return dial(ctx, network, address)
		}
		f.must(open(config)(bump))
		if tried.Load() != 1 {
			f.Error("the control connection walked the list of hosts")
		}
	})
}

// mutedConn drops what is written once it is muted.
type mutedConn struct {
	net.Conn
	muted *atomic.Bool
}

func (c mutedConn) Write(p []byte) (int, error) {
	if c.muted.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func TestASilentControlConnectionIsReplaced(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema)
	var muted atomic.Bool
	var dials atomic.Int32
	pool, _ := f.pool(func(config *pgxpool.Config) {
		dial := config.ConnConfig.DialFunc
		config.ConnConfig.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dial(ctx, network, address)
			if err == nil && dials.Add(1) == 2 {
				conn = mutedConn{conn, &muted}
			}
			return conn, err
		}
	})
	f.must(second(pool.Exec(t.Context(), bump)))
	const holder = "SELECT COALESCE(min(pid), 0) FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE locktype = 'advisory' AND datname = current_database()"
	old := f.value(f.plain, holder)
	muted.Store(true)
	for f.value(f.plain, holder) == old {
		f.exec(f.plain, "SELECT pg_sleep(0.05)")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second) // half of what any work may take
	defer cancel()
	f.must(second(pool.Exec(ctx, bump)))
}

func TestTheServiceFileIsReadAtEachConnect(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema)
	file := filepath.Join(t.TempDir(), "services")
	c := f.poolConfig().ConnConfig
	use := func(role string) {
		f.must(os.WriteFile(file, fmt.Appendf(nil, "[app]\nhost=%s\nport=%d\ndbname=%s\nuser=%s\npassword=%[4]s\n", c.Host, c.Port, c.Database, role), 0o600))
	}
	first, next := f.newLogin(), f.newLogin()
	f.exec(f.plain, "GRANT ALL ON counters TO PUBLIC")
	use(first)
	db, err := sql.Open("unskew", "service=app servicefile='"+file+"'")
	f.must(err)
	defer db.Close()
	db.SetMaxIdleConns(0)
	f.exec(db, bump)
	use(next)
	f.exec(f.plain, "ALTER ROLE "+first+" NOLOGIN")
	f.exec(f.plain, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = $1", first)
	f.exec(db, bump)
	f.wantValue(db, "SELECT current_user", next)
}

func TestSettingsTakePostgreSQLsSpellings(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	for _, dsn := range []string{
		"unskew_queue=no", "unskew_queue=Y", "unskew_replay=of", "unskew_memory_limit='64 MB'", "unskew_memory_limit=1.5GB",
		"unskew_replay_limit=0x1000", "unskew_schema_check_interval='1 min'", "unskew_schema_check_interval=500",
	} {
		if _, err := driver.NewConnector(dsn); err != nil {
			t.Errorf("%s: %v", dsn, err)
		}
	}
	wantNative := func(params ...string) {
		t.Helper()
		db := f.open("unskew", params...)
		defer db.Close()
		if mode, err := driver.ModeOf(t.Context(), db); mode != driver.ModeNative {
			t.Errorf("%v gave mode %q, %v", params, mode, err)
		}
		f.wantValue(db, "SHOW work_mem", "77kB")
		raw, err := pgxpool.NewWithConfig(t.Context(), f.poolConfig(params...))
		f.must(err)
		defer raw.Close()
		f.wantMessage(second(driver.WrapPool(raw)), "unskew_mode")
	}
	wantNative("unskew_mode", "Native", "work_mem", "77")
	for _, options := range []string{"-c unskew.mode=native", "-cUnskew.Mode=native", "--unskew-mode=native", `-ec unskew_mode=nat\ive`} {
		t.Setenv("PGOPTIONS", options+" -c work_mem=77")
		wantNative()
	}
	f.wantMessage(second(driver.NewConnector("options='-c unskew.mod=native'")), "the settings are")
}

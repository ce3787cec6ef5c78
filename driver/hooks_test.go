package driver_test

import (
	"context"
	"database/sql"
	sqldriver "database/sql/driver"
	"errors"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/unskew/unskew/driver"
)

func TestAConnectorTakesTheHooksOfStdlib(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	config := f.poolConfig().ConnConfig
	var connects, resets, asked int
	var connectErr, resetErr error
	connector, err := driver.NewConnectorFromConfig(config, driver.WithBeforeConnect(f.needsHook(config)),
		driver.WithAfterConnect(func(ctx context.Context, conn *pgx.Conn) error {
			connects++
			return errors.Join(connectErr, second(conn.Exec(ctx, "SET app.tenant = 'north'")))
		}),
		driver.WithResetSession(func(ctx context.Context, conn *pgx.Conn) error {
			resets++
			return errors.Join(resetErr, second(conn.Exec(ctx, "SET app.tenant = 'south'")))
		}),
		driver.WithShouldPing(func(context.Context, stdlib.ShouldPingParams) bool { asked++; return true }))
	f.must(err)
	db := sql.OpenDB(connector)
	defer db.Close()

	f.wantValue(db, "SHOW app.tenant", "north")
	f.wantValue(db, "SHOW app.tenant", "south")
	f.exec(db, increment, 1) // which needs the control connection
	resetErr = sqldriver.ErrBadConn
	f.wantValue(db, "SHOW app.tenant", "north")
	if connects != 2 || resets != 3 || asked != 3 {
		t.Errorf("AfterConnect ran %d times, ResetSession %d and ShouldPing %d", connects, resets, asked)
	}
	connectErr = errors.New("no tenant")
	if err := f.try(db, "SELECT"); !errors.Is(err, connectErr) {
		t.Errorf("got error %v, want the hook's", err)
	}
	f.must(db.Close())
	f.awaitAlone()
}

// Connections give up their places here, and are opened again.
func TestHooksSetUpEveryConnectionOnAFullServer(t *testing.T) {
	f := newFixture(t, "SELECT")
	role := f.newLogin()
	f.exec(f.plain, "ALTER ROLE "+role+" CONNECTION LIMIT 3")
	connector, err := driver.NewConnectorFromConfig(f.poolConfig("user", role, "password", role).ConnConfig,
		driver.WithAfterConnect(func(ctx context.Context, conn *pgx.Conn) error {
			return second(conn.Exec(ctx, "SET app.tenant = 'north'"))
		}),
		driver.WithResetSession(func(ctx context.Context, conn *pgx.Conn) error {
			return second(conn.Exec(ctx, "SELECT"))
		}))
	f.must(err)
	db := sql.OpenDB(connector)
	defer db.Close()
	db.SetMaxIdleConns(6)
	var all sync.WaitGroup
	for range 6 {
		all.Go(func() {
			for range 8 {
				if err := f.try(db, "SELECT current_setting('app.tenant'), pg_sleep(0.005)"); err != nil {
					t.Error(err)
				}
			}
		})
	}
	all.Wait()
}

func TestARegisteredNameSaysWhatToCall(t *testing.T) {
	f := &fixture{T: t}
	name := stdlib.RegisterConnConfig(&pgx.ConnConfig{})
	defer stdlib.UnregisterConnConfig(name)
	f.wantRefusal(second(sql.Open("unskew", name)), "NewConnectorFromConfig")
}

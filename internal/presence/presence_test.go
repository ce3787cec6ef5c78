package presence_test

import (
	"context"
	"errors"
	"os"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/control"
	"github.com/unskew/unskew/internal/pgtest"
	"github.com/unskew/unskew/internal/presence"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

type dialer string

func (d dialer) Dial(ctx context.Context) (*pgconn.PgConn, error) { return pgconn.Connect(ctx, string(d)) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAFenceKeepsOthersOutAfterTheControlConnectionIsLost(t *testing.T) {
	dsn := dialer(pgtest.NewDatabase(t))
	pg, err := dsn.Dial(t.Context())
	must(t, err)
	defer pg.Close(t.Context())
	identity, err := control.Value(t.Context(), pg, control.IdentitySQL)
	must(t, err)
	process := func() (*presence.Presence, *control.Conn) {
		conn := control.New(identity)
		conn.AddDialer(dsn)
		t.Cleanup(conn.Close)
		return presence.New(conn), conn
	}
	first, firstControl := process()
	second, _ := process()
	term, err := first.Enter(t.Context())
	must(t, err)
	must(t, pg.Exec(t.Context(), "BEGIN;"+term.Fence).Close())
	firstControl.Close()
	if _, err := second.Enter(t.Context()); !errors.Is(err, presence.ErrOccupied) {
		t.Fatalf("joining beside an open transaction gave %v", err)
	}
	must(t, pg.Exec(t.Context(), "COMMIT").Close())
	_, err = second.Enter(t.Context())
	must(t, err)
	if err := pg.Exec(t.Context(), term.Fence).Close(); err == nil {
		t.Fatal("the fence of an ended term held")
	}
}

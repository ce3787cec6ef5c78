package control_test

import (
	"context"
	"os"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/internal/control"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

type dialer string

func (d dialer) Config(context.Context) (*pgconn.Config, error) { return pgconn.ParseConfig(string(d)) }
func (dialer) MakeRoom(context.Context) bool                    { return false }

func TestLongWorkIsNotTakenForSilence(t *testing.T) {
	dsn := pgtest.NewDatabase(t)
	pg, err := pgconn.Connect(t.Context(), dsn)
	if err != nil {
		t.Fatal(err)
	}
	defer pg.Close(t.Context())
	identity, err := control.Value(t.Context(), pg, control.IdentitySQL)
	if err != nil {
		t.Fatal(err)
	}
	conn := control.New(identity)
	defer conn.Close()
	conn.AddDialer(dialer(dsn), control.Route{})
	err = conn.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		return pg.Exec(ctx, "SELECT pg_sleep(4.5)").Close()
	})
	if err != nil {
		t.Fatal(err)
	}
}

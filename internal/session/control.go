package session

import (
	"context"
	"io"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// ControlConfig returns a copy of config for the control connection. The hooks of a
// protected configuration may be inside the user's, so they are not taken out, but told.
func ControlConfig(config *pgconn.Config) *pgconn.Config {
	config = config.Copy()
	if after := config.AfterConnect; after != nil {
		config.AfterConnect = func(ctx context.Context, pg *pgconn.PgConn) error {
			return after(context.WithValue(ctx, controlKey{}, true), pg)
		}
	}
	build := config.BuildFrontend
	config.BuildFrontend = func(r io.Reader, w io.Writer) *pgproto3.Frontend { return build(r, ControlWriter{w}) }
	return config
}

type controlKey struct{}

// IsControl tells an AfterConnect that its connection must get no Session.
func IsControl(ctx context.Context) bool { return ctx.Value(controlKey{}) != nil }

// ControlWriter tells a BuildFrontend the same.
type ControlWriter struct{ io.Writer }

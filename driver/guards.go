package driver

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/guard"
)

// InstallGuards creates the schema unskew with the tables that [ModeCluster]
// needs, or repairs it. It does nothing if they are whole, and is safe to call
// from several processes at once. The DSN's role must be able to create schemas.
// Any other role then needs:
//
//	GRANT USAGE ON SCHEMA unskew TO app;
//	GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA unskew TO app;
func InstallGuards(ctx context.Context, dsn string) error { return withPlain(ctx, dsn, guard.Install) }

// UninstallGuards drops what [InstallGuards] made. Processes in [ModeAuto] go on
// in [ModeNative].
func UninstallGuards(ctx context.Context, dsn string) error {
	return withPlain(ctx, dsn, guard.Uninstall)
}

func withPlain(ctx context.Context, dsn string, work func(context.Context, *pgconn.PgConn) error) error {
	config, err := pgx.ParseConfig(dsn)
	if err != nil {
		return err
	}
	takeSettings(config.RuntimeParams)
	pg, err := pgconn.ConnectConfig(ctx, &config.Config)
	if err != nil {
		return err
	}
	defer pg.Close(ctx)
	return work(ctx, pg)
}

package guard

import (
	"context"
	_ "embed" // for the scripts
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/control"
)

var (
	//go:embed install.sql
	installSQL string
	//go:embed uninstall.sql
	uninstallSQL string
)

// Grants returns the statements that let a role, given as SQL, use the guards.
func Grants(role string) string {
	return "GRANT USAGE ON SCHEMA unskew TO " + role +
		"; GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA unskew TO " + role + ";"
}

// Install creates or repairs the guards, unless they are whole. It waits for locks
// until ctx ends.
func Install(ctx context.Context, pg *pgconn.PgConn) error {
	for {
		if err := install(ctx, pg, installSQL); !errors.Is(err, ErrLocked) {
			return err
		}
	}
}

func install(ctx context.Context, pg *pgconn.PgConn, script string) error {
	// The loser of a race can fail on what the winner made, and then finds it there.
	const tries = 3
	var err error
	for range tries {
		if _, err := load(ctx, pg, true); !errors.Is(err, ErrMissing) {
			return err
		}
		if err = inTransaction(ctx, pg, func() error { return pg.Exec(ctx, script).Close() }); err == nil {
			return nil
		}
		switch sqlState(err) {
		case codeLockNotAvailable:
			return ErrLocked
		case codeNoPrivilege:
			role, _ := control.Value(ctx, pg, "SELECT pg_catalog.quote_ident(CURRENT_USER)")
			return fmt.Errorf("%w, and role %s may not install them (%w). As a role that may create schemas, "+
				"call driver.InstallGuards or run install.sql, and then: %s", ErrMissing, role, err, Grants(role))
		}
	}
	return fmt.Errorf("unskew: cannot install the guards: %w", err)
}

// Uninstall removes the guards.
func Uninstall(ctx context.Context, pg *pgconn.PgConn) error {
	// It needs several tables at once, so it can lose a deadlock to a running process.
	const tries = 10
	for try := 1; ; try++ {
		err := pg.Exec(ctx, uninstallSQL).Close()
		if err == nil {
			return nil
		}
		if try == tries || sqlState(err) != codeDeadlock {
			return fmt.Errorf("unskew: cannot remove the guards: %w", err)
		}
	}
}

func inTransaction(ctx context.Context, pg *pgconn.PgConn, work func() error) error {
	err := pg.Exec(ctx, "BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE").Close()
	if err == nil {
		err = work()
	}
	if err == nil {
		return pg.Exec(ctx, "COMMIT").Close()
	}
	_ = pg.Exec(ctx, "ROLLBACK").Close() // fails only with the connection
	return err
}

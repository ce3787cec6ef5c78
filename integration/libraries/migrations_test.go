package libraries

import (
	"errors"
	"os"
	"testing"

	"github.com/golang-migrate/migrate/v4"
	"github.com/golang-migrate/migrate/v4/database"
	migratepgx "github.com/golang-migrate/migrate/v4/database/pgx/v5"
	"github.com/golang-migrate/migrate/v4/source/iofs"
	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/lock"

	"github.com/unskew/unskew/driver"
)

// Both tools get the same migrations: a table, a trigger with a backfill, a
// concurrent index, and a fourth that fails halfway.

func (f *fixture) wantMigrated() {
	f.Helper()
	f.wantStored("SELECT length FROM notes WHERE id = 1", "8")
	f.wantStored("SELECT indisvalid FROM pg_index WHERE indexrelid = 'notes_length'::regclass", "true")
	f.wantStored("SELECT to_regclass('half_done') IS NULL", "true")
}

func TestGooseMigratesUpAndDown(t *testing.T) {
	t.Parallel()
	for name, bypass := range map[string]bool{"protected": false, "bypassed": true} {
		t.Run(name, func(t *testing.T) {
			onBothDrivers(t, func(f *fixture) {
				ctx := f.Context()
				if bypass {
					ctx = driver.Bypass(ctx)
				}
				locker, err := lock.NewPostgresSessionLocker()
				f.must(err)
				provider, err := goose.NewProvider(goose.DialectPostgres, f.open(), os.DirFS("testdata/goose"), goose.WithSessionLocker(locker))
				f.must(err)

				f.wantCode(second(provider.Up(ctx)), "23502")
				version, err := provider.GetDBVersion(ctx)
				f.must(err)
				f.want(version, "3")
				f.wantMigrated()

				f.must(second(provider.DownTo(ctx, 0)))
				f.wantStored("SELECT to_regclass('notes') IS NULL", "true")
			})
		})
	}
}

func TestGolangMigrateMigratesUpAndDown(t *testing.T) {
	t.Parallel()
	onBothDrivers(t, func(f *fixture) {
		source, err := iofs.New(os.DirFS("testdata"), "migrate")
		f.must(err)
		target, err := migratepgx.WithInstance(f.open(), &migratepgx.Config{})
		f.must(err)
		m, err := migrate.NewWithInstance("iofs", source, "pgx5", target)
		f.must(err)
		defer func() { f.must(errors.Join(m.Close())) }()

		var failure database.Error
		if err := m.Up(); !errors.As(err, &failure) {
			f.Fatalf("the broken migration gave %v", err)
		}
		f.wantCode(failure.OrigErr, "23502")
		f.wantStored("SELECT version || ' ' || dirty FROM schema_migrations", "4 true")
		f.wantMigrated()

		f.must(m.Force(3))
		f.must(m.Down())
		f.wantStored("SELECT to_regclass('notes') IS NULL", "true")
	})
}

package libraries

import (
	"context"
	"database/sql"
	"errors"
	"os"
	"testing"

	"github.com/golang-migrate/migrate/v4"
	migratepgx "github.com/golang-migrate/migrate/v4/database/pgx/v5"
	"github.com/golang-migrate/migrate/v4/source/iofs"
	"github.com/jackc/pgx/v5"
	"github.com/pressly/goose/v3"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/unskew/unskew/driver"
)

// interloper is a tracer that commits a write to its own table before each statement.
type interloper struct {
	f      *fixture
	db     *sql.DB
	writes int
}

func (i *interloper) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	if _, err := i.db.Exec("UPDATE traffic SET n = n + 1 WHERE id = 1"); err != nil {
		i.f.Errorf("a bystander failed: %v", err)
	}
	i.writes++
	return ctx
}

func (*interloper) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

// whileBusy gives test, in each mode, a handle that hides no conflict by a replay.
// Cluster mode needs one, to arm the keys that a migration is the first to use.
func whileBusy(t *testing.T, test func(*fixture, *sql.DB)) {
	t.Parallel()
	for _, mode := range []driver.Mode{driver.ModeProcess, driver.ModeLocking, driver.ModeCluster, driver.ModeNative} {
		t.Run(string(mode), func(t *testing.T) {
			f := newFixture(t, "unskew")
			f.must(second(f.plain.Exec("CREATE TABLE traffic (id int PRIMARY KEY, n int); INSERT INTO traffic VALUES (1, 0)")))
			open := func(tracer pgx.QueryTracer) *sql.DB {
				config, err := pgx.ParseConfig(f.dsn)
				f.must(err)
				config.Tracer = tracer
				connector, err := driver.NewConnectorFromConfig(config, driver.WithMode(mode), driver.WithReplay(mode == driver.ModeCluster))
				f.must(err)
				db := sql.OpenDB(connector)
				f.Cleanup(func() { _ = db.Close() })
				return db
			}
			traffic := &interloper{f: f, db: open(nil)}
			test(f, open(traffic))
			if traffic.writes == 0 {
				t.Error("nothing was written during the migration")
			}
		})
	}
}

func TestGooseMigratesWhileOtherTablesAreWritten(t *testing.T) {
	whileBusy(t, func(f *fixture, db *sql.DB) {
		provider, err := goose.NewProvider(goose.DialectPostgres, db, os.DirFS("testdata/goose"))
		f.must(err)
		f.must(second(provider.UpTo(f.Context(), 3)))
		f.wantMigrated()
		f.must(second(provider.DownTo(f.Context(), 0)))
	})
}

func TestGolangMigrateMigratesWhileOtherTablesAreWritten(t *testing.T) {
	whileBusy(t, func(f *fixture, db *sql.DB) {
		source, err := iofs.New(os.DirFS("testdata"), "migrate")
		f.must(err)
		target, err := migratepgx.WithInstance(db, &migratepgx.Config{})
		f.must(err)
		m, err := migrate.NewWithInstance("iofs", source, "pgx5", target)
		f.must(err)
		defer func() { f.must(errors.Join(m.Close())) }()
		f.must(m.Migrate(3))
		f.wantMigrated()
		f.must(m.Down())
	})
}

func TestGormAutoMigratesWhileOtherTablesAreWritten(t *testing.T) {
	whileBusy(t, func(f *fixture, sqlDB *sql.DB) {
		db, err := gorm.Open(postgres.New(postgres.Config{Conn: sqlDB}), &gorm.Config{Logger: logger.Discard})
		f.must(err)
		f.must(db.Transaction(func(tx *gorm.DB) error {
			if err := tx.AutoMigrate(&Tag{}); err != nil {
				return err
			}
			return tx.Create(&Tag{Label: "seed"}).Error
		}))
		f.must(db.AutoMigrate(&Author{}, &Book{}, &Tag{}))
		f.wantStored("SELECT to_regclass('book_tags') IS NOT NULL", "true")
	})
}

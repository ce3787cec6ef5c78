package libraries

import (
	"database/sql"
	"errors"
	"fmt"
	"os"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	_ "github.com/jackc/pgx/v5/stdlib"

	_ "github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

// fixture is an empty database and the name of the driver under test.
type fixture struct {
	*testing.T
	driver   string
	dsn      string
	plain    *sql.DB
	noReplay bool
}

func newFixture(t *testing.T, driver string) *fixture {
	f := &fixture{T: t, driver: driver, dsn: pgtest.NewDatabase(t)}
	f.plain = f.openAs("pgx", f.dsn)
	return f
}

// onBothDrivers runs test on pgx too, which shows that what it expects is the
// library's usual behaviour.
func onBothDrivers(t *testing.T, test func(*fixture)) {
	for _, driver := range []string{"pgx", "unskew"} {
		t.Run(driver, func(t *testing.T) { test(newFixture(t, driver)) })
	}
}

func (f *fixture) open() *sql.DB {
	if f.noReplay {
		return f.openAs(f.driver, pgtest.WithParams(f.dsn, "unskew_replay", "off"))
	}
	return f.openAs(f.driver, f.dsn)
}

func (f *fixture) openAs(driver, dsn string) *sql.DB {
	f.Helper()
	db, err := sql.Open(driver, dsn)
	f.must(err)
	f.Cleanup(func() { _ = db.Close() })
	return db
}

func (f *fixture) createDoctors() {
	f.Helper()
	schema, err := os.ReadFile("internal/sqlc/schema.sql")
	f.must(err)
	f.must(second(f.plain.Exec(string(schema))))
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) want(got any, want string) {
	f.Helper()
	if fmt.Sprint(got) != want {
		f.Fatalf("got %v, want %s", got, want)
	}
}

// wantStored checks what has been committed.
func (f *fixture) wantStored(query, want string) {
	f.Helper()
	var got string
	f.must(f.plain.QueryRow(query).Scan(&got))
	f.want(got, want)
}

func (f *fixture) wantCode(err error, code string) {
	f.Helper()
	var pgErr *pgconn.PgError
	if !errors.As(err, &pgErr) || pgErr.Code != code {
		f.Fatalf("got error %v, want SQLSTATE %s", err, code)
	}
}

func (f *fixture) wantError(err, want error) {
	f.Helper()
	if !errors.Is(err, want) {
		f.Fatalf("got error %v, want %v", err, want)
	}
}

func second[T any](_ T, err error) error { return err }

var errUndo = errors.New("undo")

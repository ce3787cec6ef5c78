package monitoring

import (
	"database/sql"
	"os"
	"os/exec"
	"sync"
	"testing"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/retry"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

// Every name and statement here would do harm if it were taken for markup, or for
// a line of the exposition format.
const (
	hostileName  = `<img src=x onerror="document.title='owned'">`
	brokenName   = "a\"}\\ 1\nunskew_forged 1\xff"
	hostileTable = `<svg onload=alert(1)>`
	hostileAlias = `</script><script>document.title='owned'</script>`

	doctors     = `"` + hostileTable + `"`
	countOnCall = `SELECT count(*) AS "` + hostileAlias + `" FROM ` + doctors + ` WHERE on_call`
	toggle      = `UPDATE ` + doctors + ` SET on_call = NOT on_call WHERE id = $1`
	wide        = `SELECT dynamic('SELECT 1') AS "<iframe src=x>"`
	schema      = `CREATE TABLE ` + doctors + ` (id int PRIMARY KEY, on_call bool);
		INSERT INTO ` + doctors + ` VALUES (0, true), (1, true);
		CREATE TABLE counter (id int PRIMARY KEY, n int);
		INSERT INTO counter VALUES (1, 0);
		CREATE FUNCTION dynamic(q text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE q; END'`
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// program returns the path of the first of names that is installed.
func program(t *testing.T, debianPackage string, names ...string) string {
	t.Helper()
	for _, name := range names {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	t.Fatalf("this test needs %s on the PATH. On Debian: apt-get install --no-install-recommends %s", names[0], debianPackage)
	return ""
}

func open(t *testing.T, dsn string, options ...driver.Option) *sql.DB {
	connector, err := driver.NewConnector(dsn, options...)
	must(t, err)
	db := sql.OpenDB(connector)
	db.SetMaxIdleConns(4)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func newDatabase(t *testing.T) string {
	dsn := pgtest.NewDatabase(t)
	_, err := open(t, dsn).ExecContext(driver.Bypass(t.Context()), schema)
	must(t, err)
	return dsn
}

// skew makes one dangerous structure and one widened statement, if db has no queue.
func skew(t *testing.T, db *sql.DB) {
	ctx, first := t.Context(), true
	must(t, retry.Tx(driver.Named(ctx, hostileName), db, nil, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, countOnCall)
		if must(t, err); first {
			first = false
			other, err := db.BeginTx(driver.Named(ctx, brokenName), nil)
			must(t, err)
			defer other.Rollback()
			_, err = other.ExecContext(ctx, countOnCall)
			must(t, err)
			_, err = other.ExecContext(ctx, toggle, 0)
			must(t, err)
			must(t, other.Commit())
		}
		_, err = tx.ExecContext(ctx, toggle, 1)
		return err
	}))
	_, err := db.ExecContext(ctx, wide)
	must(t, err)
}

// crowd has clients fight over one row, so that they wait if db has a queue.
func crowd(t *testing.T, db *sql.DB) {
	var clients sync.WaitGroup
	for range 3 {
		clients.Go(func() {
			if _, err := db.ExecContext(t.Context(), "UPDATE counter SET n = n + 1 WHERE id = $1 RETURNING pg_sleep(0.005)", 1); err != nil && !retry.IsRetryable(err) {
				t.Error(err)
			}
		})
	}
	clients.Wait()
}

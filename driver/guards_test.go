package driver_test

import (
	"context"
	"database/sql"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
)

const (
	countGuards  = "SELECT count(*) FROM unskew.guard"
	allGuardRows = "42112"
)

func (f *fixture) wantSkewStopped(db *sql.DB) {
	f.Helper()
	f.exec(f.plain, "UPDATE doctors SET on_call = true")
	a, b := f.begin(db), f.begin(db)
	f.skew(a, b)
	f.must(a.Commit())
	f.wantCode(b.Commit(), "40001")
}

func (f *fixture) wantMessage(err error, part string) {
	f.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		f.Fatalf("got error %v, want one that says %q", err, part)
	}
}

func TestInstallersMayRace(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema, "unskew_mode", "cluster")
	var installers sync.WaitGroup
	for range 4 {
		installers.Go(func() {
			if err := driver.InstallGuards(t.Context(), pgtest.WithParams(f.dsn, "unskew_mode", "cluster")); err != nil {
				t.Error(err)
			}
		})
	}
	f.wantValue(f.db, countOnCall, "2")
	installers.Wait()
	f.wantValue(f.plain, countGuards, allGuardRows)
	f.wantSkewStopped(f.db)

	epoch := f.value(f.plain, readEpoch)
	f.must(driver.InstallGuards(t.Context(), f.dsn))
	f.wantValue(f.plain, readEpoch, epoch)
}

func TestMissingGuardRowStopsTheCommitAndIsRestored(t *testing.T) {
	t.Parallel()
	f := newCluster(t, doctorsSchema)
	for _, c := range []struct{ name, read, write string }{
		{"reader of a table", countOnCall, "UPDATE counters SET n = 1 WHERE id = 1"},
		{"reader of an absent key", "SELECT FROM doctors WHERE name = 'eve'", "UPDATE counters SET n = 2 WHERE id = 1"},
		{"writer", "SELECT 1", "UPDATE doctors SET on_call = false"},
	} {
		run := func() error {
			tx := f.begin(f.db)
			f.must(f.runSteps(tx, c.read+"; "+c.write))
			return tx.Commit()
		}
		f.armKeysOf(c.read)
		f.exec(f.plain, "DELETE FROM unskew.guard WHERE id >= 128")
		if err := run(); code(err) != "40001" {
			t.Fatalf("the %s got %v, want SQLSTATE 40001", c.name, err)
		}
		f.must(run())
		f.wantValue(f.plain, countGuards, allGuardRows)
	}
}

func TestInstallRestoresMissingRows(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema)
	for _, damage := range []string{"SELECT", "DELETE FROM unskew.guard WHERE id IN (0, 9000)", "DELETE FROM unskew.layout", "DROP TABLE unskew.guarded_key"} {
		f.exec(f.plain, damage)
		f.must(driver.InstallGuards(t.Context(), f.dsn))
		f.wantValue(f.plain, `SELECT concat_ws(' ', (`+countGuards+`), (TABLE unskew.layout), (SELECT count(*) FROM unskew.guarded_key),
			(SELECT count(DISTINCT epoch) FROM unskew.guard WHERE id < 128))`, allGuardRows+" 1 0 1")
	}
}

func TestMissingPrivilegesSayWhatToRun(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema+"GRANT ALL ON doctors TO PUBLIC")
	role := f.newLogin()
	open := func() *sql.DB { return f.open("unskew", "unskew_mode", "cluster", "user", role, "password", role) }
	advice := func(problem string) string {
		db := open()
		defer db.Close()
		err := f.try(db, countOnCall)
		f.wantCode(err, "55000")
		f.wantMessage(err, problem)
		message := err.Error()
		return message[strings.Index(message, "GRANT") : strings.LastIndex(message, ";")+1]
	}
	first := advice("driver.InstallGuards")
	f.must(driver.InstallGuards(t.Context(), f.dsn))
	if second := advice("lacks privileges"); second != first {
		t.Fatalf("the advice changed from %q to %q", first, second)
	}
	f.exec(f.plain, first)
	f.wantSkewStopped(open())
	f.wantValue(f.plain, "SELECT count(*) > 0 FROM unskew.guarded_key", "true")
}

func TestOnlyTheLoginRoleNeedsTheGuards(t *testing.T) {
	t.Parallel()
	f := newCluster(t, doctorsSchema+`GRANT ALL ON counters, doctors TO PUBLIC;
		CREATE TABLE seen (who name); GRANT ALL ON seen TO PUBLIC;
		CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO seen VALUES (current_user); RETURN NULL; END';
		CREATE CONSTRAINT TRIGGER note AFTER UPDATE ON counters INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note()`)
	role := f.newLogin()
	f.wantCode(f.try(f.open("pgx", "user", role, "password", role), "SELECT FROM unskew.guard FOR UPDATE"), "42501")
	const write = "UPDATE counters SET n = n + 1 WHERE id = 1"
	conn := f.conn(f.db)
	me := f.value(conn, "SELECT current_user")
	for _, c := range []struct{ steps, after string }{
		{"SET LOCAL ROLE ?; " + write + "; RESET ROLE; SET LOCAL ROLE ?", me},
		{"SET LOCAL ROLE ?; SELECT n FROM counters WHERE id = 2; " + write, me},
		{"SELECT set_config('role', '?', true); " + write, me},
		{"SET LOCAL SESSION AUTHORIZATION ?; " + write, me},
		{"SET ROLE ?; " + write, role},
		{write, role},
		{"SET SESSION AUTHORIZATION ?; " + write, role},
		{write, role},
	} {
		tx, err := conn.BeginTx(t.Context(), nil)
		f.must(err)
		f.must(f.runSteps(tx, strings.ReplaceAll(c.steps, "?", role)))
		f.must(tx.Commit())
		f.wantValue(f.plain, "DELETE FROM seen RETURNING who", role)
		f.wantValue(conn, "SELECT current_user", c.after)
	}

	pool, _ := f.pool(func(config *pgxpool.Config) {
		config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error { return second(conn.Exec(ctx, "SET ROLE "+role)) }
	})
	f.must(second(pool.Exec(t.Context(), write)))
	f.wantValue(f.plain, "DELETE FROM seen RETURNING who", role)
}

func TestUnknownLayoutVersionIsRefused(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema, "unskew_mode", "cluster")
	f.must(driver.InstallGuards(t.Context(), f.dsn))
	f.exec(f.plain, "UPDATE unskew.layout SET version = 2")
	f.wantMessage(driver.InstallGuards(t.Context(), f.dsn), "version 2")
	err := f.try(f.db, takeOff, "ann")
	f.wantCode(err, "55000")
	f.wantMessage(err, "version 2")
	f.wantValue(f.plain, countOnCall, "2")
}

func TestUninstallLeavesNothing(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema)
	f.must(driver.InstallGuards(t.Context(), f.dsn))
	for range 2 {
		f.must(driver.UninstallGuards(t.Context(), f.dsn))
		f.wantValue(f.plain, "SELECT to_regnamespace('unskew') IS NULL", "true")
	}
}

func TestReinstallingFailsTheWritersThatSpanIt(t *testing.T) {
	t.Parallel()
	f := newCluster(t, doctorsSchema)
	a, b := f.begin(f.db), f.begin(f.db)
	f.skew(a, b)
	f.must(a.Commit())
	// The trace of that commit goes with the old guards. Dropping them would wait for b.
	f.exec(f.plain, "ALTER SCHEMA unskew RENAME TO former; "+f.installScript())
	f.wantCode(b.Commit(), "40001")
	f.wantSkewStopped(f.db)
}

func TestArmingAKeyFailsTheWritersThatDidNotGuardIt(t *testing.T) {
	t.Parallel()
	f := newCluster(t, doctorsSchema)
	writer := f.begin(f.db)
	f.exec(writer, "INSERT INTO doctors VALUES ('eve', true)")
	// Another process arms the key, and this one has not heard.
	f.exec(f.plain, "INSERT INTO unskew.guarded_key VALUES (99, 'doctors'::regclass::oid, '{1}', 3, true); "+renewEpoch)
	f.wantCode(writer.Commit(), "40001")
}

func (f *fixture) installScript() string {
	f.Helper()
	text, err := os.ReadFile("../internal/guard/install.sql")
	f.must(err)
	return string(text)
}

// Migration tools may split a script at its semicolons, and commit each part.
func TestInstallScriptRunsStatementByStatement(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema, "unskew_mode", "cluster")
	for range 2 {
		for statement := range strings.SplitSeq(f.installScript(), ";") {
			f.exec(f.plain, statement)
		}
	}
	epoch := f.value(f.plain, readEpoch)
	f.wantValue(f.db, countOnCall, "2")
	f.wantValue(f.plain, readEpoch, epoch) // it found nothing to repair
	f.wantSkewStopped(f.db)
}

// transcript is all that some connections have sent.
type transcript struct {
	mu   sync.Mutex
	sent strings.Builder
}

func (t *transcript) holds(text string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return strings.Contains(t.sent.String(), text)
}

type transcribedConn struct {
	net.Conn
	transcript *transcript
}

func (c transcribedConn) Write(b []byte) (int, error) {
	c.transcript.mu.Lock()
	c.transcript.sent.Write(b)
	c.transcript.mu.Unlock()
	return c.Conn.Write(b)
}

func TestForUpdateOnlySendsNoWeakerLock(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema)
	for setting, want := range map[string]string{"off": "FOR SHARE", "on": "FOR UPDATE"} {
		config, err := pgx.ParseConfig(pgtest.WithParams(f.dsn,
			"sslmode", "disable", "unskew_mode", "cluster", "unskew_replay", "off", "unskew_for_update_only", setting))
		f.must(err)
		sent, dial := new(transcript), config.DialFunc
		config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dial(ctx, network, address)
			return transcribedConn{conn, sent}, err
		}
		connector, err := driver.NewConnectorFromConfig(config)
		f.must(err)
		db := sql.OpenDB(connector)
		f.Cleanup(func() { _ = db.Close() })

		f.wantSkewStopped(db)
		f.wantCode(f.overtake(db, "SELECT n FROM counters WHERE id = 2", "UPDATE counters SET n = 1 WHERE id = 2"), "40001")
		f.wantCode(f.overtake(db, "SELECT FROM doctors WHERE name = '"+setting+"'", "INSERT INTO doctors VALUES ('"+setting+"', true)"), "40001")
		f.exec(f.plain, "DELETE FROM doctors WHERE name = $1", setting)
		for _, clause := range []string{"FOR UPDATE", "FOR NO KEY UPDATE", "FOR SHARE", "FOR KEY SHARE"} {
			if got := sent.holds(clause); got != (clause == want) {
				t.Errorf("with the setting %s, sending %s is %t", setting, clause, got)
			}
		}
		f.must(db.Close())
	}
}

// The uninstaller waits for the transaction, the transaction for the control
// connection, and that for the uninstaller: a deadlock that the server cannot see.
func TestUninstallDoesNotStallTheTransactionThatItWaitsFor(t *testing.T) {
	t.Parallel()
	f := newCluster(t, doctorsSchema)
	tx := f.begin(f.db)
	f.wantValue(tx, countOnCall, "2")
	uninstalled := make(chan error, 1)
	go func() { uninstalled <- driver.UninstallGuards(t.Context(), f.dsn) }()
	f.awaitLockWaits(2) // the uninstaller and the control connection

	hung, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	// An unknown name makes unskew look at the catalog.
	_, err := tx.ExecContext(hung, "SELECT FROM no_such_table")
	f.wantCode(err, "42P01")
	f.must(tx.Rollback())
	f.must(<-uninstalled)
	f.exec(f.db, increment, 1)
	f.wantValue(f.plain, countGuards, allGuardRows)
}

func TestInstallGuardsOutwaitsALock(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema)
	f.must(driver.InstallGuards(t.Context(), f.dsn))
	locker := f.begin(f.plain)
	f.exec(locker, "LOCK unskew.guard; DELETE FROM unskew.guard WHERE id = 9000")
	installed := make(chan error, 1)
	go func() { installed <- driver.InstallGuards(t.Context(), f.dsn) }()
	f.awaitLockWaits(1)
	f.exec(locker, "SELECT pg_sleep(0.6)") // longer than the control connection would wait
	f.must(locker.Commit())
	f.must(<-installed)
	f.wantValue(f.plain, countGuards, allGuardRows)
}

func TestReadersGoOnWhileANewLayoutIsLocked(t *testing.T) {
	t.Parallel()
	f := newCluster(t, doctorsSchema)
	f.exec(f.plain, "UPDATE unskew.guard SET epoch = txid_current() WHERE id < 128")
	locker := f.begin(f.plain)
	f.exec(locker, "LOCK unskew.guarded_key")
	writer := f.begin(f.db)
	f.exec(writer, increment, 1)
	if err := writer.Commit(); err != nil { // unless it read the layout before the lock
		f.wantCode(err, "40001")
	}
	f.wantValue(f.db, countOnCall, "2")
	f.must(locker.Rollback())
	f.exec(f.db, increment, 1)
}

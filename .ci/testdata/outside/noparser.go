package main

import (
	"cmp"
	"database/sql"
	"log"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/driver"
)

func checkWithoutParser() {
	var logged strings.Builder
	log.SetOutput(&logged) // and so slog's default
	checkDoctors(driver.ModeNative)

	for _, mode := range []driver.Mode{driver.ModeProcess, driver.ModeLocking, driver.ModeCluster, driver.ModeObserve} {
		_, err := driver.NewConnectorFromConfig(get(pgx.ParseConfig(dsn)), driver.WithMode(mode))
		want(string(mode)+" is refused for lack of cgo", strings.Contains(code(err), "cgo"), true)
	}
	pass("the other modes are refused")

	db := get(sql.Open("unskew", dsn))
	checkLevels(db)
	checkReruns(db)
	must(db.Close())
	want("notices in the log", strings.Count(logged.String(), "unskew runs in native mode"), 1)
}

func checkLevels(db *sql.DB) {
	for _, begin := range [][]string{
		{"START TRANSACTION ISOLATION LEVEL READ COMMITTED"},
		{"BEGIN", "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"},
		{"/* ; */ BEGIN; SET LOCAL transaction_isolation = 'read committed'"},
		{"BEGIN", "SELECT 1", "RESET transaction_isolation"},
		{"SET default_transaction_isolation = 'read committed'", "BEGIN; SELECT 1; COMMIT AND CHAIN"},
		{"BEGIN", "SAVEPOINT s", "SELECT 1", "ROLLBACK TO s"},
		{"SELECT 1; COMMIT; SELECT 2; BEGIN"},
		{"PREPARE p AS " + countSQL, "BEGIN", "EXECUTE p", "DEALLOCATE p"},
	} {
		wantStopped(strings.Join(begin, "; "), skew(ofDB(db), ofDB(db), begin...))
	}

	s := ofDB(db)
	defer s.release()
	var level string
	must(s.scan("SELECT current_setting('transaction_isolation')", &level))
	want("level outside a block", level, "serializable")

	// Some servers refuse this, and the others obey.
	resetDoctors()
	must(s.exec("BEGIN"))
	err := cmp.Or(s.exec("SELECT set_config('transaction_isolation', NULL, true)"), s.exec("DELETE FROM doctors"), s.exec("COMMIT"))
	want("set_config fails the transaction", err != nil && onCall() == 2, true)

	must(s.exec("BEGIN"))
	want("two-phase commit", code(s.exec("PREPARE TRANSACTION 'x'")), "0A000")
	pass("no statement lowers the isolation level")
}

func checkReruns(db *sql.DB) {
	resetDoctors()
	s := ofDB(db)
	defer s.release()
	const touch = "UPDATE doctors SET on_call = true WHERE name = 'ann'"

	// A replay would give the same answers, but nothing shows it to be harmless.
	s.look("BEGIN")
	get(plain.ExecContext(ctx, touch))
	want("a transaction that has had an answer", code(s.exec(touch)), "40001")
	must(s.exec("ROLLBACK"))

	loses := func(statement string) string {
		winner := get(plain.BeginTx(ctx, nil))
		get(winner.ExecContext(ctx, touch))
		result := make(chan error)
		go func() { result <- s.exec(statement) }()
		for waits := false; !waits; time.Sleep(time.Millisecond) {
			must(plain.QueryRowContext(ctx, `SELECT count(*) > 0 FROM pg_stat_activity
				WHERE datname = current_database() AND wait_event = 'transactionid'`).Scan(&waits))
		}
		must(winner.Commit())
		return code(<-result)
	}
	want("a lone statement", loses(touch), "")
	get(plain.ExecContext(ctx, `CREATE OR REPLACE FUNCTION hold() RETURNS boolean LANGUAGE plpgsql
		AS 'BEGIN RETURN pg_try_advisory_lock(1); END'`))
	want("a lone statement with lasting effects", loses(touch+" AND hold()"), "40001")
	pass("only a lone statement without lasting effects runs again")
}

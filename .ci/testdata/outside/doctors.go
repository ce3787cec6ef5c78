package main

import (
	"bufio"
	"cmp"
	"database/sql"
	"fmt"
	"io"
	"os"
	"os/exec"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/driver"
)

const countSQL = "SELECT count(*) FROM doctors WHERE on_call"

// session is one connection, of either kind of pool.
type session struct {
	exec    func(sql string, args ...any) error
	scan    func(sql string, into any) error
	release func()
}

func ofDB(db *sql.DB) session {
	conn := get(db.Conn(ctx))
	return session{
		exec:    func(sql string, args ...any) error { _, err := conn.ExecContext(ctx, sql, args...); return err },
		scan:    func(sql string, into any) error { return conn.QueryRowContext(ctx, sql).Scan(into) },
		release: func() { must(conn.Close()) },
	}
}

func ofPool(pool *pgxpool.Pool) session {
	conn := get(pool.Acquire(ctx))
	return session{
		exec:    func(sql string, args ...any) error { _, err := conn.Exec(ctx, sql, args...); return err },
		scan:    func(sql string, into any) error { return conn.QueryRow(ctx, sql).Scan(into) },
		release: conn.Release,
	}
}

// look begins a transaction, which sees both doctors on call.
func (s session) look(begin ...string) {
	for _, statement := range begin {
		must(s.exec(statement))
	}
	var n int
	must(s.scan(countSQL, &n))
	want("doctors seen", n, 2)
}

func (s session) leave(name string) error {
	defer s.release()
	return cmp.Or(s.exec("UPDATE doctors SET on_call = false WHERE name = $1", name), s.exec("COMMIT"))
}

func resetDoctors() {
	get(plain.ExecContext(ctx, `CREATE TABLE IF NOT EXISTS doctors (name text PRIMARY KEY, on_call boolean NOT NULL);
		DELETE FROM doctors; INSERT INTO doctors VALUES ('ann', true), ('bob', true)`))
}

func onCall() (n int) {
	must(plain.QueryRowContext(ctx, countSQL).Scan(&n))
	return n
}

// skew has each doctor leave, after both have seen the other on call. It returns Bob's SQLSTATE.
func skew(ann, bob session, begin ...string) string {
	resetDoctors()
	ann.look(begin...)
	bob.look(begin...)
	must(ann.leave("ann"))
	return code(bob.leave("bob"))
}

func wantStopped(how, bobsCode string) {
	want(how+": Bob's error", bobsCode, "40001")
	want(how+": on call", onCall(), 1)
}

func checkDoctors(mode driver.Mode) {
	resetDoctors()
	want("plain pgx: Bob's error", skew(ofDB(plain), ofDB(plain), "BEGIN"), "")
	want("plain pgx: on call", onCall(), 0)
	pass("plain pgx leaves nobody on call")

	db := get(sql.Open("unskew", dsn))
	want("mode", get(driver.ModeOf(ctx, db)), mode)
	wantStopped("by driver name", skew(ofDB(db), ofDB(db), "BEGIN"))
	must(db.Close())
	pass("the driver name stops the skew, in " + string(mode))

	config := get(pgxpool.ParseConfig(dsn))
	must(driver.ProtectPool(config))
	pool := get(pgxpool.NewWithConfig(ctx, config))
	wantStopped("on a pool", skew(ofPool(pool), ofPool(pool), "BEGIN"))
	pool.Close()
	pass("a *pgxpool.Pool stops the skew")
}

// checkBeside plays Ann, and has a build without the parser play Bob.
func checkBeside(program string) {
	resetDoctors()
	db := get(sql.Open("unskew", dsn))
	defer db.Close()
	want("mode alone", get(driver.ModeOf(ctx, db)), driver.ModeProcess)

	bob := exec.CommandContext(ctx, program, "bob")
	bob.Stderr = os.Stderr
	in, out := get(bob.StdinPipe()), bufio.NewScanner(get(bob.StdoutPipe()))
	must(bob.Start())
	want("Bob has looked", out.Scan(), true)
	want("mode in company", get(driver.ModeOf(ctx, db)), driver.ModeNative)
	ann := ofDB(db)
	ann.look("BEGIN")
	must(ann.leave("ann"))
	must(in.Close())
	out.Scan()
	must(bob.Wait())
	wantStopped("across builds", out.Text())
	pass("goes to native beside " + program + ", and stops the skew between them")
}

func playBob() {
	db := get(sql.Open("unskew", dsn))
	defer db.Close()
	bob := ofDB(db)
	bob.look("BEGIN")
	fmt.Println("looked")
	get(io.ReadAll(os.Stdin))
	fmt.Println(code(bob.leave("bob")))
}

package faults

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/proxy"
	"github.com/unskew/unskew/integration/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

// patience turns a hang into a failure. Nothing that works comes near it.
const patience = 15 * time.Second

const schema = `
	DROP SCHEMA public CASCADE;
	CREATE SCHEMA public;
	CREATE TABLE doctors (name text PRIMARY KEY, on_call bool NOT NULL);
	INSERT INTO doctors VALUES ('ann', true), ('bob', true);
	CREATE TABLE counters (id int PRIMARY KEY, n int NOT NULL);
	INSERT INTO counters VALUES (1, 0), (2, 0);
	CREATE TABLE payments (id int NOT NULL); -- no key, so that a repeat shows`

const (
	countOnCall   = "SELECT count(*) FROM doctors WHERE on_call"
	takeOff       = "UPDATE doctors SET on_call = false WHERE name = $1"
	readCounter   = "SELECT n FROM counters WHERE id = $1"
	increment     = "UPDATE counters SET n = n + 1 WHERE id = $1"
	pay           = "INSERT INTO payments VALUES ($1)"
	countPayments = "SELECT count(*) FROM payments WHERE id = $1"

	// proxied selects the backends of the handles under test.
	proxied = " FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'proxied'"
)

// fixture is a fresh schema behind a proxy. When its test ends, it checks that
// nothing has leaked. That takes in every goroutine, so tests are not parallel.
type fixture struct {
	*testing.T
	ctx     context.Context
	proxy   *proxy.Proxy
	adapter adapter
	direct  handle // goes round both the proxy and unskew
}

func newFixture(t *testing.T, dsn string, adapter adapter) *fixture {
	ctx, cancel := context.WithTimeout(context.Background(), 4*patience)
	t.Cleanup(cancel)
	f := &fixture{T: t, ctx: ctx, adapter: adapter}
	var err error
	f.direct, err = openUnprotected(dsn, 2)
	f.must(err)
	t.Cleanup(f.direct.close)
	f.exec(f.direct, schema)
	f.proxy, err = proxy.Start(pgtest.WithParams(dsn, "application_name", "proxied"), 0)
	f.must(err)
	t.Cleanup(f.proxy.Close)
	t.Cleanup(f.wantNoLeaks)
	return f
}

func forEachAdapter(t *testing.T, dsn string, test func(*fixture)) {
	for name, adapter := range adapters {
		t.Run(name, func(t *testing.T) { test(newFixture(t, dsn, adapter)) })
	}
}

// open returns a handle that makes no periodic check of the schema.
func (f *fixture) open(size int, options ...driver.Option) handle {
	f.Helper()
	quiet := []driver.Option{driver.WithSchemaCheckInterval(time.Hour), driver.WithLogger(slog.New(slog.DiscardHandler))}
	h, err := f.adapter(f.proxy.DSN(), size, append(quiet, options...)...)
	f.must(err)
	f.Cleanup(func() { _ = f.await(start(func() error { h.close(); return nil }), "the handle to close") })
	return h
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) exec(q querier, query string, args ...any) {
	f.Helper()
	if err := q.exec(f.ctx, query, args...); err != nil {
		f.Fatalf("%s: %v", query, err)
	}
}

func (f *fixture) number(q querier, query string, args ...any) int {
	f.Helper()
	n, err := q.number(f.ctx, query, args...)
	if err != nil {
		f.Fatalf("%s: %v", query, err)
	}
	return n
}

func (f *fixture) want(want int, q querier, query string, args ...any) {
	f.Helper()
	if got := f.number(q, query, args...); got != want {
		f.Fatalf("%s %v gave %d, want %d", query, args, got, want)
	}
}

func (f *fixture) begin(h handle) transaction {
	f.Helper()
	tx, err := h.begin(f.ctx)
	f.must(err)
	f.Cleanup(tx.rollback)
	return tx
}

func start(work func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- work() }()
	return done
}

func (f *fixture) await(done <-chan error, what string) error {
	f.Helper()
	select {
	case err := <-done:
		return err
	case <-time.After(patience):
		f.Fatalf("gave up waiting for %s", what)
		return nil
	}
}

// springs reports whether the trap sprang before the work was done, which must
// otherwise have succeeded.
func (f *fixture) springs(trap *proxy.Trap, done <-chan error) bool {
	f.Helper()
	f.Cleanup(trap.Resume)
	select {
	case <-trap.Sprung():
		return true
	case err := <-done:
		trap.Resume()
		f.must(err)
		return false
	}
}

func eventually(holds func() bool) bool {
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

func (f *fixture) awaitNumber(want int, query string) {
	f.Helper()
	if !eventually(func() bool { return f.number(f.direct, query) == want }) {
		f.Fatalf("%s never gave %d", query, want)
	}
}

// awaitIdle waits until every transaction of the handles has ended on the server.
func (f *fixture) awaitIdle() {
	f.Helper()
	f.awaitNumber(0, "SELECT count(*)"+proxied+" AND state <> 'idle'")
}

func (f *fixture) awaitLockWait() {
	f.Helper()
	f.awaitNumber(1, "SELECT count(*)"+proxied+" AND wait_event_type = 'Lock'")
}

// wantHealthy checks that h has nothing left over from a fault, and still protects.
func (f *fixture) wantHealthy(h handle) {
	f.Helper()
	f.awaitIdle()
	// This would wait for a transaction that the certifier still takes to be open.
	f.exec(h, "BEGIN READ ONLY DEFERRABLE; "+countOnCall+"; COMMIT")
	f.restoreDoctors(h)
	if err := f.skew(h, h); !isConflict(err) {
		f.Fatalf("write skew ended with %v", err)
	}
}

// restoreDoctors puts both on call. It conflicts with a doctor's leaving for as
// long as that commit is in doubt, so it also waits for the doubt to end.
func (f *fixture) restoreDoctors(h handle) {
	f.Helper()
	f.must(h.retry(f.ctx, func(q querier) error {
		f.number(q, countOnCall)
		return q.exec(f.ctx, "UPDATE doctors SET on_call = true")
	}))
}

// skew returns the outcome of the second commit of a write skew.
func (f *fixture) skew(one, other handle) error {
	f.Helper()
	a, b := f.begin(one), f.begin(other)
	f.leave(a, "ann")
	f.leave(b, "bob")
	f.must(a.commit(f.ctx))
	return b.commit(f.ctx)
}

// leave takes a doctor off call, having seen that both are on.
func (f *fixture) leave(q querier, name string) {
	f.Helper()
	f.want(2, q, countOnCall)
	f.exec(q, takeOff, name)
}

func isConflict(err error) bool {
	var pgErr *pgconn.PgError
	return errors.As(err, &pgErr) && pgErr.Code == "40001"
}

func (f *fixture) wantNoLeaks() {
	if f.Failed() {
		return
	}
	if !eventually(func() bool { return f.proxy.Connections() == 0 }) {
		f.Errorf("%d connections are still open", f.proxy.Connections())
	}
	f.awaitNumber(0, "SELECT count(*)"+proxied)
	f.awaitNumber(0, `SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'
		AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`)
	if !eventually(func() bool { return strayGoroutine() == "" }) {
		f.Errorf("a goroutine is still running:\n%s", strayGoroutine())
	}
}

// strayGoroutine returns the stack of one that unskew or pgx has started, or "".
func strayGoroutine() string {
	stacks := make([]byte, 1<<20)
	for stack := range strings.SplitSeq(string(stacks[:runtime.Stack(stacks, true)]), "\n\n") {
		_, creator, _ := strings.Cut(stack, "created by ")
		creator, _, _ = strings.Cut(creator, "\n")
		ours := strings.Contains(creator, "unskew/") && !strings.Contains(creator, "/integration/")
		// After a slow write, pgx keeps a reader on any idle connection, the direct ones too.
		idleReader := strings.Contains(creator, "bgreader") && !strings.Contains(stack, "unskew/")
		if ours || strings.Contains(creator, "jackc/") && !idleReader {
			return stack
		}
	}
	return ""
}

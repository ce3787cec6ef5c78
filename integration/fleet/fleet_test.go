package fleet

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/internal/workload"
	"github.com/unskew/unskew/integration/pgserver"
	"github.com/unskew/unskew/integration/pgtest"
)

// stuck is how long to wait for something that takes a second or so. It is below
// the timeouts that would end a deadlock.
const stuck = 45 * time.Second

// fleet is a database and the processes that use it.
type fleet struct {
	*testing.T
	dsn   string
	admin *pgx.Conn
}

func newFleet(t *testing.T) *fleet {
	t.Parallel()
	return fleetOn(t, pgtest.NewDatabase(t))
}

func fleetOn(t *testing.T, dsn string) *fleet {
	admin, err := pgx.Connect(t.Context(), dsn)
	must(t, err)
	t.Cleanup(func() { _ = admin.Close(context.Background()) })
	f := &fleet{t, dsn, admin}
	f.exec("ALTER DATABASE " + pgx.Identifier{admin.Config().Database}.Sanitize() + " SET deadlock_timeout = '50ms'")
	f.exec("CREATE TABLE rota (name text PRIMARY KEY, on_call bool NOT NULL); INSERT INTO rota VALUES ('ann', true), ('bob', true)")
	return f
}

const countOnCall = "SELECT count(*) FROM rota WHERE on_call"

func takeOff(name string) string {
	return "UPDATE rota SET on_call = false WHERE name = '" + name + "'"
}

func (f *fleet) exec(sql string) {
	f.Helper()
	must(f.T, workload.Pgx{Target: f.admin}.Exec(f.Context(), sql))
}

func (f *fleet) count(sql string, args ...any) int64 {
	f.Helper()
	n, err := workload.Pgx{Target: f.admin}.Int(f.Context(), sql, args...)
	must(f.T, err)
	return n
}

func (f *fleet) installGuards() {
	f.Helper()
	must(f.T, driver.InstallGuards(f.Context(), f.dsn))
}

// startPooler returns the DSN of a PgBouncer with size connections to the database.
func (f *fleet) startPooler(size int) string {
	f.Helper()
	pooler, err := pgserver.StartPooler(f.Context(), f.dsn, size)
	must(f.T, err)
	f.Cleanup(func() { must(f.T, pooler.Close()) })
	return pooler.DSN
}

func (f *fleet) await(what string, happened func() bool) {
	f.Helper()
	for deadline := time.Now().Add(stuck); !happened(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			f.Fatalf("gave up waiting for %s; the server is doing:\n%s", what, f.activity())
		}
	}
}

func (f *fleet) activity() (text string) {
	if err := f.admin.QueryRow(f.Context(), `SELECT string_agg(concat_ws(' | ', pid, application_name, state, wait_event, left(query, 100)), E'\n')
		FROM pg_stat_activity WHERE datname = current_database()`).Scan(&text); err != nil {
		return err.Error()
	}
	return text
}

// member is one process of a fleet.
type member struct {
	*remote.Process
	fleet *fleet
	name  string
}

// start starts a process, which connects when it is first asked to do something.
func (f *fleet) start(s settings) *member {
	f.Helper()
	process, err := remote.Start()
	must(f.T, err)
	return f.adopt(process, s)
}

func (f *fleet) adopt(process *remote.Process, s settings) *member {
	f.Helper()
	f.Cleanup(func() { must(f.T, process.Close()) })
	m := &member{process, f, fmt.Sprint("process-", process.PID())}
	if s.DSN != "" && s.WrapPool {
		// A wrapped pool keeps its owner's settings, and this is what pgx needs behind a pooler.
		s.DSN = pgtest.WithParams(s.DSN, "default_query_exec_mode", "cache_describe")
	}
	s.DSN = pgtest.WithParams(cmp.Or(s.DSN, f.dsn), "application_name", m.name)
	s.Mode, s.MaxConns = cmp.Or(s.Mode, driver.ModeAuto), cmp.Or(s.MaxConns, clientsPerProcess)
	call(m, doOpen, s)
	return m
}

func call[Args, Result any](m *member, f remote.Func[Args, Result], args Args) Result {
	m.fleet.Helper()
	ctx, cancel := context.WithTimeout(m.fleet.Context(), stuck)
	defer cancel()
	result, err := f.Call(ctx, m.Process, args)
	if err != nil {
		m.fleet.Fatalf("%v; the server is doing:\n%s", err, m.fleet.activity())
	}
	return result
}

// succeed is call for a function whose answer must not be an error.
func succeed[Args, Value any](m *member, f remote.Func[Args, answer[Value]], args Args) Value {
	m.fleet.Helper()
	a := call(m, f, args)
	if a.Error != "" {
		m.fleet.Fatalf("%s: %s", m.name, a.Error)
	}
	return a.Value
}

// leave closes the handle and ends the process.
func (m *member) leave() {
	m.fleet.Helper()
	call(m, doClose, none{})
	must(m.fleet.T, m.Close())
}

func (m *member) wantMode(want driver.Mode) {
	m.fleet.Helper()
	if got := succeed(m, getMode, none{}); got != want {
		m.fleet.Fatalf("%s is in %s, want %s", m.name, got, want)
	}
}

func (f *fleet) awaitMode(want driver.Mode, members ...*member) {
	f.Helper()
	for _, m := range members {
		f.await(fmt.Sprintf("%s to be in %s", m.name, want), func() bool { return call(m, getMode, none{}).Value == want })
	}
}

func (m *member) wantLogged(line string) {
	m.fleet.Helper()
	if log := call(m, getLog, none{}); !strings.Contains(log, line) {
		m.fleet.Errorf("%s has not logged %q:\n%s", m.name, line, log)
	}
}

// holdsPresenceLock matches the sessions that hold a member or a leader lock.
const holdsPresenceLock = `pid IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND classid BETWEEN 1970172672 AND 1970172687)
	AND datname = current_database()`

// cutControl has the server end the control connections of the processes whose
// names are like the pattern, once there is one.
func (f *fleet) cutControl(pattern string) {
	f.Helper()
	var pids []int32
	f.await("a control connection to cut", func() bool {
		must(f.T, f.admin.QueryRow(f.Context(), `SELECT array_agg(pid) FILTER (WHERE pg_terminate_backend(pid))
			FROM pg_stat_activity WHERE application_name LIKE $1 AND `+holdsPresenceLock, pattern).Scan(&pids))
		return len(pids) > 0
	})
	f.await("their locks to go", func() bool { return f.count("SELECT count(*) FROM pg_locks WHERE pid = ANY ($1)", pids) == 0 })
}

// cutOff leaves the process with the connections of its pool and no other, so
// that it can work but cannot learn who else does.
func (m *member) cutOff() {
	m.fleet.Helper()
	call(m, setCannotDial, true)
	m.fleet.cutControl(m.name)
}

// wantSkewStopped has both processes count the doctors on call, and each take one off.
func (f *fleet) wantSkewStopped(a, b *member) {
	f.Helper()
	succeed(a, doRead, countOnCall)
	succeed(b, doRead, countOnCall)
	succeed(a, doWrite, takeOff("ann"))
	if second := call(b, doWrite, takeOff("bob")); second.Code != "40001" || f.count(countOnCall) != 1 {
		f.Fatalf("%d are on call, and the second writer got %+v", f.count(countOnCall), second)
	}
	f.exec("UPDATE rota SET on_call = true")
}

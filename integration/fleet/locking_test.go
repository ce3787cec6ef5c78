package fleet

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/schedule"
	"github.com/unskew/unskew/integration/internal/workload"
	"github.com/unskew/unskew/integration/pgtest"
)

// keyLocks are the advisory locks of locking mode.
const keyLocks = `FROM pg_locks WHERE locktype = 'advisory' AND classid = 1970172768
	AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`

func (f *fleet) awaitNoKeyLocks() {
	f.Helper()
	f.await("the locks on keys to go", func() bool { return f.count("SELECT count(*) "+keyLocks) == 0 })
}

// party sends statements up to the first error, which ends its transaction. It ignores that of failing.
type party func(steps ...string) answer[none]

const (
	failing = "SELECT 1 / 0"
	// note makes a transaction a writer, so that it locks what it goes on to read.
	note           = "INSERT INTO notes VALUES (1)"
	repeatableRead = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"
	unlockAll      = "SELECT pg_advisory_unlock_all()"
)

func (m *member) send(steps ...string) answer[none] {
	m.fleet.Helper()
	return call(m, doSteps, steps)
}

// plainParty goes round unskew.
func (f *fleet) plainParty() party {
	conn, err := pgx.Connect(f.Context(), f.dsn)
	must(f.T, err)
	f.Cleanup(func() { _ = conn.Close(context.Background()) })
	return func(steps ...string) answer[none] {
		for _, sql := range steps {
			if _, err := conn.Exec(f.Context(), sql); err != nil && sql != failing {
				reply := schedule.ErrorReply(err)
				return answer[none]{Error: reply.Error, Code: reply.Code}
			}
		}
		return answer[none]{}
	}
}

func newLockingFleet(t *testing.T) *fleet {
	f := newFleet(t)
	f.exec("CREATE TABLE notes (n int)")
	return f
}

// eachRoute gives the test the settings of a process in locking mode, direct and behind a pooler.
func eachRoute(t *testing.T, test func(*fleet, settings)) {
	t.Parallel()
	t.Run("direct", func(t *testing.T) { test(newLockingFleet(t), settings{Mode: driver.ModeLocking}) })
	t.Run("pooled", func(t *testing.T) {
		f := newLockingFleet(t)
		test(f, settings{Mode: driver.ModeLocking, DSN: f.startPooler(5)})
	})
}

// skew has a send the opening, which counts the doctors on call. Then b counts them and takes one
// off, and a takes the other off. It returns how many are left.
func (f *fleet) skew(a, b party, opening ...string) int64 {
	f.Helper()
	f.exec("UPDATE rota SET on_call = true")
	if got := a(slices.Concat([]string{"BEGIN"}, opening)...); got.Error != "" {
		f.Fatalf("%.100q: %s", opening, got.Error)
	}
	for _, got := range []answer[none]{b("BEGIN", countOnCall, takeOff("bob"), "COMMIT"), a(takeOff("ann"), "COMMIT")} {
		if got.Error != "" && got.Code != "40001" {
			f.Errorf("%.100q: %s", opening, got.Error)
		}
	}
	return f.count(countOnCall)
}

// wantSkewStoppedAfter also shows that there is a skew to stop.
func (f *fleet) wantSkewStoppedAfter(a, b *member, opening ...string) {
	f.Helper()
	if left := f.skew(f.plainParty(), f.plainParty(), opening...); left != 0 {
		f.Errorf("%.100q leaves %d on call without unskew", opening, left)
	}
	if left := f.skew(a.send, b.send, opening...); left != 1 {
		f.Errorf("%.100q leaves %d on call", opening, left)
	}
	f.awaitNoKeyLocks()
}

// A replay lets the answer of a statement that names no shared table differ, but not for these reasons.
func TestAReaderThatTurnsWriterIsHeldToWhatItSawIndirectly(t *testing.T) {
	f := newLockingFleet(t)
	a, b := f.start(settings{Mode: driver.ModeLocking}), f.start(settings{Mode: driver.ModeLocking})
	f.wantSkewStoppedAfter(a, b, "SELECT set_config('my.count', ("+countOnCall+")::text, true) IS NULL", "SELECT current_setting('my.count')")

	skews := func(a, b party) bool {
		f.exec("UPDATE rota SET on_call = true")
		b("BEGIN", "DROP TYPE IF EXISTS form", "CREATE TYPE form AS (a int)", "COMMIT")
		return a("BEGIN", "SELECT to_json(json_populate_record(NULL::form, '{}'))::text").Error == "" &&
			b("BEGIN", countOnCall, "ALTER TYPE form ADD ATTRIBUTE b int", "COMMIT").Error == "" &&
			a(takeOff("ann"), "COMMIT").Error == ""
	}
	if with, without := skews(a.send, b.send), skews(f.plainParty(), f.plainParty()); with || !without {
		t.Errorf("a skew over a type commits with unskew: %t, and without: %t", with, without)
	}
}

// openings each count the doctors on call, and most then do something that frees locks.
var openings = [][]string{
	{countOnCall},
	{note, countOnCall},
	{note, countOnCall, unlockAll},
	{note, "SAVEPOINT s", countOnCall, "RELEASE s"},
	{note, "SAVEPOINT s", countOnCall, "ROLLBACK TO s"},
	{note, "SAVEPOINT s", countOnCall, failing, "ROLLBACK TO s"},
	{note, "SAVEPOINT s", countOnCall, unlockAll, "ROLLBACK TO s"},
	{note, "SAVEPOINT s", countOnCall, "ROLLBACK TO s", unlockAll},
	{repeatableRead, note, countOnCall},
	{repeatableRead, note, countOnCall, unlockAll},
	{repeatableRead, note, "SAVEPOINT s", countOnCall, "ROLLBACK TO s", unlockAll},
}

func TestLockingStopsASkewWhateverFreesItsLocks(t *testing.T) {
	eachRoute(t, func(f *fleet, s settings) {
		a := f.start(s)
		s.WrapPool = true
		b := f.start(s)
		for _, opening := range openings {
			if f.wantSkewStoppedAfter(a, b, opening...); *full {
				f.wantSkewStoppedAfter(b, a, opening...)
			}
		}
	})
}

// Behind a pooler, a lock that outlived its transaction would pass to some other client.
func TestLockingLeavesNoLockBehind(t *testing.T) {
	eachRoute(t, func(f *fleet, s settings) {
		f.exec("CREATE TABLE late (n int UNIQUE INITIALLY DEFERRED)")
		for adapter, wrapPool := range []bool{false, true} {
			s.WrapPool = wrapPool
			m := f.start(s)
			// A writer on a fixed snapshot must know of this lock ahead, where it cannot be replayed.
			m.send("BEGIN", repeatableRead, note, "SAVEPOINT s", "INSERT INTO late VALUES (1)", "ROLLBACK")
			for i, opening := range openings {
				if !*full && i%2 != adapter {
					continue
				}
				for code, ending := range map[string][]string{
					"":      {takeOff("ann"), "COMMIT"},
					"22012": {"SELECT 2 / 0"},
					"23505": {"INSERT INTO late VALUES (1), (1)", "COMMIT"},
				} {
					f.exec("UPDATE rota SET on_call = true")
					steps := slices.Concat([]string{"BEGIN"}, opening, ending)
					if got := m.send(steps...); got.Code != code {
						f.Errorf("%q: got %+v, want SQLSTATE %q", steps, got, code)
					}
					if left := f.count("SELECT count(*) " + keyLocks); left > 0 {
						f.Fatalf("%q has left %d locks", steps, left)
					}
				}
			}
		}
	})
}

func TestLockingTakesFewLocksForManyRows(t *testing.T) {
	f := newLockingFleet(t)
	const rows, few = 100_000, 128
	f.exec("CREATE TABLE bulk (id int PRIMARY KEY, n int)")
	a, b := f.start(settings{Mode: driver.ModeLocking}), f.start(settings{Mode: driver.ModeLocking})
	ids := make([]string, rows)
	for i := range ids {
		ids[i] = fmt.Sprint(i + 1)
	}
	array := "'{" + strings.Join(ids, ",") + "}'::int[]"
	readAll := "SELECT sum(n) FROM bulk WHERE id = ANY (" + array + ")"
	statements := []string{"INSERT INTO bulk SELECT unnest(" + array + "), 0", readAll}
	if *full {
		statements = append(statements, "UPDATE bulk SET n = 1 WHERE id = ANY ("+array+")")
	}
	for _, sql := range statements {
		before := call(a, getLocksAskedFor, none{})
		succeed(a, doSteps, []string{"BEGIN", note, countOnCall, sql})
		held := f.count("SELECT count(*) " + keyLocks)
		succeed(a, doSteps, []string{"COMMIT"})
		// The locks on writes last only for the commit, too briefly to be seen on the server.
		if asked := call(a, getLocksAskedFor, none{}) - before; held == 0 || held > few || asked > few {
			t.Errorf("%.40s: it held %d locks, and asked for %d in all", sql, held, asked)
		}
	}

	// The coarser lock must cover each of the rows that it stands for.
	skew := func(a, b party) answer[none] {
		f.exec("UPDATE rota SET on_call = true")
		for _, got := range []answer[none]{a("BEGIN", note, readAll), b("BEGIN", countOnCall, "UPDATE bulk SET n = n + 1 WHERE id = 100000", "COMMIT")} {
			if got.Error != "" {
				t.Fatal(got.Error)
			}
		}
		return a(takeOff("ann"), "COMMIT")
	}
	if plain, got := skew(f.plainParty(), f.plainParty()), skew(a.send, b.send); plain.Error != "" || got.Code != "40001" {
		t.Errorf("a skew over one of the rows ended in %+v, and without unskew in %+v", got, plain)
	}
}

// awaitTakingOff has m try until it has taken the doctor off, as a caller with a loop of its own does.
func (m *member) awaitTakingOff(name string) {
	m.fleet.Helper()
	m.fleet.await(m.name+" to commit", func() bool {
		got := m.send("BEGIN", countOnCall, takeOff(name), "COMMIT")
		if got.Error != "" && got.Code != "40001" {
			m.fleet.Fatal(got.Error)
		}
		return got.Error == ""
	})
}

// holdLocks leaves m in a transaction whose locks its session has too.
func (m *member) holdLocks() {
	m.fleet.Helper()
	succeed(m, doSteps, []string{"BEGIN", note, "SAVEPOINT s", countOnCall})
	if m.fleet.count("SELECT count(*) "+keyLocks) == 0 {
		m.fleet.Fatalf("%s holds no lock", m.name)
	}
}

func TestTheLocksOfAKilledProcessGo(t *testing.T) {
	eachRoute(t, func(f *fleet, s settings) {
		holder, other := f.start(s), f.start(s)
		holder.holdLocks()
		must(f.T, holder.Kill())
		other.awaitTakingOff("bob")
		f.awaitNoKeyLocks()
	})
}

func (f *fleet) wantPausedHolderOvertaken(holder, other *member) {
	f.Helper()
	other.wantMode(driver.ModeLocking)
	holder.holdLocks()
	must(f.T, holder.Pause())
	other.awaitTakingOff("bob")
	must(f.T, holder.Resume())
	if got := holder.send(takeOff("ann"), "COMMIT"); got.Error == "" || f.count(countOnCall) != 1 {
		f.Errorf("%d are on call, and the process that woke up got %+v", f.count(countOnCall), got)
	}
	holder.awaitTakingOff("bob")
	f.awaitNoKeyLocks()
}

func TestTheLocksOfAPausedProcessAreTakenFromIt(t *testing.T) {
	eachRoute(t, func(f *fleet, s settings) { f.wantPausedHolderOvertaken(f.start(s), f.start(s)) })
}

// newLogin returns the DSN of a role that may only read and write the tables that exist.
func (f *fleet) newLogin() string {
	f.Helper()
	role := "role_" + strings.ToLower(rand.Text())
	f.exec(fmt.Sprintf(`CREATE ROLE %[1]s LOGIN PASSWORD '%[1]s'; GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO %[1]s;
		REVOKE CREATE ON SCHEMA public FROM PUBLIC; REVOKE TEMPORARY ON DATABASE %s FROM PUBLIC`, role, pgx.Identifier{f.admin.Config().Database}.Sanitize()))
	f.Cleanup(func() {
		_, err := f.admin.Exec(context.Background(), "DROP OWNED BY "+role+"; DROP ROLE "+role)
		must(f.T, err)
	})
	return pgtest.WithParams(f.dsn, "user", role, "password", role)
}

func TestLockingNeedsOnlyTheRightToReadAndWrite(t *testing.T) {
	f := newLockingFleet(t)
	s := settings{Mode: driver.ModeLocking, DSN: f.newLogin()}
	a, b := f.start(s), f.start(s)
	if got := call(a, doAutocommitted, "CREATE TABLE more ()"); got.Code != "42501" {
		t.Fatalf("the role's DDL got %+v", got)
	}
	f.wantSkewStoppedAfter(a, b, note, "SAVEPOINT s", countOnCall, "ROLLBACK TO s")
	f.wantSkewStoppedAfter(a, b, repeatableRead, note, countOnCall)
	f.exec("UPDATE rota SET on_call = true")
	f.wantPausedHolderOvertaken(a, b)
}

func TestLockingKeepsInvariantsWhileIndexesComeAndGo(t *testing.T) {
	t.Parallel()
	forEachMix(t, "locking", func(t *testing.T, mix []workload.Workload) {
		l := newLoad(t, mix)
		for i := range 3 {
			l.join(settings{Mode: driver.ModeLocking, WrapPool: i == 1})
		}
		l.awaitCommits(l.running...)
		for _, how := range []string{"INDEX ", "INDEX CONCURRENTLY "} {
			for _, w := range mix {
				l.exec(strings.Replace(indexes[w.Name], "INDEX ", how+w.Name+"_index ", 1))
			}
			l.awaitCommits(l.running...)
			for _, w := range mix {
				l.exec("DROP " + how + w.Name + "_index")
			}
			l.awaitCommits(l.running...)
		}
		l.finish()
	})
}

// Neither process looks for changes by itself here, so only the protocol can tell it of one.
func TestLockingStopsASkewOverWhatAnotherProcessHasChanged(t *testing.T) {
	eachRoute(t, func(f *fleet, s settings) {
		s.DSN = pgtest.WithParams(cmp.Or(s.DSN, f.dsn), "unskew_schema_check_interval", "1h")
		f.exec("CREATE FUNCTION on_call(bigint) RETURNS bigint LANGUAGE sql AS 'SELECT 2::bigint'; CREATE INDEX by_duty ON rota (on_call)")
		a, b := f.start(s), f.start(s)
		const callIt = "SELECT on_call(1)"
		succeed(a, doSteps, []string{"BEGIN", note, callIt, countOnCall, "COMMIT"})

		// The second process never knows the index, and so does not lock its keys.
		f.exec("DROP INDEX by_duty")
		f.wantSkewStoppedAfter(a, b, note, countOnCall)

		succeed(a, doSteps, []string{"BEGIN", note, callIt, "COMMIT"})
		succeed(b, doSteps, []string{"BEGIN", "CREATE FUNCTION on_call(int) RETURNS bigint LANGUAGE sql AS '" + countOnCall + "'", "COMMIT"})
		// Other text than before has the server look the name up again.
		f.wantSkewStoppedAfter(a, b, note, "SELECT on_call(2)")
	})
}

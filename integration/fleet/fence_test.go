package fleet

import (
	"testing"
	"time"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/workload"
	"github.com/unskew/unskew/integration/pgtest"
)

// breakFence makes the fence pass and lock nothing, in this scratch database. The
// product has no such switch. The function is renamed first, since the server
// finds a built-in one by its OID.
func (f *fleet) breakFence() {
	f.exec(`ALTER FUNCTION pg_catalog.pg_try_advisory_xact_lock_shared(int, int) RENAME TO real_lock;
		CREATE FUNCTION pg_catalog.pg_try_advisory_xact_lock_shared(int, int) RETURNS bool
		LANGUAGE sql AS 'SELECT $1 >= 1970172704'`) // a fence is got, and a token is busy
}

// withAndWithoutFence wants an anomaly exactly when the fence is broken.
func withAndWithoutFence(t *testing.T, anomalous func(t *testing.T, fenced bool) bool) {
	t.Parallel()
	for name, fenced := range map[string]bool{"fenced": true, "unfenced": false} {
		t.Run(name, func(t *testing.T) {
			if found := anomalous(t, fenced); found == fenced {
				t.Errorf("found an anomaly: %t", found)
			}
		})
	}
}

func TestTheFenceKeepsANewcomerFromAPausedTransaction(t *testing.T) {
	withAndWithoutFence(t, func(t *testing.T, fenced bool) bool {
		f := newFleet(t)
		chance := time.Second
		if !fenced {
			f.breakFence()
			chance = stuck
		}
		// A failed check of the schema would stop the commit too, and hide the fence's part.
		old := f.start(settings{DSN: pgtest.WithParams(f.dsn, "unskew_schema_check_interval", "1h")})
		newcomer := f.start(settings{})
		succeed(old, doRead, countOnCall)
		old.cutOff()
		must(t, old.Pause())

		done := make(chan struct{})
		go func() {
			defer close(done)
			const takeBobOff = "WITH off AS (UPDATE rota SET on_call = false WHERE name = 'bob' AND (" + countOnCall + ") = 2) SELECT 1"
			if a, err := doAutocommitted.Call(t.Context(), newcomer.Process, takeBobOff); err != nil || a.Error != "" {
				t.Errorf("the newcomer got %+v, %v", a, err)
			}
		}()
		defer func() { <-done }()
		select {
		case <-done:
		case <-time.After(chance):
		}
		must(t, old.Resume())
		call(old, doWrite, takeOff("ann"))
		<-done
		return f.count(countOnCall) != 1
	})
}

func TestTheFenceStopsAProcessThatWronglyBelievesItIsAlone(t *testing.T) {
	withAndWithoutFence(t, func(t *testing.T, fenced bool) bool {
		f := newFleet(t)
		if !fenced {
			f.breakFence()
		}
		old, newcomer := f.start(settings{}), f.start(settings{})
		succeed(old, doAutocommitted, countOnCall)
		old.cutOff()
		succeed(newcomer, doRead, countOnCall)
		newcomer.wantMode(driver.ModeProcess)
		if read := call(old, doRead, countOnCall); read.Error == "" {
			call(old, doWrite, takeOff("ann"))
		} else if read.Code != "08006" {
			t.Errorf("got %+v, want a connection failure", read)
		}
		succeed(newcomer, doWrite, takeOff("bob"))
		anomalous := f.count(countOnCall) != 1

		call(old, setCannotDial, false)
		f.awaitMode(driver.ModeNative, old, newcomer)
		return anomalous
	})
}

// Each process is cut off while it is alone, and then the next one joins.
func TestTheFenceKeepsInvariantsAmongFourProcessesThatLoseTouch(t *testing.T) {
	withAndWithoutFence(t, func(t *testing.T, fenced bool) bool {
		l := newLoad(t, []workload.Workload{workload.OnCall})
		l.tolerated = []string{"the test refuses new connections"}
		if !fenced {
			l.breakFence()
		}
		for range 4 {
			m := l.join(settings{})
			l.awaitCommits(m)
			m.wantMode(driver.ModeProcess)
			m.cutOff()
		}
		if !fenced {
			l.await("a broken invariant", func() bool { return l.countBroken() > 0 })
			return true
		}
		for _, m := range l.running {
			call(m, setCannotDial, false)
		}
		l.awaitCommits(l.running...)
		l.finish()
		return l.countBroken() > 0
	})
}

const keptFences = "SELECT count(*) FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE classid = 1970172705 AND state = 'idle' AND datname = current_database()"

// keepFence leaves the process with an idle session that holds the fence, and pauses it.
func (f *fleet) keepFence(m *member) {
	f.await("a session that keeps its fence", func() bool {
		must(f.T, m.Resume())
		for range 20 {
			succeed(m, doAutocommitted, countOnCall)
		}
		must(f.T, m.Pause())
		return f.count(keptFences) > 0
	})
}

func TestABusySessionGivesItsFenceUpWhenItIdles(t *testing.T) {
	f := newFleet(t)
	m := f.start(settings{})
	f.keepFence(m)
	must(t, m.Resume())
	f.await("the fence to go", func() bool { return f.count(keptFences) == 0 })
	if timeout := succeed(m, doAutocommitted, "SELECT setting::int FROM pg_settings WHERE name = 'idle_session_timeout'"); timeout != 0 {
		t.Errorf("idle_session_timeout is left at %d", timeout)
	}
}

func TestAPausedProcessLosesTheFenceThatItKept(t *testing.T) {
	f := newFleet(t)
	old, newcomer := f.start(settings{}), f.start(settings{})
	f.keepFence(old)
	succeed(newcomer, doAutocommitted, countOnCall)
	must(t, old.Resume())
	f.awaitMode(driver.ModeNative, old, newcomer)
	f.wantSkewStopped(old, newcomer)
}

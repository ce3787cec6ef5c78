package fleet

import (
	"slices"
	"testing"
	"time"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/workload"
)

// setups are the ways to run several processes.
type setup struct {
	name   string
	mode   driver.Mode
	guards bool
	// together is the mode in force with company.
	together driver.Mode
}

// sampled returns the named setups, or with -full all of them.
func sampled(all []setup, names ...string) []setup {
	return slices.DeleteFunc(slices.Clone(all), func(s setup) bool { return !*full && !slices.Contains(names, s.name) })
}

var setups = []setup{
	{"cluster", driver.ModeCluster, false, driver.ModeCluster},
	{"native", driver.ModeNative, false, driver.ModeNative},
	{"locking", driver.ModeLocking, false, driver.ModeLocking},
	{"auto with guards", driver.ModeAuto, true, driver.ModeCluster},
	{"auto without guards", driver.ModeAuto, false, driver.ModeNative},
}

// indexes each cover what a workload reads by.
var indexes = map[string]string{
	"oncall": "CREATE INDEX ON doctors (shift, on_call)",
	"ledger": "CREATE INDEX ON holds (account, amount)",
	"hot":    "CREATE UNIQUE INDEX ON checking (customer, balance)",
}

func TestInvariantsHoldThroughTurmoil(t *testing.T) {
	t.Parallel()
	for _, setup := range sampled(setups, "locking", "auto with guards") {
		forEachMix(t, setup.name, func(t *testing.T, mix []workload.Workload) {
			l := newLoad(t, mix)
			if setup.guards {
				l.installGuards()
			}
			join := func() *member { return l.join(settings{Mode: setup.mode, WrapPool: len(l.running)%2 == 1}) }
			growToFour := func() {
				for len(l.running) < 4 {
					join()
				}
				l.awaitCommits(l.running...)
				l.awaitMode(setup.together, l.running...)
			}
			awaitAlone := func(m *member) {
				if setup.mode == driver.ModeAuto {
					l.awaitMode(driver.ModeProcess, m)
				}
				l.awaitCommits(m)
			}

			first := join()
			awaitAlone(first)
			growToFour()

			l.cutControl("%")
			l.awaitCommits(l.running...)

			for _, w := range mix {
				l.exec(indexes[w.Name])
			}
			l.awaitCommits(l.running...)

			// The others may wait for its row locks, so it is resumed whatever they do.
			l.pauseUntilForgotten(first)
			l.kill(l.running[1])
			must(t, first.Resume())
			growToFour()

			last := l.running[3]
			l.kill(first)
			l.leave(l.running[0])
			l.leave(l.running[0])
			awaitAlone(last)

			// It wakes up to company that it has not heard of.
			must(t, last.Pause())
			l.cutControl(last.name)
			join()
			time.Sleep(time.Second)
			must(t, last.Resume())
			growToFour()
			l.finish()
		})
	}
}

// pauseUntilForgotten pauses m until the server has ended its control connection.
func (f *fleet) pauseUntilForgotten(m *member) {
	f.Helper()
	must(f.T, m.Pause())
	if f.count("SELECT count(*) FROM pg_settings WHERE name = 'idle_session_timeout'") == 0 {
		f.cutControl(m.name) // before PostgreSQL 14
	}
	f.await("the server to give up on "+m.name, func() bool {
		return f.count("SELECT count(*) FROM pg_stat_activity WHERE application_name = $1 AND "+holdsPresenceLock, m.name) == 0
	})
}

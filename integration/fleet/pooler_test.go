package fleet

import (
	"strings"
	"testing"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/workload"
)

func TestInvariantsHoldBehindAPooler(t *testing.T) {
	t.Parallel()
	for _, setup := range sampled(setups, "locking", "auto with guards") {
		forEachMix(t, setup.name, func(t *testing.T, mix []workload.Workload) {
			l := newLoad(t, mix)
			if setup.guards {
				l.installGuards()
			}
			pooled := settings{DSN: l.startPooler(20), Mode: setup.mode}
			leader := l.join(pooled)
			l.awaitCommits(leader)
			leader.wantMode(setup.together)

			l.join(pooled)
			pooled.WrapPool = true
			l.join(pooled)
			l.join(settings{Mode: setup.mode})
			l.awaitCommits(l.running...)
			l.awaitMode(setup.together, l.running...)

			l.kill(leader)
			l.awaitCommits(l.running...)
			l.cutControl("%")
			l.awaitCommits(l.running...)
			l.finish()
		})
	}
}

// The leader takes one of the connections. Transactions compete for the rest with
// the control connections, which some of them are waiting for.
func TestASmallServerPoolIsEnough(t *testing.T) {
	t.Parallel()
	for _, mode := range []driver.Mode{driver.ModeCluster, driver.ModeNative, driver.ModeLocking} {
		if mode == driver.ModeNative && !*full {
			continue // it asks the least of the control connection
		}
		t.Run(string(mode), func(t *testing.T) {
			l := newLoad(t, workloads)
			dsn := l.startPooler(2)
			l.join(settings{DSN: dsn, Mode: mode})
			l.join(settings{DSN: dsn, Mode: mode, WrapPool: true})
			l.awaitCommits(l.running...)
			l.exec(indexes["oncall"])
			l.cutControl("%")
			l.awaitCommits(l.running...)
			l.finish()
		})
	}
}

func TestADirectProcessMakesRoomForAPooledOne(t *testing.T) {
	f := newFleet(t)
	direct, pooled := f.start(settings{}), f.start(settings{DSN: f.startPooler(5)})
	direct.wantMode(driver.ModeProcess)
	pooled.wantMode(driver.ModeNative)
	f.wantSkewStopped(direct, pooled)
	f.installGuards()
	f.awaitMode(driver.ModeCluster, direct, pooled)
	f.wantSkewStopped(pooled, direct)
	pooled.leave()
	f.awaitMode(driver.ModeProcess, direct)
}

func TestAPausedLeaderIsReplaced(t *testing.T) {
	f := newFleet(t)
	pooled := settings{DSN: f.startPooler(5)}
	leader, other := f.start(pooled), f.start(pooled)
	leader.wantMode(driver.ModeNative)
	other.wantMode(driver.ModeNative)
	// Its open transaction holds back neither this nor VACUUM.
	f.exec("CREATE INDEX CONCURRENTLY ON rota (on_call)")
	f.await("a leader with no snapshot", func() bool {
		return f.count("SELECT count(*) FROM pg_stat_activity WHERE backend_xmin IS NULL AND backend_xid IS NULL AND "+holdsPresenceLock) == 1
	})
	f.pauseUntilForgotten(leader)
	succeed(other, doAutocommitted, countOnCall)
	must(t, leader.Resume())
	f.wantSkewStopped(leader, other)
}

func TestProcessModeIsRefusedBehindAPooler(t *testing.T) {
	f := newFleet(t)
	dsn := f.startPooler(5)
	for _, wrapPool := range []bool{false, true} {
		m := f.start(settings{DSN: dsn, Mode: driver.ModeProcess, WrapPool: wrapPool})
		if got := call(m, doAutocommitted, countOnCall); got.Code != "55000" || !strings.Contains(got.Error, "go through a pooler") {
			t.Errorf("got %+v", got)
		}
	}
}

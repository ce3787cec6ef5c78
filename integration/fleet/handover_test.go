package fleet

import (
	"strings"
	"testing"
	"time"

	"github.com/unskew/unskew/driver"
)

func TestAutoHandsOverInBothDirections(t *testing.T) {
	t.Parallel()
	for _, together := range []driver.Mode{driver.ModeCluster, driver.ModeNative} {
		t.Run(string(together), func(t *testing.T) {
			f := newFleet(t)
			if together == driver.ModeCluster {
				f.installGuards()
			}
			first, second := f.start(settings{}), f.start(settings{WrapPool: true})
			first.wantMode(driver.ModeProcess)
			second.wantMode(together)
			first.wantMode(together)
			first.wantLogged("from=process to=" + string(together))
			second.wantLogged("to=" + string(together))
			f.wantSkewStopped(first, second)

			must(t, first.Kill())
			f.awaitMode(driver.ModeProcess, second)
			second.wantLogged("from=" + string(together) + " to=process")
			if together == driver.ModeNative && f.count("SELECT count(*) FROM pg_namespace WHERE nspname = 'unskew'") > 0 {
				t.Error("auto has installed the guards")
			}
		})
	}
}

func TestATransactionThatOutstaysAHandover(t *testing.T) {
	f := newFleet(t)
	for _, overtaken := range []bool{false, true} {
		old, newcomer := f.start(settings{}), f.start(settings{})
		succeed(old, doRead, countOnCall)
		start := time.Now()
		succeed(newcomer, doRead, countOnCall)
		t.Logf("the newcomer had its first answer after %v", time.Since(start))
		if overtaken {
			succeed(newcomer, doWrite, takeOff("bob"))
			if late := call(old, doWrite, takeOff("ann")); late.Code != "40001" {
				t.Errorf("its reads have changed, and it got %+v", late)
			}
		} else {
			succeed(newcomer, doWrite, "SELECT")
			succeed(old, doWrite, takeOff("ann")) // by a replay in the new mode
		}
		if n := f.count(countOnCall); n != 1 {
			t.Errorf("%d are on call", n)
		}
		old.leave()
		newcomer.leave()
		f.exec("UPDATE rota SET on_call = true")
	}
}

func TestAnIdleProcessThatIsPausedGivesWay(t *testing.T) {
	f := newFleet(t)
	old, newcomer := f.start(settings{}), f.start(settings{})
	succeed(old, doAutocommitted, countOnCall)
	f.pauseUntilForgotten(old)
	newcomer.wantMode(driver.ModeProcess)
	must(t, old.Resume())
	f.awaitMode(driver.ModeNative, old, newcomer)
	f.wantSkewStopped(old, newcomer)
}

func TestAModeThatCannotJoinIsRefusedByName(t *testing.T) {
	t.Parallel()
	for _, pair := range [][2]driver.Mode{
		{driver.ModeProcess, driver.ModeProcess},
		{driver.ModeProcess, driver.ModeAuto},
		{driver.ModeProcess, driver.ModeCluster},
		{driver.ModeAuto, driver.ModeProcess},
		{driver.ModeCluster, driver.ModeNative},
		{driver.ModeNative, driver.ModeCluster},
		{driver.ModeNative, driver.ModeLocking},
	} {
		running, joining := string(pair[0]), string(pair[1])
		t.Run(joining+" beside "+running, func(t *testing.T) {
			f := newFleet(t)
			first, second := f.start(settings{Mode: pair[0]}), f.start(settings{Mode: pair[1]})
			before := succeed(first, getMode, none{})
			got := call(second, doAutocommitted, countOnCall)
			if got.Code != "55000" || !strings.Contains(got.Error, "this process is set to "+joining) ||
				!strings.Contains(got.Error, "runs in "+string(before)+", set to "+running) {
				t.Errorf("got %+v", got)
			}
			f.awaitMode(before, first)
			first.leave()
			succeed(second, doAutocommitted, countOnCall)
		})
	}
}

func TestAutoFollowsAnExplicitMode(t *testing.T) {
	f := newFleet(t)
	auto := f.start(settings{})
	auto.wantMode(driver.ModeProcess)
	// By the second, the guards are installed.
	for _, mode := range []driver.Mode{driver.ModeCluster, driver.ModeNative, driver.ModeLocking} {
		explicit := f.start(settings{Mode: mode})
		explicit.wantMode(mode)
		f.awaitMode(mode, auto)
		f.wantSkewStopped(auto, explicit)
		explicit.leave()
	}
}

func TestAFleetInAutoFollowsLockingUnderLoad(t *testing.T) {
	l := newLoad(t, workloads)
	a, b := l.join(settings{}), l.join(settings{WrapPool: true})
	l.awaitMode(driver.ModeNative, a, b)
	explicit := l.join(settings{Mode: driver.ModeLocking})
	l.awaitMode(driver.ModeLocking, l.running...)
	l.awaitCommits(l.running...)
	l.leave(explicit)
	l.awaitMode(driver.ModeNative, a, b)
	l.awaitCommits(a, b)
	l.finish()
}

func TestAPoolOfOneConnectionIsEnough(t *testing.T) {
	t.Parallel()
	for _, setup := range setups {
		t.Run(setup.name, func(t *testing.T) {
			f := newFleet(t)
			if setup.guards {
				f.installGuards()
			}
			a, b := f.start(settings{Mode: setup.mode, MaxConns: 1}), f.start(settings{Mode: setup.mode, MaxConns: 1, WrapPool: true})
			succeed(a, doAutocommitted, countOnCall)
			f.awaitMode(setup.together, b, a)
			f.wantSkewStopped(a, b)
			f.wantSkewStopped(b, a)
		})
	}
}

func TestGuardsComeAndGoUnderARunningFleet(t *testing.T) {
	l := newLoad(t, workloads)
	for i := range 3 {
		l.join(settings{WrapPool: i == 1})
	}
	settle := func(mode driver.Mode) {
		l.awaitMode(mode, l.running...)
		l.awaitCommits(l.running...)
	}
	settle(driver.ModeNative)
	for range 2 {
		l.installGuards()
		settle(driver.ModeCluster)
		must(t, driver.UninstallGuards(t.Context(), l.dsn))
		settle(driver.ModeNative)
	}
	l.running[0].wantLogged("from=native to=cluster")
	l.running[0].wantLogged("from=cluster to=native")
	l.finish()
}

package fleet

import (
	"hash/crc32"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/cases"
	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/internal/schedule"
	"github.com/unskew/unskew/integration/pgtest"
)

const (
	// stageCount is above the number of cores because cases spend time blocked.
	stageCount = 4
	// turnPatience is well above what a statement takes on a busy machine.
	turnPatience = 200 * time.Millisecond
)

// That each case goes wrong without unskew is shown by the test of process mode.
func TestClusterModeInEveryInterleaving(t *testing.T) {
	checkCases(t, driver.ModeCluster, 32, func(c schedule.Case) bool { return !c.MustCommit || c.IndexedKey })
}

func TestLockingModeInEveryInterleaving(t *testing.T) {
	checkCases(t, driver.ModeLocking, 32, func(c schedule.Case) bool { return !c.MustCommit || c.IndexedKey })
}

func TestNativeModeInEveryInterleaving(t *testing.T) {
	checkCases(t, driver.ModeNative, 48, func(c schedule.Case) bool { return !c.MustCommit && !c.BeyondNative })
}

// checkCases runs each transaction of the wanted cases in a process of its own.
// Without -full it takes those that must commit, shortened, and one in oneIn of the rest.
// Cluster and locking mode each get the essential interleavings of a quarter of the others.
func checkCases(t *testing.T, mode driver.Mode, oneIn uint32, wanted func(schedule.Case) bool) {
	t.Parallel()
	inSample := func(c schedule.Case) bool {
		return *full || c.MustCommit || crc32.ChecksumIEEE([]byte(c.Name))%oneIn == 0
	}
	leftOut := func(c schedule.Case) bool {
		essential := mode != driver.ModeNative && len(c.Essential) > 0 && crc32.ChecksumIEEE([]byte(c.Name+string(mode)))%4 == 0
		return !wanted(c) || !inSample(c) && !essential
	}
	var processes remote.Pool
	t.Cleanup(func() { must(t, processes.Close()) })
	stages := make(chan *schedule.Stage, stageCount)
	for range stageCount {
		stage, err := schedule.NewStage(t.Context(), pgtest.NewDatabase(t))
		must(t, err)
		t.Cleanup(func() { _ = stage.Close() })
		stages <- stage
	}
	var running sync.WaitGroup
	for _, c := range slices.DeleteFunc(cases.All(), leftOut) {
		if !inSample(c) || c.MustCommit && !*full {
			c = c.Shortened()
		}
		stage := <-stages
		if !stage.Accepts(c) {
			stages <- stage
			continue
		}
		running.Go(func() {
			defer func() { stages <- stage }()
			t.Run(c.Name, func(t *testing.T) {
				must(t, stage.Load(t.Context(), c))
				dsn := pgtest.WithParams(stage.DSN(), "unskew_mode", string(mode))
				report, err := stage.Check(t.Context(), processes.DialSQL("unskew", dsn), turnPatience)
				must(t, err)
				t.Logf("%d interleavings, %d stalled", report.Runs, report.Stalled)
				if n := len(report.Anomalies); n > 0 {
					t.Errorf("ANOMALY in %d of %d interleavings: %v", n, report.Runs, report.Anomalies[0])
				}
				if n := len(report.Refusals); n > 0 {
					t.Errorf("needless error in %d of %d interleavings: %v", n, report.Runs, report.Refusals[0])
				}
			})
		})
	}
	running.Wait()
}

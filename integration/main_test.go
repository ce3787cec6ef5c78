package integration

import (
	"os"
	"sync"
	"testing"
	"time"

	"github.com/unskew/unskew/integration/internal/schedule"
	"github.com/unskew/unskew/integration/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

// stageCount is above the number of cores because cases spend time blocked.
const stageCount = 4

// forEachCase runs a subtest for each case, on a stage that has it loaded.
func forEachCase(t *testing.T, all []schedule.Case, test func(*testing.T, *schedule.Stage, schedule.Case)) {
	stages := make(chan *schedule.Stage, stageCount)
	for range stageCount {
		stage, err := schedule.NewStage(t.Context(), pgtest.NewDatabase(t))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = stage.Close() })
		stages <- stage
	}
	var running sync.WaitGroup
	for _, c := range all {
		stage := <-stages
		if !stage.Accepts(c) {
			stages <- stage
			continue
		}
		running.Go(func() {
			defer func() { stages <- stage }()
			t.Run(c.Name, func(t *testing.T) {
				if err := stage.Load(t.Context(), c); err != nil {
					t.Fatal(err)
				}
				test(t, stage, c)
			})
		})
	}
	running.Wait()
}

// checkCase fails the test unless every interleaving goes right on dial's clients.
func checkCase(t *testing.T, stage *schedule.Stage, label string, dial schedule.Dialer, patience time.Duration) {
	t.Helper()
	report, err := stage.Check(t.Context(), dial, patience)
	if err != nil {
		t.Errorf("%s: %v", label, err)
		return
	}
	t.Logf("%s: %d interleavings, %d stalled", label, report.Runs, report.Stalled)
	if n := len(report.Anomalies); n > 0 {
		t.Errorf("%s: ANOMALY in %d of %d interleavings: %v", label, n, report.Runs, report.Anomalies[0])
	}
	if n := len(report.Refusals); n > 0 {
		t.Errorf("%s: needless error in %d of %d interleavings: %v", label, n, report.Runs, report.Refusals[0])
	}
}

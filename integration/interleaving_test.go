package integration

import (
	"flag"
	"hash/crc32"
	"testing"
	"time"

	_ "github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/cases"
	"github.com/unskew/unskew/integration/internal/schedule"
	"github.com/unskew/unskew/integration/pgtest"
)

var full = flag.Bool("full", false, "run every interleaving of every case, with each of the settings")

// patience is well below the waits that unskew makes inside the client, and well
// above what a statement takes on a busy machine.
const patience = 100 * time.Millisecond

// lot sorts the cases into twelve samples.
func lot(c schedule.Case) uint32 { return crc32.ChecksumIEEE([]byte(c.Name)) % 12 }

func inSample(c schedule.Case) bool { return *full || c.Name == "anomaly/doctors" || lot(c) == 0 }

// picked tells that -run has chosen some cases.
func picked() bool { return flag.Lookup("test.run").Value.String() != "" }

// allCases shortens those outside the sample, unless -run picks some. It leaves out a third of those
// that have an essential interleaving, and two thirds of the others.
func allCases() (all []schedule.Case) {
	for _, c := range cases.All() {
		switch {
		case picked() || inSample(c):
			all = append(all, c)
		case lot(c) < 4 || len(c.Essential) > 0 && lot(c) < 8:
			all = append(all, c.Shortened())
		}
	}
	return all
}

func TestProcessModeInEveryInterleaving(t *testing.T) {
	forEachCase(t, allCases(), func(t *testing.T, stage *schedule.Stage, c schedule.Case) {
		if stage.HasAnomaly() {
			if _, err := stage.ShowAnomaly(t.Context()); err != nil {
				t.Fatal(err)
			}
		}
		// Neither may be what makes a case safe, or hide a footprint that is too wide.
		bare := pgtest.WithParams(stage.DSN(), "unskew_queue", "off", "unskew_replay", "off", "unskew_mode", "process")
		checkCase(t, stage, "queue and replay off", schedule.DialSQL("unskew", bare), patience)
		if *full || picked() || lot(c) == 1 {
			checkCase(t, stage, "fixed snapshot", schedule.DialSQL("unskew", pgtest.WithParams(bare, "unskew_snapshot", "fixed")), patience)
		}
		if *full || picked() || lot(c) == 2 {
			checkCase(t, stage, "after a lock", schedule.LockingFirst(schedule.DialSQL("unskew", bare)), patience)
		}
		if inSample(c) {
			checkCase(t, stage, "defaults", schedule.DialSQL("unskew", stage.DSN()), patience)
		}
	})
}

package main

import (
	"fmt"
	"io"
	"time"

	"github.com/unskew/unskew/integration/torture/internal/appends"
	"github.com/unskew/unskew/integration/torture/internal/schedules"
)

func pace(count int, took time.Duration) string {
	return fmt.Sprintf("in %.1f s (%.0f a second)", took.Seconds(), float64(count)/took.Seconds())
}

func reportHistories(out io.Writer, t appends.Totals, took time.Duration) {
	fmt.Fprintf(out, "histories: %d transactions %s, %d committed, %d unknown, %d faults, %d mode changes, %d anomalies\n",
		t.Transactions, pace(t.Transactions, took), t.Committed, t.Unknown, t.Faults, t.ModeChanges, len(t.Anomalies))
	if len(t.Anomalies) > 0 {
		fmt.Fprintf(out, "anomaly in a history: %v", t.Anomalies[0])
	}
}

func reportSchedules(out io.Writer, mode string, t schedules.Totals, took time.Duration) {
	fmt.Fprintf(out, "schedules: %d on %d schemas %s, %d transactions, %d committed, %d unknown, %d with a wait, %d faults, %d anomalies\n",
		t.Schedules, t.Schemas, pace(t.Schedules, took), t.Transactions, t.Committed, t.Unknown, t.Waited, t.Faults, len(t.Anomalies))
	if t.Sampled > 0 {
		fmt.Fprintf(out, "  a sample of %d without unskew: %d anomalies at REPEATABLE READ, %d at SERIALIZABLE\n",
			t.Sampled, t.AnomalousAtRepeatable, t.AnomalousAtSerializable)
		fmt.Fprintf(out, "  %d of the sample commit whole and serializably at REPEATABLE READ; needless aborts in those: %d in %s, %d at SERIALIZABLE\n",
			t.Harmless, t.Needless, mode, t.NeedlessAtSerializable)
	}
	if len(t.Anomalies) > 0 {
		fmt.Fprintf(out, "anomaly in a schedule: %s", t.Anomalies[0])
	}
}

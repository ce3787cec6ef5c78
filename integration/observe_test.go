package integration

import (
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/cases"
	"github.com/unskew/unskew/integration/internal/schedule"
	"github.com/unskew/unskew/integration/pgtest"
)

func TestObserveModeReportsAnomaliesAndNothingElse(t *testing.T) {
	slog.SetLogLoggerLevel(slog.LevelError)
	defer slog.SetLogLoggerLevel(slog.LevelInfo)
	chosen := slices.DeleteFunc(cases.All(), func(c schedule.Case) bool {
		wanted := c.Name == "anomaly/doctors" || c.Name == "anomaly/batch report" || c.MustCommit && strings.HasPrefix(c.Name, "disjoint/")
		return !wanted
	})
	for i, c := range chosen {
		if c.MustCommit && !*full {
			chosen[i] = c.Shortened()
		}
	}
	forEachCase(t, chosen, func(t *testing.T, stage *schedule.Stage, c schedule.Case) {
		dsn := pgtest.WithParams(stage.DSN(), "unskew_mode", "observe")
		// The handles of a process share one audit, while any of them is open.
		auditor := open(t, "unskew", dsn)
		if err := auditor.PingContext(t.Context()); err != nil {
			t.Fatal(err)
		}
		report, err := stage.Check(t.Context(), schedule.DialSQL("unskew", dsn), patience)
		if err != nil {
			t.Fatal(err)
		}
		audit, err := driver.AuditOf(auditor)
		if err != nil || len(report.Refusals) > 0 {
			t.Fatal(err, report.Refusals)
		}
		if (len(report.Anomalies) == 0) != c.MustCommit || (len(audit.Findings) == 0) != c.MustCommit {
			t.Errorf("%d interleavings went wrong, and the audit is:\n%s", len(report.Anomalies), audit)
		}
	})
}

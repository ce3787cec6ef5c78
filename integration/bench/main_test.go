package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/pgtest"
)

func TestMain(m *testing.M) {
	remote.ServeIfChild()
	os.Exit(m.Run())
}

func TestAShortRunReportsEveryContenderAndDrawsTheChart(t *testing.T) {
	pgtest.NeedServer(t)
	s := settings{
		workloads: "oncall", contenders: "serializable,cluster", clients: 4, procs: 2, rounds: 1,
		duration: time.Second, rtt: time.Millisecond, chart: filepath.Join(t.TempDir(), "chart.svg"),
	}
	var out strings.Builder
	if err := run(t.Context(), s, &out); err != nil {
		t.Fatal(err)
	}
	for _, row := range []string{"| oncall | serializable, ", "| oncall | cluster | "} {
		if !strings.Contains(out.String(), row) {
			t.Errorf("no row starts with %q:\n%s", row, &out)
		}
	}
	svg, err := os.ReadFile(s.chart)
	if err == nil {
		err = xml.Unmarshal(svg, new(struct{}))
	}
	if err != nil || !strings.Contains(string(svg), "unskew cluster") {
		t.Errorf("the chart is wrong: %v\n%s", err, svg)
	}
}

func TestAnUnknownNameListsTheKnownOnes(t *testing.T) {
	for want, s := range map[string]settings{"oncall": {workloads: "oncal"}, "native": {contenders: "nativ"}} {
		s.clients, s.procs, s.rounds, s.duration = 1, 1, 1, time.Second
		if err := run(t.Context(), s, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a list with %s", err, want)
		}
	}
}

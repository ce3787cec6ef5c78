package main

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/unskew/unskew/integration/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

func TestAShortRunReportsEveryRow(t *testing.T) {
	pgtest.NeedServer(t)
	var out strings.Builder
	if err := run(t.Context(), settings{tables: "20", mode: "process", duration: 100 * time.Millisecond}, &out); err != nil {
		t.Fatal(err)
	}
	t.Log("\n", &out)
	for _, r := range allRows {
		if !strings.Contains(out.String(), "| "+r.title+" | ") {
			t.Errorf("no row for %s", r.name)
		}
	}
}

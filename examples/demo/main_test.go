package main

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/unskew/unskew/integration/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

func TestUnskewStopsEveryAnomalyThatPgxShows(t *testing.T) {
	var out strings.Builder
	err := compare(t.Context(), &out, pgtest.NewDatabase(t), "unskew", pgtest.NewDatabase(t))
	if err != nil || !strings.Contains(out.String(), "3 on pgx, 0 on unskew") {
		t.Errorf("error %v, output:\n%s", err, &out)
	}
}

func TestDemoFailsOnADriverThatLetsAnomaliesThrough(t *testing.T) {
	var out strings.Builder
	err := compare(t.Context(), &out, pgtest.NewDatabase(t), "pgx", pgtest.NewDatabase(t))
	if !errors.Is(err, errAnomaly) {
		t.Fatalf("error %v, output:\n%s", err, &out)
	}
	for _, s := range scenarios {
		if !strings.Contains(err.Error(), s.name) {
			t.Errorf("%q does not name %s", err, s.name)
		}
	}
}

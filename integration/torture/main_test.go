package main

import (
	"errors"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/pgserver"
	"github.com/unskew/unskew/integration/pgtest"
)

func TestMain(m *testing.M) {
	remote.ServeIfChild()
	os.Exit(m.Run())
}

func openServer(t *testing.T) *pgserver.Server {
	t.Helper()
	pgtest.NeedServer(t)
	server, err := pgserver.Open(t.Context())
	if err != nil {
		t.Fatalf("this test needs PostgreSQL: %v", err)
	}
	t.Cleanup(func() {
		if err := server.Close(); err != nil {
			t.Error(err)
		}
	})
	return server
}

func torture(t *testing.T, server *pgserver.Server, args string) (string, error) {
	t.Helper()
	s, err := parse(strings.Fields("-seed 1 -workers 1 -clients 4 -sample 0 " + args))
	if err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	err = run(t.Context(), server, s, &out)
	return out.String(), err
}

func TestOnlyObserveLetsAnomaliesThrough(t *testing.T) {
	server := openServer(t)
	someCommitted := regexp.MustCompile(`, [1-9]\d* committed`)
	for _, mode := range []string{"process -faults -sample 10", "locking -faults", "cluster", "native", "auto -faults", "serializable"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			for _, part := range []string{"histories -transactions 400", "schedules -schedules 60"} {
				if out, err := torture(t, server, "-mode "+mode+" -part "+part); err != nil || !someCommitted.MatchString(out) {
					t.Errorf("%v\n%s", err, out)
				}
			}
		})
	}
	t.Run("observe", func(t *testing.T) {
		t.Parallel()
		out, err := torture(t, server, "-mode observe -transactions 100000 -schedules 2000")
		if !errors.Is(err, errAnomaly) || !strings.Contains(out, "anomaly in a history: G2") || !strings.Contains(out, "anomaly in a schedule") {
			t.Errorf("got %v, want an anomaly from each part:\n%s", err, out)
		}
	})
}

func TestBadFlagsAreExplained(t *testing.T) {
	for args, want := range map[string]string{
		"-mode proces":           "the modes are",
		"-part history":          "the parts are",
		"-mode process -procs 2": "one process",
		"-snapshot still":        "moving or fixed",
		"-contended 101":         "a percentage",
		"-workers 0":             "must be positive",
		"-for -1s":               "cannot be negative",
		"cluster":                "not a flag",
	} {
		if _, err := parse(strings.Fields(args)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}

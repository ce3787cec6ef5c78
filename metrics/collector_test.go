package metrics_test

import (
	"database/sql"
	"errors"
	"maps"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/metrics"
	"github.com/unskew/unskew/retry"
)

func TestCountersMatchAWorkloadWhoseConflictsAreKnown(t *testing.T) {
	t.Parallel()
	// The queue would change which transactions overlap, and a moving snapshot spares "slow" its conflict.
	options := []driver.Option{driver.WithQueue(false), driver.WithFixedSnapshot(true)}
	t.Run("sql.DB", func(t *testing.T) {
		t.Parallel()
		checkKnownWorkload(sqlClient(t, openDB(t, pgtest.NewDatabase(t), options...)))
	})
	t.Run("Pool", func(t *testing.T) {
		t.Parallel()
		checkKnownWorkload(poolClient(t, pgtest.NewDatabase(t), options...))
	})
}

func checkKnownWorkload(c client) {
	t := c.T
	for range 3 { // the replay of each counts other doctors
		if err := c.skew("loser", 1); !retry.IsRetryable(err) {
			t.Fatalf("the write skew ended in %v", err)
		}
	}
	must(t, c.skew("retried", 2))
	for range 2 { // the replay of each goes unnoticed
		must(t, c.tx(c.named("slow"), 1, func(exec execFunc) error {
			must(t, exec(countOnCall))
			must(t, c.exec(c.named("quick"), increment, 1))
			return exec(increment, 1)
		}))
	}
	regret := errors.New("regret")
	if err := c.tx(c.named("undone"), 1, func(exec execFunc) error { return errors.Join(exec(increment, 2), regret) }); !errors.Is(err, regret) {
		t.Fatal(err)
	}
	if err := c.exec(c.named("broken"), "UPDATE counters SET n = n / 0"); err == nil {
		t.Fatal("it divided by zero")
	}
	must(t, c.exec(c.Context(), "SELECT dynamic($1)", "SELECT 1"))

	want := map[string]float64{
		"commits_total{reset}": 4, "commits_total{winner}": 4, "commits_total{retried}": 1,
		"commits_total{slow}": 2, "commits_total{quick}": 2, "commits_total{SELECT dynamic($1)}": 1,

		"aborts_total{dangerous_structure,loser}":   3,
		"aborts_total{dangerous_structure,retried}": 1,
		"aborts_total{concurrent_write,slow}":       2,
		"aborts_total{rollback,undone}":             1,
		"aborts_total{error,broken}":                1,

		"dangerous_structures_total{doctors}":                      4,
		"replays_total{diverged}":                                  3,
		"replays_total{committed}":                                 2,
		"retries_total{retried}":                                   1,
		"widened_statements_total{dynamic SQL,SELECT dynamic($1)}": 1,
		"mode{process}":                                            1,
	}
	for series, n := range maps.Clone(want) {
		if labels, ok := strings.CutPrefix(series, "commits_total"); ok {
			want["transaction_duration_seconds"+labels] = n
		}
	}
	got := c.scrape()
	for _, series := range []string{"plan_cache_hits_total{}", "plan_cache_misses_total{}", "upgraded_reads_total{}"} {
		if got[series] == 0 {
			t.Errorf("%s is 0", series)
		}
		delete(got, series)
	}
	wantSeries(t, got, want)
	for series, n := range got {
		if _, expected := want[series]; !expected {
			t.Errorf("%s is %v, want 0", series, n)
		}
	}
}

func wantSeries(t *testing.T, got, want map[string]float64) {
	t.Helper()
	for series, n := range want {
		if got[series] != n {
			t.Errorf("%s is %v, want %v", series, got[series], n)
		}
	}
}

func TestCertifierMemoryIsHeldWhileAnOlderTransactionIsOpen(t *testing.T) {
	t.Parallel()
	c := sqlClient(t, openDB(t, pgtest.NewDatabase(t)))
	must(t, c.tx(t.Context(), 1, func(exec execFunc) error {
		must(t, exec(countOnCall))
		must(t, c.exec(t.Context(), increment, 1))
		got := c.scrape()
		wantSeries(t, got, map[string]float64{"certifier_open_transactions{}": 1, "certifier_footprints{}": 1})
		if got["certifier_memory_bytes{}"] == 0 {
			t.Error("the footprint takes no memory")
		}
		return nil
	}))
}

func TestAChangeToClusterModeShowsWithItsGuards(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t)
	c := sqlClient(t, openDB(t, dsn, driver.WithQueue(false)))
	must(t, c.exec(t.Context(), increment, 1))
	_, err := driver.ModeOf(t.Context(), openDB(t, dsn, driver.WithMode(driver.ModeCluster)))
	must(t, err)
	if err := c.skew("loser", 1); !retry.IsRetryable(err) {
		t.Fatalf("the write skew ended in %v", err)
	}
	got := c.scrape()
	wantSeries(t, got, map[string]float64{
		"mode{process}": 0, "mode{cluster}": 1, "mode_changes_total{cluster}": 1, "commits_total{winner}": 1,
	})
	if got["guard_writes_total{}"] == 0 || got["aborts_total{changed_read,loser}"]+got["aborts_total{guard_collision,loser}"] != 1 {
		t.Errorf("the guards do not show in %v", got)
	}
}

func TestLockingModeCountsItsLocksAndItsWaits(t *testing.T) {
	t.Parallel()
	c := sqlClient(t, openDB(t, pgtest.NewDatabase(t), driver.WithMode(driver.ModeLocking)))
	must(t, c.exec(t.Context(), countOnCall))
	wantSeries(t, c.scrape(), map[string]float64{"mode{locking}": 1, "locks_total{}": 0})
	must(t, c.exec(t.Context(), increment, 1))
	if got := c.scrape(); got["locks_total{}"] == 0 || got["lock_waits_total{}"] != 0 {
		t.Errorf("a writer that was alone left %v", got)
	}

	// Each reads what the other writes, and holds its locks while it sleeps.
	const slow = "UPDATE doctors SET on_call = (" + countOnCall + ") < 2 WHERE name = $1 RETURNING pg_sleep(0.02)"
	for round := 0; c.scrape()["lock_waits_total{}"] == 0; round++ {
		if round == 200 {
			t.Fatalf("no wait shows in %v", c.scrape())
		}
		other := make(chan error, 1)
		go func() { other <- c.exec(t.Context(), slow, "ann") }()
		must(t, errors.Join(c.exec(t.Context(), slow, "bob"), <-other))
	}
	if got := c.scrape(); got["lock_waits_total{}"] >= got["locks_total{}"] {
		t.Errorf("every lock was waited for in %v", got)
	}
}

func TestACommitWithoutAnAnswerIsNeitherACommitNorAnAbort(t *testing.T) {
	t.Parallel()
	// With a moving snapshot the trigger would run before COMMIT.
	c := sqlClient(t, openDB(t, pgtest.NewDatabase(t), driver.WithFixedSnapshot(true)))
	must(t, c.exec(driver.Bypass(t.Context()), `
		CREATE FUNCTION hang_up() RETURNS trigger LANGUAGE plpgsql AS
			'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()); RETURN NULL; END';
		CREATE CONSTRAINT TRIGGER hang_up AFTER UPDATE ON counters INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION hang_up()`))
	if err := c.tx(c.named("cut off"), 1, func(exec execFunc) error { return exec(increment, 1) }); err == nil {
		t.Fatal("the commit was answered")
	}
	wantSeries(t, c.scrape(), map[string]float64{"unknown_commits_total{}": 1, "commits_total{cut off}": 0, "aborts_total{error,cut off}": 0})
}

func TestAForeignHandleIsRefusedAtRegistration(t *testing.T) {
	plain, err := sql.Open("pgx", "")
	must(t, err)
	defer plain.Close()
	for name, collector := range map[string]prometheus.Collector{
		"another driver": metrics.NewCollector(plain),
		"nil DB":         metrics.NewCollector((*sql.DB)(nil)),
		"nil Pool":       metrics.NewCollector((*driver.Pool)(nil)),
		"zero Pool":      metrics.NewCollector(new(driver.Pool)),
	} {
		if err := prometheus.NewRegistry().Register(collector); err == nil || !strings.Contains(err.Error(), "unskew: ") {
			t.Errorf("%s: registering gave %v", name, err)
		}
	}
}

func TestEveryMetricIsInTheManualAndOnTheDashboard(t *testing.T) {
	descriptions := make(chan *prometheus.Desc, 100)
	metrics.NewCollector(openDB(t, "")).Describe(descriptions)
	close(descriptions)
	var names []string
	for desc := range descriptions {
		names = append(names, regexp.MustCompile(`unskew_\w+`).FindString(desc.String()))
	}
	for _, path := range []string{"../docs/observability.md", "dashboard.json"} {
		text, err := os.ReadFile(path)
		must(t, err)
		for _, name := range names {
			if name == "" || !strings.Contains(string(text), name) {
				t.Errorf("%s lacks %q", path, name)
			}
		}
	}
}

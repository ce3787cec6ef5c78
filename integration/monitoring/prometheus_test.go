package monitoring

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/metrics"
)

func promtool(t *testing.T, input io.Reader, args ...string) {
	t.Helper()
	command := exec.CommandContext(t.Context(), program(t, "prometheus", "promtool"), args...)
	command.Stdin = input
	if output, err := command.CombinedOutput(); err != nil {
		t.Errorf("promtool %s: %v\n%s", strings.Join(args, " "), err, output)
	}
}

func TestAlertsFireWhenTheyShould(t *testing.T) {
	t.Parallel()
	promtool(t, nil, "test", "rules", "testdata/alerts_test.yml")
}

func TestEveryPanelHasDataFromARunningWorkload(t *testing.T) {
	t.Parallel()
	registry := prometheus.NewPedanticRegistry()
	target := httptest.NewServer(promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	t.Cleanup(target.Close)
	api := startPrometheus(t, target.Listener.Addr().String())

	dsn := newDatabase(t)
	queued, unqueued := open(t, dsn), open(t, dsn, driver.WithQueue(false))
	prometheus.WrapRegistererWith(prometheus.Labels{"handle": "queued"}, registry).MustRegister(metrics.NewCollector(queued))
	prometheus.WrapRegistererWith(prometheus.Labels{"handle": "unqueued"}, registry).MustRegister(metrics.NewCollector(unqueued))

	pending := panelQueries(t)
	for deadline := time.Now().Add(time.Minute); len(pending) > 0; time.Sleep(250 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("these queries have no data: %q", pending)
		}
		skew(t, unqueued)
		crowd(t, queued)
		if hasData(t, api, "up == 1") {
			maps.DeleteFunc(pending, func(_, query string) bool { return hasData(t, api, query) })
		}
	}
	if hasData(t, api, "unskew_forged") {
		t.Error("a transaction's name became a metric")
	}

	response, err := http.Get(target.URL)
	must(t, err)
	defer response.Body.Close()
	promtool(t, response.Body, "check", "metrics")
}

// panelQueries returns the dashboard's queries by panel, as Grafana would send them.
func panelQueries(t *testing.T) map[string]string {
	encoded, err := os.ReadFile("../../metrics/dashboard.json")
	must(t, err)
	var dashboard struct {
		Panels []struct {
			Type, Title string
			Targets     []struct{ RefID, Expr string }
		}
	}
	must(t, json.Unmarshal(encoded, &dashboard))
	variables := strings.NewReplacer("$job", ".*", "$instance", ".*", "$__rate_interval", "1m")
	queries := map[string]string{}
	for _, panel := range dashboard.Panels {
		if panel.Type != "row" && len(panel.Targets) == 0 {
			t.Errorf("panel %q has no query", panel.Title)
		}
		for _, target := range panel.Targets {
			queries[panel.Title+" "+target.RefID] = variables.Replace(target.Expr)
		}
	}
	if len(queries) == 0 {
		t.Fatal("the dashboard has no queries")
	}
	return queries
}

// startPrometheus returns the URL of a Prometheus that will soon scrape target.
func startPrometheus(t *testing.T, target string) string {
	path, dir := program(t, "prometheus", "prometheus"), t.TempDir()
	rules, err := filepath.Abs("../../metrics/alerts.yml")
	must(t, err)
	config := filepath.Join(dir, "prometheus.yml")
	must(t, os.WriteFile(config, fmt.Appendf(nil, `
global: {scrape_interval: 1s}
rule_files: [%q]
scrape_configs:
  - job_name: workload
    static_configs: [{targets: [%q]}]
`, rules, target), 0o600))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, listener.Close())
	addr := listener.Addr().String()

	var log strings.Builder
	command := exec.CommandContext(t.Context(), path, "--config.file="+config, "--log.level=warn",
		"--storage.tsdb.path="+filepath.Join(dir, "data"), "--web.listen-address="+addr)
	command.Stderr = &log
	must(t, command.Start())
	t.Cleanup(func() {
		if err := command.Wait(); t.Failed() { // the end of the test's context has killed it
			t.Logf("prometheus: %v\n%s", err, &log)
		}
	})
	return "http://" + addr
}

// hasData reports whether query gives a number. It is false while Prometheus starts.
func hasData(t *testing.T, api, query string) bool {
	response, err := http.Get(api + "/api/v1/query?query=" + url.QueryEscape(query))
	if err != nil {
		return false
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusServiceUnavailable {
		return false
	}
	var answer struct {
		Error string
		Data  struct{ Result []struct{ Value [2]any } }
	}
	if must(t, json.NewDecoder(response.Body).Decode(&answer)); answer.Error != "" {
		t.Fatalf("%s: %s", query, answer.Error)
	}
	for _, result := range answer.Data.Result {
		if result.Value[1] != "NaN" {
			return true
		}
	}
	return false
}

package metrics_test

import (
	"database/sql"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/metrics"
)

func request(h http.Handler, method, target string) *httptest.ResponseRecorder {
	response := httptest.NewRecorder()
	h.ServeHTTP(response, httptest.NewRequest(method, target, nil))
	return response
}

func TestThePageAnswersOnlyReadsAndAlwaysWithItsPolicy(t *testing.T) {
	page := metrics.NewHandler(openDB(t, ""))
	for _, c := range []struct {
		handler        http.Handler
		method, target string
		status         int
		text           string
	}{
		{page, http.MethodGet, "/", http.StatusOK, "<title>unskew</title>"},
		{page, http.MethodGet, "/any/prefix?view=data", http.StatusOK, `"hottest":[]`},
		{page, http.MethodHead, "/", http.StatusOK, ""},
		{page, http.MethodPost, "/", http.StatusMethodNotAllowed, "read-only"},
		{page, http.MethodDelete, "/?view=data", http.StatusMethodNotAllowed, "read-only"},
		{page, http.MethodGet, "/?view=nonsense", http.StatusNotFound, "the views are"},
		{page, http.MethodGet, "/?view=audit", http.StatusNotFound, "unskew_mode=observe"},
		{metrics.NewHandler((*sql.DB)(nil)), http.MethodGet, "/", http.StatusInternalServerError, "unskew driver"},
		{metrics.NewHandler((*pgxpool.Pool)(nil)), http.MethodGet, "/", http.StatusInternalServerError, "ProtectPool"},
		{metrics.NewHandler((*driver.Pool)(nil)), http.MethodGet, "/?view=audit", http.StatusInternalServerError, "WrapPool"},
	} {
		response := request(c.handler, c.method, c.target)
		if response.Code != c.status || !strings.Contains(response.Body.String(), c.text) {
			t.Errorf("%s %s: status %d and %.200q", c.method, c.target, response.Code, response.Body)
		}
		if policy := response.Header().Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
			t.Errorf("%s %s: the policy is %q", c.method, c.target, policy)
		}
	}
}

func TestAnObservingHandleServesItsAudit(t *testing.T) {
	t.Parallel()
	db := openDB(t, pgtest.NewDatabase(t), driver.WithMode(driver.ModeObserve))
	must(t, sqlClient(t, db).skew("<b>loser</b>", 1))
	page := metrics.NewHandler(db)

	var audit driver.Audit
	must(t, json.Unmarshal(request(page, http.MethodGet, "/?view=audit.json").Body.Bytes(), &audit))
	if len(audit.Findings) != 1 || audit.Findings[0].Conflict.Transaction != "<b>loser</b>" {
		t.Errorf("the audit is %+v", audit)
	}
	text := request(page, http.MethodGet, "/?view=audit")
	if text.Body.String() != audit.String() || !strings.HasPrefix(text.Header().Get("Content-Type"), "text/plain") {
		t.Errorf("the text is %q, with %v", text.Body, text.Header())
	}
}

func TestAProtectedPoolIsAHandle(t *testing.T) {
	t.Parallel()
	config, err := pgxpool.ParseConfig(pgtest.NewDatabase(t))
	must(t, err)
	must(t, driver.ProtectPool(config, driver.WithMode(driver.ModeObserve)))
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	must(t, err)
	defer pool.Close()
	c := client{T: t, collector: metrics.NewCollector(pool)}
	_, err = pool.Exec(c.named("setup"), "CREATE TABLE t ()")
	must(t, err)
	if got := c.scrape(); got["commits_total{setup}"] != 1 {
		t.Errorf("the metrics are %v", got)
	}
	if response := request(metrics.NewHandler(pool), http.MethodGet, "/?view=audit"); response.Code != http.StatusOK {
		t.Errorf("the audit has status %d and %q", response.Code, response.Body)
	}
}

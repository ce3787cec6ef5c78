package release

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/metrics"
	"github.com/unskew/unskew/retry"
)

// The lists in this file are those of commit 1ca7d46. They may grow, but a program
// breaks if an entry changes or goes.

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

func TestDSNParameters(t *testing.T) {
	switches := []string{"on", "off", "true", "false", "1", "0", "ON"}
	sizes := []string{"4194304", "4096kB", "64MB", "1GB", "8mb"}
	for name, values := range map[string][]string{
		"unskew_mode":                  {"auto", "process", "cluster", "native", "observe"},
		"unskew_for_update_only":       switches,
		"unskew_queue":                 switches,
		"unskew_call_sites":            switches,
		"unskew_explain_values":        switches,
		"unskew_replay":                switches,
		"unskew_run_twice":             switches,
		"unskew_replay_limit":          sizes,
		"unskew_memory_limit":          sizes,
		"unskew_schema_check_interval": {"1s", "250ms"},
	} {
		for _, form := range []string{"dbname=shop ", "postgres:///shop?"} {
			for _, value := range values {
				db, err := sql.Open("unskew", form+name+"="+value)
				must(t, err)
				must(t, db.Close())
			}
			// A parameter that was merely passed on to the server would take this too.
			if _, err := sql.Open("unskew", form+name+"=nonsense"); err == nil {
				t.Errorf("%s takes any value", name)
			}
		}
	}
}

// open returns a handle on a new database, in which two doctors are on call.
func open(t *testing.T, params ...string) *sql.DB {
	t.Helper()
	dsn := pgtest.NewDatabase(t)
	conn, err := pgx.Connect(t.Context(), dsn)
	must(t, err)
	_, err = conn.Exec(t.Context(), `CREATE TABLE doctors (name text PRIMARY KEY, on_call bool);
		INSERT INTO doctors VALUES ('ann', true), ('bob', true);
		CREATE PROCEDURE commits() LANGUAGE plpgsql AS 'BEGIN DELETE FROM doctors; COMMIT; END';
		CREATE FUNCTION dynamic(q text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE q; END'`)
	must(t, errors.Join(err, conn.Close(t.Context())))
	db, err := sql.Open("unskew", pgtest.WithParams(dsn, append(params, "unskew_queue", "off")...))
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// run sends the statements in one transaction, and commits it.
func run(db *sql.DB, statements ...string) error {
	tx, err := db.Begin()
	if err != nil {
		return err
	}
	return finish(tx, statements...)
}

func finish(tx *sql.Tx, statements ...string) error {
	defer tx.Rollback()
	for _, statement := range statements {
		if _, err := tx.Exec(statement); err != nil {
			return err
		}
	}
	return tx.Commit()
}

// skew returns the error of the second to commit in a write skew.
func skew(t *testing.T, db *sql.DB) error {
	const count = "SELECT count(*) FROM doctors WHERE on_call"
	loser, err := db.Begin()
	must(t, err)
	must(t, loser.QueryRow(count).Scan(new(int)))
	must(t, run(db, count, "UPDATE doctors SET on_call = false WHERE name = 'ann'"))
	return finish(loser, "UPDATE doctors SET on_call = false WHERE name = 'bob'")
}

func TestErrorCodes(t *testing.T) {
	for _, c := range []struct {
		cause, code string
		provoke     func(*testing.T) error
	}{
		{"a conflict", "40001", func(t *testing.T) error { return skew(t, open(t)) }},
		{"a conflict in native mode", "40001", func(t *testing.T) error { return skew(t, open(t, "unskew_mode", "native")) }},
		{"two-phase commit", "0A000", func(t *testing.T) error { return run(open(t), "PREPARE TRANSACTION 'x'") }},
		{"an imported snapshot", "0A000", func(t *testing.T) error {
			return run(open(t), "SET TRANSACTION SNAPSHOT '00000003-0000001B-1'")
		}},
		{"a procedure that commits", "2D000", func(t *testing.T) error {
			_, err := open(t).Exec("CALL commits()")
			return err
		}},
		{"a statement after an error", "25P02", func(t *testing.T) error {
			tx, err := open(t).Begin()
			must(t, err)
			_, _ = tx.Exec("SELECT 1/0")
			return finish(tx, "SELECT 1")
		}},
		{"cluster mode with no right to install the guards", "55000", func(t *testing.T) error {
			return run(open(t, "unskew_mode", "cluster", "role", "pg_monitor"), "DELETE FROM doctors")
		}},
		{"no control connection", "08006", runOnOneConnection},
	} {
		t.Run(c.cause, func(t *testing.T) {
			t.Parallel()
			var got *pgconn.PgError
			if err := c.provoke(t); !errors.As(err, &got) || got.Code != c.code {
				t.Errorf("got %v, want SQLSTATE %s", err, c.code)
			}
		})
	}
	for code, want := range map[string]bool{"40001": true, "40P01": true, "55000": false, "0A000": false, "2D000": false, "08006": false} {
		if retry.IsRetryable(&pgconn.PgError{Code: code}) != want {
			t.Errorf("IsRetryable of %s is not %t", code, want)
		}
	}
}

func runOnOneConnection(t *testing.T) error {
	config, err := pgx.ParseConfig(pgtest.NewDatabase(t))
	must(t, err)
	var connected atomic.Bool
	dial := config.DialFunc
	config.AfterConnect = func(context.Context, *pgconn.PgConn) error { connected.Store(true); return nil }
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		if connected.Load() {
			return nil, errors.New("no more connections")
		}
		return dial(ctx, network, address)
	}
	connector, err := driver.NewConnectorFromConfig(config)
	must(t, err)
	db := sql.OpenDB(connector)
	defer db.Close()
	return run(db, "CREATE TABLE doctors ()")
}

func TestHTTPRoutes(t *testing.T) {
	const html, text, object = "text/html", "text/plain", "application/json"
	observing, protecting := metrics.NewHandler(open(t, "unskew_mode", "observe")), metrics.NewHandler(open(t))
	for _, c := range []struct {
		handler         http.Handler
		method, target  string
		status          int
		mediaType, keys string
	}{
		{protecting, http.MethodGet, "/", http.StatusOK, html, ""},
		{protecting, http.MethodGet, "/mounted/anywhere", http.StatusOK, html, ""},
		{protecting, http.MethodHead, "/", http.StatusOK, html, ""},
		{protecting, http.MethodPost, "/", http.StatusMethodNotAllowed, text, ""},
		{protecting, http.MethodGet, "/?view=data", http.StatusOK, object,
			"mode samples rescued unknown_commits cache_hits cache_misses certifier_bytes structures hottest widest transactions"},
		{protecting, http.MethodGet, "/?view=nonsense", http.StatusNotFound, text, ""},
		{protecting, http.MethodGet, "/?view=audit", http.StatusNotFound, text, ""},
		{observing, http.MethodGet, "/?view=audit", http.StatusOK, text, ""},
		{observing, http.MethodGet, "/?view=audit.json", http.StatusOK, object, "findings dropped"},
	} {
		response := httptest.NewRecorder()
		c.handler.ServeHTTP(response, httptest.NewRequest(c.method, c.target, nil))
		if got := response.Header().Get("Content-Type"); response.Code != c.status || !strings.HasPrefix(got, c.mediaType) {
			t.Errorf("%s %s: got %d %s, want %d %s", c.method, c.target, response.Code, got, c.status, c.mediaType)
		}
		for key := range strings.FieldsSeq(c.keys) {
			var fields map[string]json.RawMessage
			if err := json.Unmarshal(response.Body.Bytes(), &fields); err != nil || fields[key] == nil {
				t.Errorf("%s has no %q: %v", c.target, key, err)
			}
		}
	}
}

func TestMetricNames(t *testing.T) {
	// A metric with labels appears only once there is something to count.
	db := open(t)
	if err := skew(t, db); err == nil {
		t.Fatal("the write skew committed")
	}
	must(t, run(db, "SELECT dynamic('SELECT 1')"))
	registry := prometheus.NewPedanticRegistry()
	must(t, registry.Register(metrics.NewCollector(db)))
	families, err := registry.Gather()
	must(t, err)
	got := map[string]string{}
	for _, family := range families {
		var labels []string
		for _, label := range family.GetMetric()[0].GetLabel() {
			labels = append(labels, label.GetName())
		}
		got[family.GetName()] = fmt.Sprint(family.GetType(), labels)
	}
	for name, want := range map[string]string{
		"unskew_aborts_total":                        "COUNTER [cause transaction]",
		"unskew_certifier_footprints":                "GAUGE []",
		"unskew_certifier_memory_bytes":              "GAUGE []",
		"unskew_certifier_merged_transactions_total": "COUNTER []",
		"unskew_certifier_open_transactions":         "GAUGE []",
		"unskew_commits_total":                       "COUNTER [transaction]",
		"unskew_dangerous_structures_total":          "COUNTER [table]",
		"unskew_guard_writes_total":                  "COUNTER []",
		"unskew_mode":                                "GAUGE [mode]",
		"unskew_mode_changes_total":                  "COUNTER [mode]",
		"unskew_plan_cache_hits_total":               "COUNTER []",
		"unskew_plan_cache_misses_total":             "COUNTER []",
		"unskew_queue_wait_seconds":                  "HISTOGRAM []",
		"unskew_replays_total":                       "COUNTER [outcome]",
		"unskew_retries_total":                       "COUNTER [transaction]",
		"unskew_transaction_duration_seconds":        "HISTOGRAM [transaction]",
		"unskew_unknown_commits_total":               "COUNTER []",
		"unskew_upgraded_reads_total":                "COUNTER []",
		"unskew_widened_statements_total":            "COUNTER [reason statement]",
	} {
		if got[name] != want {
			t.Errorf("%s is %q, want %q", name, got[name], want)
		}
	}
}

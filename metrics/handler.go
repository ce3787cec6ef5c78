package metrics

import (
	"crypto/sha256"
	"database/sql"
	_ "embed"
	"encoding/base64"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/internal/telemetry"
)

var (
	//go:embed page/index.html
	pageMarkup string
	//go:embed page/style.css
	pageStyle string
	//go:embed page/script.js
	pageScript string
)

// NewHandler returns a live page about the handle. It is read-only, loads nothing
// from elsewhere and ignores the request's path, so it can be mounted anywhere.
// For a handle in [driver.ModeObserve] it also serves the audit, at ?view=audit as
// text and at ?view=audit.json.
//
// The page shows SQL and table names, and has no access control of its own. If the
// handle is nil or not unskew's, it answers with status 500 and says so.
func NewHandler[H Handle](handle H) http.Handler {
	h := new(handler)
	h.source, h.err = telemetry.SourceOf(handle)
	switch handle := any(handle).(type) {
	case *sql.DB:
		h.audit = func() (driver.Audit, error) { return driver.AuditOf(handle) }
	case *pgxpool.Pool:
		h.audit = func() (driver.Audit, error) { return driver.AuditOfPool(handle) }
	case *driver.Pool:
		h.audit = handle.Audit
	}

	// A browser hashes what it has parsed, which has no carriage returns.
	style, script := strings.ReplaceAll(pageStyle, "\r", ""), strings.ReplaceAll(pageScript, "\r", "")
	h.page = strings.NewReplacer("/*style*/", style, "/*script*/", script).Replace(pageMarkup)
	h.policy = "default-src 'none'; style-src " + hashSource(style) + "; script-src " + hashSource(script) +
		"; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'" +
		"; require-trusted-types-for 'script'"
	return h
}

func hashSource(text string) string {
	sum := sha256.Sum256([]byte(text))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

type handler struct {
	source       telemetry.Source
	err          error // why there is no source
	audit        func() (driver.Audit, error)
	page, policy string
	history      history
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Security-Policy", h.policy)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		w.Header().Set("Allow", "GET, HEAD")
		http.Error(w, "unskew: this page is read-only", http.StatusMethodNotAllowed)
		return
	}
	if h.err != nil {
		http.Error(w, h.err.Error(), http.StatusInternalServerError)
		return
	}
	switch view := r.URL.Query().Get("view"); view {
	case "":
		writeText(w, "text/html", h.page)
	case "data":
		snapshot := h.source.Snapshot()
		writeJSON(w, newReport(snapshot, h.history.with(newSample(time.Now(), snapshot))))
	case "audit", "audit.json":
		switch audit, err := h.audit(); {
		case err != nil:
			http.Error(w, err.Error(), http.StatusNotFound)
		case view == "audit":
			writeText(w, "text/plain", audit.String())
		default:
			writeJSON(w, audit)
		}
	default:
		http.Error(w, "unskew: there is no such view; the views are: data, audit, audit.json", http.StatusNotFound)
	}
}

func writeText(w http.ResponseWriter, mediaType, text string) {
	w.Header().Set("Content-Type", mediaType+"; charset=utf-8")
	_, _ = io.WriteString(w, text) // fails only if the client has gone
}

func writeJSON(w http.ResponseWriter, value any) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // fails only if the client has gone
}

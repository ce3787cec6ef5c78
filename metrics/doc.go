// Package metrics shows what unskew does, to Prometheus and on a live page.
//
// Both take a *sql.DB that was opened with the unskew driver, a *pgxpool.Pool
// made after driver.ProtectPool, or a *driver.Pool:
//
//	prometheus.MustRegister(metrics.NewCollector(db))
//	http.Handle("/debug/unskew", metrics.NewHandler(db))
//
// A handle counts from the moment it is opened, whether or not anything reads the
// counts. Importing this package registers nothing and starts no goroutine.
//
// The package's directory also holds a Grafana dashboard, dashboard.json, and
// Prometheus alert rules, alerts.yml. docs/observability.md lists the metrics.
package metrics

import (
	"database/sql"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/driver"
)

//go:generate go run -C generate . ../dashboard.json

// Handle is a database handle of unskew's.
type Handle interface {
	*sql.DB | *pgxpool.Pool | *driver.Pool
}

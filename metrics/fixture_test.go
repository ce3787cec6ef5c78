package metrics_test

import (
	"context"
	"database/sql"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/metrics"
	"github.com/unskew/unskew/retry"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

const (
	schema = `
		CREATE TABLE doctors (name text PRIMARY KEY, on_call bool);
		INSERT INTO doctors VALUES ('ann', true), ('bob', true);
		CREATE TABLE counters (id int PRIMARY KEY, n int);
		INSERT INTO counters VALUES (1, 0), (2, 0);
		CREATE FUNCTION dynamic(q text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE q; END'`
	countOnCall = "SELECT count(*) FROM doctors WHERE on_call"
	setOnCall   = "UPDATE doctors SET on_call = $1 WHERE name = $2"
	increment   = "UPDATE counters SET n = n + 1 WHERE id = $1"
)

type execFunc func(query string, args ...any) error

// client hides whether the handle is a *sql.DB or a *driver.Pool.
type client struct {
	*testing.T
	collector prometheus.Collector
	// exec runs an autocommit statement, and tx a transaction with up to that many attempts.
	exec func(ctx context.Context, query string, args ...any) error
	tx   func(ctx context.Context, attempts int, body func(execFunc) error) error
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openDB(t *testing.T, dsn string, options ...driver.Option) *sql.DB {
	connector, err := driver.NewConnector(dsn, options...)
	must(t, err)
	db := sql.OpenDB(connector)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func sqlClient(t *testing.T, db *sql.DB) client {
	c := client{T: t, collector: metrics.NewCollector(db)}
	c.exec = func(ctx context.Context, query string, args ...any) error {
		_, err := db.ExecContext(ctx, query, args...)
		return err
	}
	c.tx = func(ctx context.Context, attempts int, body func(execFunc) error) error {
		run := func(tx *sql.Tx) error {
			return body(func(query string, args ...any) error {
				_, err := tx.ExecContext(ctx, query, args...)
				return err
			})
		}
		if attempts > 1 {
			return retry.Tx(ctx, db, nil, run, retry.WithMaxAttempts(attempts))
		}
		tx, err := db.BeginTx(ctx, nil)
		must(t, err)
		defer tx.Rollback()
		if err := run(tx); err != nil {
			return err
		}
		return tx.Commit()
	}
	return c.withSchema()
}

func poolClient(t *testing.T, dsn string, options ...driver.Option) client {
	plain, err := pgxpool.New(t.Context(), dsn)
	must(t, err)
	t.Cleanup(plain.Close)
	pool, err := driver.WrapPool(plain, options...)
	must(t, err)
	c := client{T: t, collector: metrics.NewCollector(pool)}
	c.exec = func(ctx context.Context, query string, args ...any) error {
		_, err := pool.Exec(ctx, query, args...)
		return err
	}
	c.tx = func(ctx context.Context, attempts int, body func(execFunc) error) error {
		run := func(tx pgx.Tx) error {
			return body(func(query string, args ...any) error {
				_, err := tx.Exec(ctx, query, args...)
				return err
			})
		}
		if attempts > 1 {
			return retry.PgxTx(ctx, pool, pgx.TxOptions{}, run, retry.WithMaxAttempts(attempts))
		}
		return pgx.BeginFunc(ctx, pool, run)
	}
	return c.withSchema()
}

func (c client) withSchema() client {
	must(c.T, c.exec(driver.Bypass(c.Context()), schema))
	return c
}

func (c client) named(name string) context.Context { return driver.Named(c.Context(), name) }

// skew has a transaction named "winner" commit inside the first run of one named
// loser, each taking a different doctor off call. It returns the loser's error.
func (c client) skew(loser string, attempts int) error {
	must(c.T, c.exec(c.named("reset"), "UPDATE doctors SET on_call = true"))
	first := true
	return c.tx(c.named(loser), attempts, func(exec execFunc) error {
		must(c.T, exec(countOnCall))
		if first {
			first = false
			must(c.T, c.tx(c.named("winner"), 1, func(exec execFunc) error {
				must(c.T, exec(countOnCall))
				return exec(setOnCall, false, "ann")
			}))
		}
		return exec(setOnCall, false, "bob")
	})
}

// scrape returns the series that are not zero, by their names without unskew_ and
// their label values, as in aborts_total{error,checkout}. A histogram gives its count.
func (c client) scrape() map[string]float64 {
	registry := prometheus.NewPedanticRegistry()
	must(c.T, registry.Register(c.collector))
	families, err := registry.Gather()
	must(c.T, err)
	values := map[string]float64{}
	for _, family := range families {
		for _, m := range family.GetMetric() {
			var labels []string
			for _, label := range m.GetLabel() {
				labels = append(labels, label.GetValue())
			}
			if value := m.GetCounter().GetValue() + m.GetGauge().GetValue() + float64(m.GetHistogram().GetSampleCount()); value != 0 {
				values[strings.TrimPrefix(family.GetName(), "unskew_")+"{"+strings.Join(labels, ",")+"}"] = value
			}
		}
	}
	return values
}

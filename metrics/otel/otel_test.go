package otel_test

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	sdk "go.opentelemetry.io/otel/sdk/trace"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/metrics/otel"
	"github.com/unskew/unskew/retry"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, options ...driver.Option) *sql.DB {
	connector, err := driver.NewConnector(pgtest.NewDatabase(t), append(options, otel.WithSpanEvents())...)
	must(t, err)
	db := sql.OpenDB(connector)
	t.Cleanup(func() { _ = db.Close() })
	_, err = db.ExecContext(driver.Bypass(t.Context()), `CREATE TABLE counters (name text PRIMARY KEY, n int);
		INSERT INTO counters VALUES ('secret', 0)`)
	must(t, err)
	return db
}

// startSpan returns a function that lists the span's events so far, one to a line.
func startSpan(t *testing.T) (context.Context, func() string) {
	provider := sdk.NewTracerProvider()
	ctx, span := provider.Tracer("test").Start(driver.Named(t.Context(), "count"), "request")
	return ctx, func() (text string) {
		for _, event := range span.(sdk.ReadOnlySpan).Events() {
			text += event.Name
			for _, a := range event.Attributes {
				text += fmt.Sprintf(" %s=%s", a.Key, a.Value.Emit())
			}
			text += "\n"
		}
		return text
	}
}

func increment(ctx context.Context, db *sql.DB, meanwhile func()) error {
	return retry.Tx(ctx, db, nil, func(tx *sql.Tx) error {
		var n int
		if err := tx.QueryRowContext(ctx, "SELECT n FROM counters WHERE name = $1", "secret").Scan(&n); err != nil {
			return err
		}
		meanwhile()
		_, err := tx.ExecContext(ctx, "UPDATE counters SET n = $1 WHERE name = 'secret'", n+1)
		return err
	})
}

func TestAConflictAndItsReplayAppearWithoutValues(t *testing.T) {
	panics := driver.WithEventHook(func(context.Context, driver.Event) { panic("a faulty hook") })
	db := open(t, driver.WithMode(driver.ModeProcess), driver.WithQueue(false), driver.WithExplainValues(true))
	ctx, events := startSpan(t)
	must(t, increment(ctx, db, func() {}))
	if got := events(); got != "" {
		t.Fatalf("with no contention, the span has:\n%s", got)
	}

	lose := func(db *sql.DB) {
		// The row changes after the snapshot, but not the answer that the caller has seen.
		tx, err := db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelRepeatableRead})
		must(t, err)
		defer tx.Rollback()
		must(t, tx.QueryRowContext(ctx, "SELECT name FROM counters").Scan(new(string)))
		must(t, increment(t.Context(), db, func() {}))
		_, err = tx.ExecContext(ctx, "UPDATE counters SET n = n + 1 WHERE name = $1 AND name <> 'secret too'", "secret")
		must(t, err)
		must(t, tx.Commit())
	}
	lose(db)
	got := events()
	for _, want := range []string{
		"unskew.conflict unskew.transaction=count unskew.mode=process unskew.cause=",
		`unskew.tables=["counters"]`, "UPDATE counters SET n = n + ",
		"unskew.replay unskew.transaction=count unskew.mode=process unskew.cause=",
	} {
		if !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Fatalf("want %s and no value, got:\n%s", want, got)
		}
	}
	// A hook that panics does the transaction no harm.
	lose(open(t, driver.WithQueue(false), panics))
}

func TestWaitsAppear(t *testing.T) {
	for mode, name := range map[driver.Mode]string{driver.ModeProcess: "unskew.queue_wait", driver.ModeLocking: "unskew.lock_wait"} {
		t.Run(name, func(t *testing.T) {
			db := open(t, driver.WithMode(mode))
			ctx, events := startSpan(t)
			want := fmt.Sprintf("%s unskew.transaction=count unskew.mode=%v unskew.wait_seconds=", name, mode)
			// unskew must first learn that these transactions contend.
			for round := 0; !strings.Contains(events(), want); round++ {
				if round == 200 {
					t.Fatalf("want %s, got:\n%s", want, events())
				}
				var group sync.WaitGroup
				for range 4 {
					group.Go(func() {
						if err := increment(ctx, db, func() { time.Sleep(5 * time.Millisecond) }); err != nil {
							t.Error(err)
						}
					})
				}
				group.Wait()
			}
		})
	}
}

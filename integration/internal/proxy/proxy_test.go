package proxy_test

import (
	"context"
	"os"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/integration/internal/proxy"
	"github.com/unskew/unskew/integration/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, dsn string, delay time.Duration) *proxy.Proxy {
	p, err := proxy.Start(dsn, delay)
	must(t, err)
	t.Cleanup(p.Close)
	return p
}

func connect(t *testing.T, dsn string) *pgx.Conn {
	conn, err := pgx.Connect(t.Context(), dsn)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return conn
}

func TestAPipelineIsOneRoundTrip(t *testing.T) {
	dsn := pgtest.NewDatabase(t)
	for _, delay := range []time.Duration{0, time.Millisecond} {
		p := start(t, dsn, delay)
		conn := connect(t, p.DSN())
		// The first batch is prepared in a round trip of its own.
		for _, want := range []int64{2, 1, 1} {
			before, batch := p.RoundTrips(), &pgx.Batch{}
			batch.Queue("SELECT 1")
			batch.Queue("SELECT repeat('x', 100000)")
			must(t, conn.SendBatch(t.Context(), batch).Close())
			if got := p.RoundTrips() - before; got != want {
				t.Errorf("delay %v: %d round trips, want %d", delay, got, want)
			}
		}
	}
}

func TestACutFallsOnTheChosenSideOfANamedStatement(t *testing.T) {
	const insert = "INSERT INTO marks VALUES ($1)"
	dsn := pgtest.NewDatabase(t)
	direct, p := connect(t, dsn), start(t, dsn, 0)
	_, err := direct.Exec(t.Context(), "CREATE TABLE marks (moment text)")
	must(t, err)
	for moment, want := range map[proxy.Moment]int{proxy.Before: 0, proxy.After: 1} {
		conn := connect(t, p.DSN())
		_, err := conn.Exec(t.Context(), insert, "prepared")
		must(t, err)
		trap := p.Arm(moment, proxy.Statement(insert))
		go func() {
			<-trap.Sprung()
			trap.Cut()
		}()
		if _, err := conn.Exec(t.Context(), insert, moment); err == nil {
			t.Errorf("%s: the client had an answer", moment)
		}
		var got int
		must(t, direct.QueryRow(t.Context(), "SELECT count(*) FROM marks WHERE moment = $1", moment).Scan(&got))
		if got != want {
			t.Errorf("%s: %d rows, want %d", moment, got, want)
		}
	}
}

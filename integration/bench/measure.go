package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/proxy"
	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/internal/workload"
	"github.com/unskew/unskew/integration/pgserver"
)

// result is the figures of one run.
type result struct {
	throughput float64
	retries    float64 // runs of a closure beyond the first, per commit
	rollbacks  float64 // as the server counts them, so with unskew's replays, per commit
	p50, p99   time.Duration
	broken     int64
}

// arena runs one workload, each time on a copy of the same data.
type arena struct {
	settings
	server   *pgserver.Server
	workload workload.Workload
	template *pgserver.Database
}

func newArena(ctx context.Context, s settings, server *pgserver.Server, w workload.Workload) (*arena, error) {
	template, err := server.NewDatabase(ctx)
	if err != nil {
		return nil, err
	}
	if err := driver.InstallGuards(ctx, template.DSN); err != nil {
		return nil, err
	}
	err = withConn(ctx, template.DSN, func(conn *pgx.Conn) error {
		if err := w.Setup(ctx, workload.Pgx{Target: conn}); err != nil {
			return err
		}
		_, err := conn.Exec(ctx, "VACUUM")
		return err
	})
	return &arena{s, server, w, template}, err
}

func withConn(ctx context.Context, dsn string, use func(*pgx.Conn) error) error {
	conn, err := pgx.Connect(ctx, dsn)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	return use(conn)
}

func (a *arena) measure(ctx context.Context, c contender, round int) (r result, err error) {
	db, err := a.server.CopyDatabase(ctx, a.template)
	if err != nil {
		return r, err
	}
	defer func() { err = errors.Join(err, db.Drop()) }()
	dsn := db.DSN
	if a.rtt > 0 {
		line, err := proxy.Start(dsn, a.rtt/2)
		if err != nil {
			return r, err
		}
		defer line.Close()
		dsn = line.DSN()
	}
	t, err := a.runProcesses(ctx, job{DSN: dsn, Workload: a.workload.Name, Contender: c, Seed: uint64(round), Profile: a.profile})
	if err != nil {
		return r, fmt.Errorf("%s on %s: %w", c.Name, a.workload.Name, err)
	}
	if len(t.Latencies) == 0 {
		return r, fmt.Errorf("%s ran nothing on %s in %v", c.Name, a.workload.Name, a.duration)
	}
	slices.Sort(t.Latencies)
	r = result{
		throughput: float64(t.Commits) / a.duration.Seconds(), retries: float64(t.Retries) / float64(max(t.Commits, 1)),
		p50: t.Latencies[len(t.Latencies)/2], p99: t.Latencies[len(t.Latencies)*99/100],
	}
	return r, withConn(ctx, db.DSN, func(conn *pgx.Conn) error {
		q := workload.Pgx{Target: conn}
		rollbacks, err := countRollbacks(ctx, q)
		if err != nil {
			return err
		}
		r.rollbacks = float64(max(rollbacks-int64(t.Unwanted), 0)) / float64(t.AllCommits)
		r.broken, err = a.workload.Broken(ctx, q)
		r.broken += int64(t.Duplicates)
		return err
	})
}

// countRollbacks waits for the clients' sessions, which report as they end.
func countRollbacks(ctx context.Context, q workload.Querier) (int64, error) {
	for {
		others, err := q.Int(ctx, `SELECT count(*) FROM pg_stat_activity
			WHERE datname = current_database() AND pid <> pg_backend_pid() AND backend_type = 'client backend'`)
		if time.Sleep(10 * time.Millisecond); err != nil {
			return 0, err
		}
		if others == 0 {
			return q.Int(ctx, "SELECT xact_rollback FROM pg_stat_database WHERE datname = current_database()")
		}
	}
}

func (a *arena) runProcesses(ctx context.Context, j job) (total tally, err error) {
	var children []*remote.Process
	for i := range a.procs {
		child, err := remote.Start()
		if err != nil {
			return total, err
		}
		defer child.Close()
		children = append(children, child)
		j.FirstClient = a.clients * i / a.procs
		j.Clients = a.clients*(i+1)/a.procs - j.FirstClient
		if _, err := connect.Call(ctx, child, j); err != nil {
			return total, err
		}
		j.Profile = ""
	}
	from := time.Now().Add(a.warmUp)
	var mu sync.Mutex
	var running sync.WaitGroup
	for _, child := range children {
		running.Go(func() {
			own, failure := runClients.Call(ctx, child, window{from, from.Add(a.duration)})
			mu.Lock()
			defer mu.Unlock()
			total.add(own)
			err = errors.Join(err, failure)
		})
	}
	running.Wait()
	return total, err
}

// measureRoundTrip returns what a round trip takes with the added time, which
// timers do not deliver exactly.
func measureRoundTrip(ctx context.Context, dsn string, added time.Duration) (median time.Duration, err error) {
	line, err := proxy.Start(dsn, added/2)
	if err != nil {
		return 0, err
	}
	defer line.Close()
	times := make([]time.Duration, 101)
	err = withConn(ctx, line.DSN(), func(conn *pgx.Conn) error {
		for i := range times {
			start := time.Now()
			if err := conn.Ping(ctx); err != nil {
				return err
			}
			times[i] = time.Since(start)
		}
		return nil
	})
	slices.Sort(times)
	return times[len(times)/2], err
}

package main

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"math/rand/v2"
	"os"
	"runtime/pprof"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	_ "github.com/jackc/pgx/v5/stdlib"

	_ "github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/internal/workload"
	"github.com/unskew/unskew/integration/pgserver"
	"github.com/unskew/unskew/retry"
)

// job is one process's part in a run.
type job struct {
	DSN                  string
	Workload             string
	Contender            contender
	Seed                 uint64
	FirstClient, Clients int
	Profile              string
}

// window is the time that counts. The clients run from the call until its end.
type window struct{ From, To time.Time }

// tally is what some clients did.
type tally struct {
	// Commits ended in the window, after Retries further runs of their closures.
	Commits, Retries int
	// Latencies also covers what was still running at its end, so that starving shows.
	Latencies []time.Duration
	// AllCommits and Unwanted include the warm-up. The latter rolled back by design.
	AllCommits, Unwanted int
	// Duplicates are unique violations, which no serial order gives.
	Duplicates int
}

func (t *tally) add(other tally) {
	t.Commits += other.Commits
	t.Retries += other.Retries
	t.AllCommits += other.AllCommits
	t.Unwanted += other.Unwanted
	t.Duplicates += other.Duplicates
	t.Latencies = append(t.Latencies, other.Latencies...)
}

// The state of a child process, between its two calls.
var (
	ownJob job
	ownDB  *sql.DB
)

var connect = remote.Register("connect", func(ctx context.Context, j job) (_ remote.None, err error) {
	for i := 0; i < len(j.Contender.Params); i += 2 {
		j.DSN = pgserver.WithParam(j.DSN, j.Contender.Params[i], j.Contender.Params[i+1])
	}
	if j.Contender.Isolation != sql.LevelDefault { // for statements outside a transaction
		j.DSN = pgserver.WithParam(j.DSN, "default_transaction_isolation", strings.ToLower(j.Contender.Isolation.String()))
	}
	if ownDB, err = sql.Open(j.Contender.Driver, j.DSN); err != nil {
		return remote.None{}, err
	}
	ownJob = j
	ownDB.SetMaxIdleConns(j.Clients)
	for range j.Clients {
		conn, err := ownDB.Conn(ctx)
		if err != nil {
			return remote.None{}, err
		}
		defer conn.Close()
	}
	return remote.None{}, retry.Tx(ctx, ownDB, nil, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "SELECT 1")
		return err
	})
})

var runClients = remote.Register("run", func(_ context.Context, counted window) (total tally, err error) {
	defer ownDB.Close()
	w, err := workload.ByName(ownJob.Workload)
	if err != nil {
		return total, err
	}
	if ownJob.Profile != "" {
		file, err := os.Create(ownJob.Profile)
		if err == nil {
			defer file.Close()
			err = pprof.StartCPUProfile(file)
		}
		if err != nil {
			return total, err
		}
		defer pprof.StopCPUProfile()
	}
	var mu sync.Mutex
	var running sync.WaitGroup
	for i := range ownJob.Clients {
		generator := w.Generator(workload.Options{Seed: ownJob.Seed, Client: ownJob.FirstClient + i, ForUpdate: ownJob.Contender.ForUpdate})
		running.Go(func() {
			own, failure := runClient(generator, counted)
			mu.Lock()
			defer mu.Unlock()
			if total.add(own); err == nil {
				err = failure
			}
		})
	}
	running.Wait()
	return total, err
})

func runClient(generator *workload.Generator, counted window) (t tally, _ error) {
	c := ownJob.Contender
	var options []retry.Option
	if c.FirstDelay > 0 {
		options = append(options, retry.WithDelays(c.FirstDelay, c.MaxDelay))
	}
	retried := workload.Retried(ownDB, &sql.TxOptions{Isolation: c.Isolation}, options...)
	run := func(ctx context.Context, txn workload.Txn) error {
		switch {
		case generator.Lone:
			return runLone(ctx, txn, c)
		case c.Ceiling:
			return runAtCeiling(ctx, txn, generator.Keys)
		}
		return retried(ctx, txn)
	}
	for start := time.Now(); start.Before(counted.To); start = time.Now() {
		txn, runs := generator.Next(), 0
		err := run(context.Background(), func(ctx context.Context, q workload.Querier) error {
			runs++
			return txn(ctx, q)
		})
		var refusal *pgconn.PgError
		switch {
		case errors.Is(err, workload.ErrRolledBack):
			t.Unwanted++
		case errors.As(err, &refusal) && refusal.Code == "23505":
			t.Duplicates++
			continue
		case err != nil:
			return t, err
		}
		t.AllCommits++
		if end := time.Now(); end.After(counted.From) {
			if t.Latencies = append(t.Latencies, end.Sub(start)); end.Before(counted.To) {
				t.Commits++
				t.Retries += runs - 1
			}
		}
	}
	return t, nil
}

// runLone runs one statement with no BEGIN, under the contender's retry policy.
func runLone(ctx context.Context, txn workload.Txn, c contender) error {
	for delay := cmp.Or(c.FirstDelay, policies[0][0]); ; delay = min(2*delay, cmp.Or(c.MaxDelay, policies[0][1])) {
		if err := txn(ctx, workload.SQL{Target: ownDB}); !retry.IsRetryable(err) {
			return err
		}
		time.Sleep(delay/2 + rand.N(delay))
	}
}

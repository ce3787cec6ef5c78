// Package appends runs list-append transactions and predicate reads from many
// clients in child processes, and has package history check what they saw.
package appends

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/torture/internal/client"
	"github.com/unskew/unskew/integration/torture/internal/history"
)

// A round has its own keys, and is checked by itself.
const (
	roundLength       = 2 * time.Second
	faultyRoundLength = 5 * time.Second
	// patience is how long a round may overrun before it counts as a hang.
	patience = time.Minute
)

// Config describes a run. It ends after the round that reaches a limit or has an anomaly.
type Config struct {
	DSN, Mode string
	// Fixed is unskew_snapshot=fixed.
	Fixed bool
	// Calm is about how many transactions run between two faults.
	Calm           int
	Seed           uint64
	Procs, Clients int
	Faults         bool
	For            time.Duration
	Transactions   int
}

// Totals counts what a run did.
type Totals struct {
	Transactions, Committed, Unknown int
	Faults, ModeChanges              int
	Anomalies                        []history.Anomaly
}

type run struct {
	Config
	totals   Totals
	random   *rand.Rand
	admin    *pgx.Conn
	due      int64 // the size of the journals at which the next fault comes
	children []child
	next     stint
}

type child struct {
	process *remote.Process // nil while it is dead
	done    chan result
}

type result struct {
	modeChanges int64
	err         error
}

// Run tortures an empty database.
func Run(ctx context.Context, c Config) (_ Totals, err error) {
	r := &run{Config: c, random: rand.New(rand.NewPCG(c.Seed, 0)), children: make([]child, c.Procs)}
	if r.admin, err = pgx.Connect(ctx, c.DSN); err != nil {
		return r.totals, err
	}
	defer r.admin.Close(ctx)
	if _, err := r.admin.Exec(ctx, schema); err != nil {
		return r.totals, err
	}
	dsn := client.WithParams(c.DSN, map[string]string{
		"deadlock_timeout": "20ms", "enable_seqscan": "off", "jit": "off",
		"plan_cache_mode": "force_generic_plan", "synchronous_commit": "off",
	})
	length := roundLength
	if c.Faults {
		length, r.due = faultyRoundLength, r.calm()
	}
	dir, err := os.MkdirTemp("", "torture")
	if err != nil {
		return r.totals, err
	}
	defer func() {
		for _, c := range r.children {
			if c.process != nil {
				err = errors.Join(err, c.process.Close())
			}
		}
		err = errors.Join(err, os.RemoveAll(dir))
	}()
	r.next = stint{DSN: dsn, Mode: c.Mode, Fixed: c.Fixed, JournalDir: dir, Seed: c.Seed, Clients: max(1, c.Clients/c.Procs), Faults: c.Faults}
	for start := time.Now(); err == nil && len(r.totals.Anomalies) == 0 && r.totals.Transactions < c.Transactions; r.next.Round++ {
		left := c.For - time.Since(start)
		if left <= 0 {
			break
		}
		err = r.round(ctx, min(length, left))
	}
	return r.totals, err
}

func (r *run) round(ctx context.Context, length time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, length+patience)
	defer cancel()
	r.next.FirstClient, r.next.Until = 0, now()+int64(length)
	if err := r.employAll(ctx); err != nil {
		return err
	}
	for r.Faults && now() < r.next.Until && ctx.Err() == nil {
		if err := r.disturb(ctx); err != nil {
			return err
		}
	}
	for i := range r.children {
		result := <-r.children[i].done
		if result.err != nil {
			return result.err
		}
		r.children[i].done = nil
		r.totals.ModeChanges += int(result.modeChanges)
	}
	r.due -= journalBytes(r.next.JournalDir) // the next round starts new journals
	txns, err := takeJournals(r.next.JournalDir)
	if err != nil {
		return err
	}
	r.totals.Transactions += len(txns)
	for _, t := range txns {
		switch t.Outcome {
		case history.Committed:
			r.totals.Committed++
		case history.Unknown:
			r.totals.Unknown++
		}
	}
	final, err := r.readAll(ctx, txns)
	if err == nil {
		r.totals.Anomalies = history.Check(append(txns, final...))
	}
	return err
}

// employAll gives a stint to each child that has none, and replaces the dead.
func (r *run) employAll(ctx context.Context) (err error) {
	for i := range r.children {
		c := &r.children[i]
		if c.process == nil {
			if c.process, err = remote.Start(); err != nil {
				return err
			}
		}
		if c.done != nil {
			continue
		}
		c.done = make(chan result, 1)
		go func(c child, s stint) {
			changes, err := work.Call(ctx, c.process, s)
			c.done <- result{changes, err}
		}(*c, r.next)
		r.next.FirstClient += r.next.Clients
	}
	return nil
}

// readAll reads the round's lists without unskew, which shows lost writes and settles
// unknown commits. Each key is a transaction of its own, to keep reports short.
func (r *run) readAll(ctx context.Context, txns []history.Txn) ([]history.Txn, error) {
	first := r.next.Round * keysPerRound
	last := first
	for _, t := range txns {
		for _, op := range t.Ops {
			last = max(last, op.Key)
		}
	}
	start := now()
	rows, _ := r.admin.Query(ctx, "SELECT ARRAY[key::text, elements] FROM lists WHERE key BETWEEN $1 AND $2", first, last)
	lines, err := pgx.CollectRows(rows, pgx.RowTo[[]string])
	if err != nil {
		return nil, err
	}
	end := now()
	ops, err := step{key: first, keys: last - first + 1}.reads(lines)
	final := make([]history.Txn, len(ops))
	for i := range ops {
		final[i] = history.Txn{Start: start, End: end, Outcome: history.Committed, Ops: ops[i : i+1]}
	}
	return final, err
}

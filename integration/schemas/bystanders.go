package main

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

const clients = 4

// disturbance works on the table staging until slice ends. Its statements run
// under ctx, so that none is cancelled halfway.
type disturbance func(ctx, slice context.Context, db *sql.DB) error

var (
	alters       = every(500*time.Millisecond, "ALTER TABLE staging ADD COLUMN IF NOT EXISTS extra int", "ALTER TABLE staging DROP COLUMN extra")
	truncates    = every(500*time.Millisecond, "TRUNCATE staging")
	dynamicCalls = every(50*time.Millisecond, "SELECT size_of('staging')")
)

// every runs the statements in turn, one in each period.
func every(period time.Duration, statements ...string) disturbance {
	return func(ctx, slice context.Context, db *sql.DB) error {
		for i, next := 0, time.Now(); slice.Err() == nil; i++ {
			if _, err := db.ExecContext(ctx, statements[i%len(statements)]); err != nil {
				return err
			}
			next = next.Add(period)
			if end, _ := slice.Deadline(); next.After(end) {
				break
			}
			pause(slice, time.Until(next))
		}
		return nil
	}
}

func holdLock(ctx, slice context.Context, db *sql.DB) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if _, err := tx.ExecContext(ctx, "LOCK TABLE staging IN ACCESS EXCLUSIVE MODE"); err != nil {
		return err
	}
	<-slice.Done()
	return tx.Commit()
}

// crowd is the bystanders. Each has rows of its own, so they never conflict.
type crowd struct{ commits, errors atomic.Int64 }

func (c *crowd) work(ctx, until context.Context, db *sql.DB, client int) {
	for until.Err() == nil {
		if transact(ctx, db, rand.IntN(inUse), client+clients*rand.IntN(rowsEach/clients)) == nil {
			c.commits.Add(1)
		} else {
			c.errors.Add(1)
		}
	}
}

// rate gives the commits a second in one slice of time.
func (c *crowd) rate(ctx context.Context, db *sql.DB, length time.Duration, disturb disturbance) (float64, error) {
	start, before := time.Now(), c.commits.Load()
	slice, cancel := context.WithTimeout(ctx, length)
	defer cancel()
	if disturb != nil {
		if err := disturb(ctx, slice, db); err != nil {
			return 0, err
		}
	}
	<-slice.Done()
	return float64(c.commits.Load()-before) / time.Since(start).Seconds(), ctx.Err()
}

// beside alternates slices with and without the disturbance, so that the machine's
// noise falls on both. A stall that outlasts its slice lowers the rate without.
func beside(disturb disturbance) func(*bench, context.Context) (string, error) {
	return func(b *bench, ctx context.Context) (string, error) {
		length := min(time.Second, b.duration/2)
		pairs := int(b.duration / max(1, 2*length))
		var c crowd
		var without, with float64
		err := b.withWarm(ctx, func(db *sql.DB) error {
			until, stop := context.WithCancel(ctx)
			var running sync.WaitGroup
			defer running.Wait()
			defer stop()
			for client := range clients {
				running.Go(func() { c.work(ctx, until, db, client) })
			}
			pause(ctx, length/2)
			for range pairs {
				quiet, err := c.rate(ctx, db, length, nil)
				if err != nil {
					return err
				}
				disturbed, err := c.rate(ctx, db, length, disturb)
				if err != nil {
					return err
				}
				without, with = without+quiet, with+disturbed
			}
			return nil
		})
		return fmt.Sprintf("%.0f%% of %.0f commits a second, %d errors", 100*with/without, without/float64(pairs), c.errors.Load()), err
	}
}

package main

import (
	"context"
	"database/sql"
	"fmt"
	"runtime"
	"slices"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/unskew/unskew/driver"
)

// bench measures one database at a time, the smallest first.
type bench struct {
	dsn           string
	mode          driver.Mode
	duration      time.Duration
	smallestFirst time.Duration
}

// with gives work a new handle. No other is open, so nothing is cached.
func (b *bench) with(work func(*sql.DB) error) error {
	connector, err := driver.NewConnector(b.dsn, driver.WithMode(b.mode))
	if err != nil {
		return err
	}
	db := sql.OpenDB(connector)
	defer db.Close()
	db.SetMaxIdleConns(clients + 1)
	return work(db)
}

// withWarm is with for a handle that has used each of the tables in use.
func (b *bench) withWarm(ctx context.Context, work func(*sql.DB) error) error {
	return b.with(func(db *sql.DB) error {
		for table := range inUse {
			if err := transact(ctx, db, table, 0); err != nil {
				return err
			}
		}
		return work(db)
	})
}

// transact reads a row and writes it back.
func transact(ctx context.Context, db *sql.DB, table, id int) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	var n int
	if err := tx.QueryRowContext(ctx, fmt.Sprintf("SELECT n FROM t%d WHERE id = $1", table), id).Scan(&n); err != nil {
		return err
	}
	if _, err := tx.ExecContext(ctx, fmt.Sprintf("UPDATE t%d SET n = $1 WHERE id = $2", table), n+1, id); err != nil {
		return err
	}
	return tx.Commit()
}

func (b *bench) first(ctx context.Context) (string, error) {
	times := make([]time.Duration, 7)
	for i := range times {
		start := time.Now()
		if err := b.with(func(db *sql.DB) error {
			err := transact(ctx, db, 0, 0)
			times[i] = time.Since(start)
			return err
		}); err != nil {
			return "", err
		}
	}
	slices.Sort(times)
	median := times[len(times)/2]
	if b.smallestFirst == 0 {
		b.smallestFirst = median
	}
	return fmt.Sprintf("%.1f ms, %.1f× the smallest schema's", 1000*median.Seconds(), median.Seconds()/b.smallestFirst.Seconds()), nil
}

func (b *bench) heap(ctx context.Context) (string, error) {
	var stats runtime.MemStats
	err := b.withWarm(ctx, func(*sql.DB) error {
		runtime.GC()
		runtime.GC() // a sync.Pool's contents outlive one collection
		runtime.ReadMemStats(&stats)
		return nil
	})
	return fmt.Sprintf("%.1f MB", float64(stats.HeapAlloc)/(1<<20)), err
}

// pause reports whether the time passed before ctx ended.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

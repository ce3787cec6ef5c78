package main

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
)

func (b *bench) idle(ctx context.Context) (string, error) {
	result := "not measured: needs a local server and Linux's /proc"
	err := b.withWarm(ctx, func(*sql.DB) error {
		pids, err := backends(ctx, b.dsn)
		if err != nil {
			return err
		}
		before, start := cpuTimes(pids), time.Now()
		pause(ctx, b.duration)
		var used time.Duration
		after := cpuTimes(pids)
		for pid, total := range after {
			used += total - before[pid]
		}
		if len(after) > 0 {
			result = fmt.Sprintf("%.2f%% of a core", 100*used.Seconds()/time.Since(start).Seconds())
		}
		return ctx.Err()
	})
	return result, err
}

func backends(ctx context.Context, dsn string) (pids []int, err error) {
	conn, err := pgx.Connect(ctx, dsn)
	if err != nil {
		return nil, err
	}
	defer conn.Close(ctx)
	err = conn.QueryRow(ctx, `SELECT array_agg(pid) FROM pg_stat_activity
		WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()`).Scan(&pids)
	return pids, err
}

// cpuTimes leaves out the processes that are not a server's on this machine.
func cpuTimes(pids []int) map[int]time.Duration {
	times := map[int]time.Duration{}
	for _, pid := range pids {
		stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		_, rest, _ := strings.Cut(string(stat), "(postgres) ")
		fields := strings.Fields(rest)
		if len(fields) < 13 {
			continue
		}
		var user, system int64
		if _, err := fmt.Sscan(fields[11]+" "+fields[12], &user, &system); err == nil {
			times[pid] = time.Duration(user+system) * 10 * time.Millisecond // Linux reports in hundredths
		}
	}
	return times
}

package main

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/unskew/unskew/integration/internal/workload"
	"github.com/unskew/unskew/retry"
)

// The ceiling is what a client could do that knew its keys: it queues for them in
// its own process, sends BEGIN with its first statement, and checks nothing. A
// transaction with no keys takes a snapshot instead.

var turns [1 << 16]sync.Mutex

func runAtCeiling(ctx context.Context, txn workload.Txn, keys []int) error {
	slices.Sort(keys)
	for _, key := range slices.Compact(keys) {
		turns[key].Lock()
		defer turns[key].Unlock()
	}
	conn, err := ownDB.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	return conn.Raw(func(raw any) (err error) {
		for again := true; again; again = retry.IsRetryable(err) {
			tx, end := &lazyTx{conn: raw.(*stdlib.Conn).Conn(), begin: "BEGIN"}, "COMMIT"
			if len(keys) == 0 {
				tx.begin = "BEGIN ISOLATION LEVEL REPEATABLE READ"
			}
			if err = txn(ctx, tx); err != nil {
				end = "ROLLBACK"
			}
			_, ended := tx.conn.Exec(ctx, end)
			err = errors.Join(err, ended)
		}
		return err
	})
}

// lazyTx is a workload.Querier.
type lazyTx struct {
	conn  *pgx.Conn
	begin string // until it has been sent
}

func (t *lazyTx) Row(ctx context.Context, into []any, sql string, args ...any) error {
	var batch pgx.Batch
	if t.begin != "" {
		batch.Queue(t.begin)
		t.begin = ""
	}
	if query := batch.Queue(sql, args...); into != nil {
		query.QueryRow(func(row pgx.Row) error { return row.Scan(into...) })
	}
	return t.conn.SendBatch(ctx, &batch).Close()
}

func (t *lazyTx) Exec(ctx context.Context, sql string, args ...any) error {
	return t.Row(ctx, nil, sql, args...)
}

func (t *lazyTx) Int(ctx context.Context, sql string, args ...any) (n int64, err error) {
	err = t.Row(ctx, []any{&n}, sql, args...)
	return n, err
}

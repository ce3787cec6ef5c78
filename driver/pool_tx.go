package driver

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// poolTx shows the session each call's context. The protection does not depend on
// it, so Conn and LargeObjects need no wrapping.
type poolTx struct {
	pgx.Tx
	lease  *lease
	nested bool
}

func newPoolTx(tx pgx.Tx, l *lease) *poolTx {
	t := &poolTx{Tx: tx, lease: l}
	t.unbind()
	return t
}

func (t *poolTx) bind(ctx context.Context) *poolTx {
	if t.lease.conn != nil {
		t.lease.session.Bind(ctx)
	}
	return t
}

// unbind drops a call's context, which its caller may now cancel.
func (t *poolTx) unbind() { t.bind(context.Background()) }

func (t *poolTx) end() {
	if t.unbind(); !t.nested {
		t.lease.release()
	}
}

func (t *poolTx) Begin(ctx context.Context) (pgx.Tx, error) {
	defer t.bind(ctx).unbind()
	tx, err := t.Tx.Begin(ctx)
	if err != nil {
		return nil, err
	}
	return &poolTx{Tx: tx, lease: t.lease, nested: true}, nil
}

func (t *poolTx) Commit(ctx context.Context) error {
	defer t.bind(ctx).end()
	return t.Tx.Commit(ctx)
}

func (t *poolTx) Rollback(ctx context.Context) error {
	defer t.bind(ctx).end()
	return t.Tx.Rollback(ctx)
}

func (t *poolTx) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	defer t.bind(ctx).unbind()
	return t.Tx.Exec(ctx, sql, args...)
}

func (t *poolTx) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	defer t.bind(ctx).unbind()
	return t.Tx.Query(ctx, sql, args...)
}

func (t *poolTx) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	defer t.bind(ctx).unbind()
	return t.Tx.QueryRow(ctx, sql, args...)
}

func (t *poolTx) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	defer t.bind(ctx).unbind()
	return t.Tx.SendBatch(ctx, batch)
}

func (t *poolTx) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	defer t.bind(ctx).unbind()
	return t.Tx.CopyFrom(ctx, table, columns, rows)
}

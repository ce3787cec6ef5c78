package driver

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/internal/engine"
)

// binder is a tracer that shows the engine each call's context, which pgx does
// not pass down to the connection.
type binder struct{}

func bind(ctx context.Context, conn *pgx.Conn) context.Context {
	if session := engine.SessionOf(conn.PgConn()); session != nil {
		session.Bind(ctx)
	}
	return ctx
}

func unbind(conn *pgx.Conn) {
	if session := engine.SessionOf(conn.PgConn()); session != nil {
		session.Unbind()
	}
	if l := loanOf(conn); l != nil && conn.PgConn().TxStatus() == 'I' {
		l.finished()
	}
}

func (binder) TraceQueryStart(ctx context.Context, conn *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	return bind(ctx, conn)
}

func (binder) TraceQueryEnd(_ context.Context, conn *pgx.Conn, _ pgx.TraceQueryEndData) { unbind(conn) }

func (binder) TraceBatchStart(ctx context.Context, conn *pgx.Conn, _ pgx.TraceBatchStartData) context.Context {
	return bind(ctx, conn)
}

func (binder) TraceBatchQuery(context.Context, *pgx.Conn, pgx.TraceBatchQueryData) {}

func (binder) TraceBatchEnd(_ context.Context, conn *pgx.Conn, _ pgx.TraceBatchEndData) { unbind(conn) }

func (binder) TraceCopyFromStart(ctx context.Context, conn *pgx.Conn, _ pgx.TraceCopyFromStartData) context.Context {
	return bind(ctx, conn)
}

func (binder) TraceCopyFromEnd(_ context.Context, conn *pgx.Conn, _ pgx.TraceCopyFromEndData) {
	unbind(conn)
}

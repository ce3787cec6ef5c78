package driver

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/internal/session"
)

// contextTracer is a tracer that shows the session each call's context, which pgx does
// not pass down to the connection.
type contextTracer struct{}

func bind(ctx context.Context, conn *pgx.Conn) context.Context {
	if s := session.Of(conn.PgConn()); s != nil {
		s.Bind(ctx)
	}
	return ctx
}

func unbind(conn *pgx.Conn) {
	if s := session.Of(conn.PgConn()); s != nil {
		s.Unbind()
	}
	if c := trackedConnOf(conn); c != nil && conn.PgConn().TxStatus() == 'I' {
		c.finished()
	}
}

func (contextTracer) TraceQueryStart(ctx context.Context, conn *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	return bind(ctx, conn)
}

func (contextTracer) TraceQueryEnd(_ context.Context, conn *pgx.Conn, _ pgx.TraceQueryEndData) {
	unbind(conn)
}

func (contextTracer) TraceBatchStart(ctx context.Context, conn *pgx.Conn, _ pgx.TraceBatchStartData) context.Context {
	return bind(ctx, conn)
}

func (contextTracer) TraceBatchQuery(context.Context, *pgx.Conn, pgx.TraceBatchQueryData) {}

func (contextTracer) TraceBatchEnd(_ context.Context, conn *pgx.Conn, _ pgx.TraceBatchEndData) {
	unbind(conn)
}

func (contextTracer) TraceCopyFromStart(ctx context.Context, conn *pgx.Conn, _ pgx.TraceCopyFromStartData) context.Context {
	return bind(ctx, conn)
}

func (contextTracer) TraceCopyFromEnd(_ context.Context, conn *pgx.Conn, _ pgx.TraceCopyFromEndData) {
	unbind(conn)
}

package driver

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgxpool"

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

// withContextTracer puts contextTracer last, where it sees what tracer adds to a context.
func withContextTracer(tracer pgx.QueryTracer) *multitracer.Tracer {
	if tracer == nil {
		return multitracer.New(contextTracer{})
	}
	return multitracer.New(tracer, contextTracer{})
}

// protectionTracer is the tracer of a protected configuration.
type protectionTracer struct {
	*multitracer.Tracer
	protection *protection
}

// tracedKey marks the context of a connection that is made with a protectionTracer.
type tracedKey struct{}

func (t *protectionTracer) TraceConnectStart(ctx context.Context, data pgx.TraceConnectStartData) context.Context {
	ctx = t.Tracer.TraceConnectStart(ctx, data)
	t.protection.hookAfterConnect(data.ConnConfig)
	return context.WithValue(ctx, tracedKey{}, true)
}

func (t *protectionTracer) TraceAcquireStart(ctx context.Context, pool *pgxpool.Pool, data pgxpool.TraceAcquireStartData) context.Context {
	if known := &t.protection.pool; known.Load() != pool {
		known.Store(pool)
	}
	return t.Tracer.TraceAcquireStart(ctx, pool, data)
}

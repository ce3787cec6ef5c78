package libraries

import (
	"slices"
	"testing"

	"github.com/exaring/otelpgx"
	"github.com/jackc/pgx/v5"
	"go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
)

func TestOtelpgxRecordsTheSameSpansOnAProtectedPool(t *testing.T) {
	t.Parallel()
	spans := map[string][]string{}
	onBothDrivers(t, func(f *fixture) {
		f.createDoctors()
		recorder := tracetest.NewSpanRecorder()
		provider := trace.NewTracerProvider(trace.WithSpanProcessor(recorder))
		pool := f.pool(otelpgx.NewTracer(otelpgx.WithTracerProvider(provider)))
		f.must(otelpgx.RecordStats(pool))
		ctx, request := provider.Tracer("test").Start(f.Context(), "request")
		defer request.End()
		f.must(pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
			f.must(second(tx.CopyFrom(ctx, pgx.Identifier{"doctors"}, []string{"name", "ward", "on_call"}, pgx.CopyFromRows([][]any{{"bob", 1, true}}))))
			batch := &pgx.Batch{}
			batch.Queue(countOnCall)
			batch.Queue(takeBobOff)
			return tx.SendBatch(ctx, batch).Close()
		}))
		for _, span := range recorder.Ended() {
			spans[f.driver] = append(spans[f.driver], span.Name())
		}
	})
	if len(spans["pgx"]) < 5 || !slices.Equal(spans["pgx"], spans["unskew"]) {
		t.Errorf("the spans are %q", spans)
	}
}

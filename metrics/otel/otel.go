// Package otel puts unskew's waits, replays and conflicts on the caller's
// OpenTelemetry span.
//
//	connector, err := driver.NewConnector(dsn, otel.WithSpanEvents())
//
// It is a module of its own, so that only its users depend on OpenTelemetry.
package otel

import (
	"context"
	"slices"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/unskew/unskew/driver"
)

// WithSpanEvents adds each [driver.Event] to the span in the context of the statement
// or commit that met it, under the name "unskew." and its kind. It starts no span,
// and changes no span's status.
func WithSpanEvents() driver.Option { return driver.WithEventHook(addEvent) }

func addEvent(ctx context.Context, e driver.Event) {
	span := trace.SpanFromContext(ctx)
	if !span.IsRecording() {
		return
	}
	attributes := []attribute.KeyValue{attribute.String("unskew.transaction", e.Transaction), attribute.String("unskew.mode", e.Mode)}
	if e.Waited > 0 {
		attributes = append(attributes, attribute.Float64("unskew.wait_seconds", e.Waited.Seconds()))
	}
	if e.Cause != "" {
		attributes = append(attributes, attribute.String("unskew.cause", e.Cause))
	}
	if e.Conflict != nil {
		var tables []string
		for _, d := range e.Conflict.Dependencies {
			if d.Table != "" && !slices.Contains(tables, d.Table) {
				tables = append(tables, d.Table)
			}
		}
		attributes = append(attributes, attribute.StringSlice("unskew.tables", tables), attribute.String("unskew.explanation", e.Conflict.String()))
	}
	span.AddEvent("unskew."+e.Kind, trace.WithAttributes(attributes...))
}

package driver

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/engine"
	"github.com/unskew/unskew/internal/explain"
	"github.com/unskew/unskew/internal/telemetry"
)

// Explain returns what the Detail of a conflict says, as a value. It reports false
// if err neither is nor wraps a conflict that unskew explained.
func Explain(err error) (conflict.Explanation, bool) {
	var e *pgconn.PgError
	if !errors.As(err, &e) || e == nil {
		return conflict.Explanation{}, false
	}
	return explain.Attached(e)
}

// WithConflictHook has hook called for each conflict, including those that a replay
// hides from the caller. It runs inside the statement or commit that lost, with
// that call's context, so it must be quick and must not use that transaction.
func WithConflictHook(hook func(context.Context, conflict.Explanation)) Option {
	return setting(func(c *engine.Config) { c.OnConflict = hook })
}

// WithCallSites is unskew_call_sites. It adds the file and line of each statement
// to explanations, at the cost of walking the stack. [ModeObserve] always does.
func WithCallSites(on bool) Option {
	return setting(func(c *engine.Config) { c.CallSites = on })
}

// WithExplainValues is unskew_explain_values. It adds arguments and literals to
// explanations, and so puts one transaction's data in another's error, in logs and
// on the live page.
func WithExplainValues(on bool) Option {
	return setting(func(c *engine.Config) { c.ExplainValues = on })
}

func init() {
	telemetry.SourceOf = func(handle any) (telemetry.Source, error) {
		switch handle := handle.(type) {
		case *sql.DB:
			return engineOf(handle)
		case *pgxpool.Pool:
			return engineOfPool(handle)
		case *Pool:
			if handle != nil && handle.engine != nil {
				return handle.engine, nil
			}
		}
		return nil, fmt.Errorf("unskew: this %T was not made by sql.Open, ProtectPool or WrapPool", handle)
	}
}

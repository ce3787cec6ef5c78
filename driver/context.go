package driver

import (
	"context"

	"github.com/unskew/unskew/internal/session"
)

// Bypass returns a context whose transactions and autocommit statements go to the
// server untouched, at the level that they ask for and without protection. Use it
// for job queues, migrations and procedures that commit.
//
// The context that begins a transaction decides for all of it.
func Bypass(ctx context.Context) context.Context { return session.WithBypass(ctx) }

// Named returns a context whose transactions and autocommit statements have a name,
// in explanations and metrics. Without one, a transaction is named by its first
// statement. Use a few fixed names, not data.
func Named(ctx context.Context, name string) context.Context { return session.WithName(ctx, name) }

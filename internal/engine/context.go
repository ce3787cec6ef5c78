package engine

import "context"

type bypassKey struct{}

// WithBypass marks work begun with ctx to be passed through untouched.
func WithBypass(ctx context.Context) context.Context {
	return context.WithValue(ctx, bypassKey{}, true)
}

func bypassed(ctx context.Context) bool { return ctx.Value(bypassKey{}) != nil }

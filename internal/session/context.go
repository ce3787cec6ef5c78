package session

import "context"

type bypassKey struct{}

// WithBypass marks work begun with ctx to be passed through untouched.
func WithBypass(ctx context.Context) context.Context {
	return context.WithValue(ctx, bypassKey{}, true)
}

func bypassed(ctx context.Context) bool { return ctx.Value(bypassKey{}) != nil }

type nameKey struct{}

// WithName names the transactions begun with ctx.
func WithName(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, nameKey{}, name)
}

func givenName(ctx context.Context) string {
	name, _ := ctx.Value(nameKey{}).(string)
	return name
}

package driver

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/unskew/unskew/internal/engine"
)

// hooks are those of pgx's stdlib. Each may be nil.
type hooks struct {
	beforeConnect func(context.Context, *pgx.ConnConfig) error
	afterConnect  func(context.Context, *pgx.Conn) error
	resetSession  func(context.Context, *pgx.Conn) error
	shouldPing    func(context.Context, stdlib.ShouldPingParams) bool
}

func hookOption(set func(*hooks)) Option {
	option := setting(func(*engine.Config) {})
	option.hook = set
	return option
}

// WithBeforeConnect is stdlib.OptionBeforeConnect, for [NewConnector] and
// [NewConnectorFromConfig]. The hook may change its copy of the configuration, for
// example to give a fresh password. It is called for the control connection too,
// possibly while it runs for another.
func WithBeforeConnect(hook func(context.Context, *pgx.ConnConfig) error) Option {
	return hookOption(func(h *hooks) { h.beforeConnect = hook })
}

// WithAfterConnect is stdlib.OptionAfterConnect, for a connector. The hook's statements
// are protected. It is not called for the control connection.
func WithAfterConnect(hook func(context.Context, *pgx.Conn) error) Option {
	return hookOption(func(h *hooks) { h.afterConnect = hook })
}

// WithResetSession is stdlib.OptionResetSession, for a connector. The hook is called before
// a connection is used again, and discards it by returning database/sql/driver.ErrBadConn.
func WithResetSession(hook func(context.Context, *pgx.Conn) error) Option {
	return hookOption(func(h *hooks) { h.resetSession = hook })
}

// WithShouldPing is stdlib.OptionShouldPing, for a connector. By default a connection is
// pinged before use if it was last taken from the pool more than a second ago.
func WithShouldPing(hook func(context.Context, stdlib.ShouldPingParams) bool) Option {
	return hookOption(func(h *hooks) { h.shouldPing = hook })
}

func hooksOf(options []Option) (h hooks, found bool) {
	for _, option := range options {
		if option.hook != nil {
			option.hook(&h)
			found = true
		}
	}
	return h, found
}

// configureWithoutHooks is configure for a handle whose connections pgx makes.
func configureWithoutHooks(params map[string]string, options []Option) (engine.Config, error) {
	if _, found := hooksOf(options); found {
		return engine.Config{}, errors.New("unskew: WithBeforeConnect, WithAfterConnect, WithResetSession and WithShouldPing " +
			"are for a connector; set the hook on pgx's configuration instead")
	}
	return configure(params, options)
}

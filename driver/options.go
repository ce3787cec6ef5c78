package driver

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/unskew/unskew/internal/engine"
	"github.com/unskew/unskew/internal/stmt"
)

// Option is a setting of one handle.
type Option struct {
	apply func(*engine.Config) error
	hook  func(*hooks) // may be nil
}

// setting returns an Option that cannot be invalid.
func setting(set func(*engine.Config)) Option {
	return Option{apply: func(c *engine.Config) error {
		set(c)
		return nil
	}}
}

// WithMode is unskew_mode. The default is [ModeAuto].
func WithMode(mode Mode) Option {
	return Option{apply: func(c *engine.Config) (err error) {
		c.Mode, err = mode.wish()
		c.Observe = mode == ModeObserve
		return err
	}}
}

// WithFixedSnapshot is unskew_snapshot=fixed: every transaction keeps the server's one
// snapshot, as if it had asked for REPEATABLE READ. By default a writer's snapshot moves
// up while nothing that it has read has changed, which spares it most conflicts, but
// leaves it at READ COMMITTED towards writers that bypass unskew.
func WithFixedSnapshot(on bool) Option {
	return setting(func(c *engine.Config) { c.FixedSnapshot = on })
}

// WithForUpdateOnly is unskew_for_update_only. It keeps unskew's row locks to plain
// FOR UPDATE, for servers that lack the weaker forms. Readers of one row then
// wait for each other at commit.
func WithForUpdateOnly(on bool) Option {
	return setting(func(c *engine.Config) { c.ForUpdateOnly = on })
}

// WithQueue is unskew_queue. With the queue on, which is the default, a transaction
// that is likely to lose a conflict waits before its snapshot instead. It changes
// speed only.
func WithQueue(on bool) Option {
	return setting(func(c *engine.Config) { c.Queue = on })
}

// WithReplay is unskew_replay. With replay on, which is the default, a transaction
// that loses a conflict runs again inside the driver, and carries on if every
// answer that the caller has seen comes out the same.
func WithReplay(on bool) Option {
	return setting(func(c *engine.Config) { c.Replay = on })
}

// WithReplayLimit is unskew_replay_limit: the bytes that a transaction may keep
// for a replay. The default is 1 MB. A larger transaction gets its 40001.
func WithReplayLimit(bytes int) Option {
	return Option{apply: func(c *engine.Config) error {
		c.ReplayLimit = bytes
		return positive("the replay limit", bytes)
	}}
}

// WithMemoryLimit is unskew_memory_limit: the bytes that the certifier may hold.
// The default is 64 MB. The first handle to reach a database sets it for all.
func WithMemoryLimit(bytes int) Option {
	return Option{apply: func(c *engine.Config) error {
		c.MemoryLimit = bytes
		return positive("the memory limit", bytes)
	}}
}

// WithSchemaCheckInterval is unskew_schema_check_interval: how often to look for
// schema changes made elsewhere. The default is one second. The first handle to
// reach a database sets it for all.
func WithSchemaCheckInterval(interval time.Duration) Option {
	return Option{apply: func(c *engine.Config) error {
		c.SchemaInterval = interval
		return positive("the schema check interval", interval)
	}}
}

// WithFunction declares all the tables that a function or procedure reads and
// writes, for one whose body unskew cannot analyse, such as dynamic SQL. Names are
// written as in SQL, with or without a schema. A table left out is not protected.
func WithFunction(name string, reads, writes []string) Option {
	declaration := stmt.Declaration{Function: name, Reads: slices.Clone(reads), Writes: slices.Clone(writes)}
	return Option{apply: func(c *engine.Config) error {
		if name == "" || slices.Contains(declaration.Reads, "") || slices.Contains(declaration.Writes, "") {
			return fmt.Errorf("the declaration of function %q has an empty name", name)
		}
		c.Declarations = append(c.Declarations, declaration)
		return nil
	}}
}

// WithRunTwice is unskew_run_twice, for tests. It fails the first run of every
// closure given to package retry, which exposes side effects that a retry repeats.
func WithRunTwice(on bool) Option {
	return setting(func(c *engine.Config) { c.RunTwice = on })
}

// WithLogger replaces slog's default logger.
func WithLogger(logger *slog.Logger) Option {
	return Option{apply: func(c *engine.Config) error {
		if c.Logger = logger; logger == nil {
			return errors.New("the logger is nil")
		}
		return nil
	}}
}

func positive[T int | time.Duration](what string, value T) error {
	if value <= 0 {
		return fmt.Errorf("%s must be positive, not %v", what, value)
	}
	return nil
}

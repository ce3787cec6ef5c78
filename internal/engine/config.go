package engine

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/explain"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/stmt"
)

// Config is one handle's settings.
type Config struct {
	Mode presence.Mode
	// Observe takes the place of Mode.
	Observe bool
	// FixedSnapshot keeps every transaction on the server's snapshot.
	FixedSnapshot bool
	// ForUpdateOnly keeps row locks to plain FOR UPDATE.
	ForUpdateOnly bool
	// Queue makes transactions wait before their snapshots.
	Queue bool
	// Replay lets a transaction run again after the caller has seen some of it.
	Replay bool
	// ReplayLimit bounds the bytes of statements and arguments kept for that.
	ReplayLimit int
	// MemoryLimit bounds the certifier, and SchemaInterval spaces the checks for
	// schema changes. The first handle to reach a database decides both.
	MemoryLimit    int
	SchemaInterval time.Duration
	// RunTwice fails the first run of each retried closure.
	RunTwice     bool
	Declarations []stmt.Declaration
	Logger       *slog.Logger
	// OnConflict may be nil. CallSites and ExplainValues add to what it is told.
	OnConflict               func(context.Context, conflict.Explanation)
	CallSites, ExplainValues bool
	// OnEvent may be nil.
	OnEvent func(context.Context, explain.Event)
	// SharedConnections is set when others use the connections too. Their work,
	// which comes with no bound context, is passed through.
	SharedConnections bool
}

// DefaultConfig returns the settings of a handle that states none.
func DefaultConfig() Config {
	return Config{
		Queue:          true,
		Replay:         true,
		ReplayLimit:    1 << 20,
		MemoryLimit:    64 << 20,
		SchemaInterval: time.Second,
		Logger:         slog.Default(),
	}
}

const noParser = "this program was built without the SQL parser (cgo was off, or the tag unskew_noparser was set)"

// FitBuild holds a build without the parser to native, the one mode that needs no footprints.
// Auto becomes an explicit wish for it, which processes of every release give way to or refuse.
func (c *Config) FitBuild() error {
	if stmt.HasParser {
		return nil
	}
	asked := c.Mode.String()
	if c.Observe {
		asked = Observe
	} else if c.Mode == presence.Auto || c.Mode == presence.Native {
		c.Mode = presence.Native
		return nil
	}
	return fmt.Errorf("unskew: %s mode is not available: %s; build with CGO_ENABLED=1 and without that tag, or set unskew_mode to auto or native", asked, noParser)
}

var saidNoParser sync.Once

func (c *Config) logBuild() {
	if !stmt.HasParser {
		saidNoParser.Do(func() { c.Logger.Info("unskew runs in native mode: " + noParser) })
	}
}

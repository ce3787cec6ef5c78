package engine

import (
	"context"
	"time"

	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/wire"
)

// controlPatience bounds an open transaction's wait for the control connection
// behind a pooler, which may have given its last server connection to that
// transaction. It then does without: its footprint widens, or it fails with 40001.
const controlPatience = 250 * time.Millisecond

// controlContext is for one wait for work on the control connection.
func (s *Session) controlContext() (context.Context, context.CancelFunc) {
	if !s.server.pooled || s.link.status == wire.Idle {
		return s.ctx, func() {}
	}
	return context.WithTimeout(s.ctx, controlPatience)
}

// peek returns what is loaded of the catalog, for uses that can do without it.
func (s *Session) peek() *catalog.Snapshot { return s.db.schema.Peek(s.role) }

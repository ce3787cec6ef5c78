package standby

import (
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/pgerr"
)

// Run is a mode.Run.
type Run struct{ mode.Plain }

var fence = pgerr.Assert("pg_catalog.pg_is_in_recovery()", "the standby has been promoted")

// Rules has the fence check for a promotion.
func (Run) Rules() mode.Rules { return mode.Rules{Begin: mode.RepeatableRead, Fence: fence} }

package native

import "github.com/unskew/unskew/internal/mode"

// Run is a mode.Run.
type Run struct{ mode.Plain }

// Rules asks for SERIALIZABLE.
func (Run) Rules() mode.Rules { return mode.Rules{Begin: mode.Serializable} }

package appends

import _ "unsafe" // for go:linkname

// now reads the machine's monotonic clock, which its processes share. Package time
// shows it only as an offset from the start of each process.
//
//go:linkname now runtime.nanotime
func now() int64

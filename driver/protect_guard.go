package driver

import (
	"errors"
	"io"
	"runtime"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/unskew/unskew/internal/session"
)

// guardFrontend returns a BuildFrontend that stops a connection which has got no session
// because unskew's hooks were replaced. One that has a session gets a new frontend.
func (p *protection) guardFrontend(build pgconn.BuildFrontendFunc) pgconn.BuildFrontendFunc {
	return func(r io.Reader, w io.Writer) *pgproto3.Frontend {
		switch w := w.(type) {
		case *probe:
			w.found = p
		case *session.Session, session.ControlWriter:
		default:
			return build(r, guardedWriter{w})
		}
		return build(r, w)
	}
}

// guardedWriter lets through only what is sent while connecting.
type guardedWriter struct{ io.Writer }

var errUnhooked = errors.New("unskew: the connection is not protected, as its configuration's hooks were replaced; " +
	"set them before calling ProtectPool or ProtectConn")

func (w guardedWriter) Write(p []byte) (int, error) {
	// pgx calls nothing when it has finished connecting but the hooks that are gone.
	var callers [256]uintptr
	for frames, more := runtime.CallersFrames(callers[:runtime.Callers(2, callers[:])]), true; more; {
		var frame runtime.Frame
		if frame, more = frames.Next(); strings.HasSuffix(frame.Function, "/pgconn.ConnectConfig") {
			return w.Writer.Write(p)
		}
	}
	if conn, ok := w.Writer.(io.Closer); ok {
		_ = conn.Close() // or pgx waits for the server to answer a goodbye that it never got
	}
	return 0, errUnhooked
}

// probe asks a BuildFrontend whose it is.
type probe struct {
	io.Writer
	found *protection
}

// protectionOf returns what protects config, or nil.
func protectionOf(config *pgx.ConnConfig) *protection {
	if t, ok := config.Tracer.(*protectionTracer); ok {
		return t.protection
	}
	asked := &probe{Writer: io.Discard}
	config.BuildFrontend(strings.NewReader(""), asked)
	return asked.found
}

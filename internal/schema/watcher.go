// Package schema keeps a database's catalog cache current, through the control connection.
package schema

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/control"
)

const (
	// failurePause keeps statements from queueing behind a connection that cannot
	// be opened. Meanwhile they run with the widest footprint.
	failurePause = 250 * time.Millisecond
	// maxLoaders bounds the loads that nobody waits for.
	maxLoaders = 4
)

var errPaused = errors.New("the control connection has just failed")

// Watcher is a Cache that looks for changes made elsewhere.
type Watcher struct {
	*catalog.Cache
	control *control.Conn
	logger  *slog.Logger
	ctx     context.Context
	cancel  context.CancelFunc
	loaders chan struct{}
	// failed is when the latest read failed, or nil if it did not.
	failed atomic.Pointer[time.Time]
}

// Watch starts a Watcher that looks at each interval.
func Watch(conn *control.Conn, interval time.Duration, logger *slog.Logger) *Watcher {
	w := &Watcher{control: conn, logger: logger, loaders: make(chan struct{}, maxLoaders)}
	w.Cache = catalog.NewCache(w.read)
	w.ctx, w.cancel = context.WithCancel(context.Background())
	go func() {
		for {
			select {
			case <-w.ctx.Done():
				return
			case <-time.After(interval):
				_ = w.Sweep(w.ctx) // read has logged it, and what could not be checked is not trusted
			}
		}
	}()
	return w
}

// Close stops the periodic check.
func (w *Watcher) Close() { w.cancel() }

// Prefetch runs lookUp in the background, so that what it needs is there next time.
// It does nothing if too many are under way.
func (w *Watcher) Prefetch(role uint32, lookUp func(*catalog.Snapshot)) {
	select {
	case w.loaders <- struct{}{}:
		go func() {
			defer func() { <-w.loaders }()
			lookUp(w.Snapshot(w.ctx, role))
		}()
	default:
	}
}

// Warm loads what every statement needs, and has the server plan the usual queries.
func (w *Watcher) Warm(ctx context.Context) {
	s := w.Snapshot(ctx, 0)
	s.Paths()
	s.Relation(catalog.QualifiedScope, "", "pg_am")
}

// read is a catalog.Source. The connection is shared, so work outlasts a caller who gives up.
func (w *Watcher) read(ctx context.Context, work func(catalog.Conn) error) error {
	if at := w.failed.Load(); at != nil && time.Since(*at) < failurePause {
		return errPaused
	}
	done := make(chan error, 1)
	go func() {
		broken := true
		err := w.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
			err := work(catalog.Direct(ctx, pg))
			broken = pg.IsClosed()
			return err
		})
		w.note(err, broken)
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (w *Watcher) note(err error, broken bool) {
	if err == nil {
		w.failed.Store(nil)
		return
	}
	var at time.Time
	if broken {
		at = time.Now()
	}
	if w.failed.Swap(&at) == nil && w.ctx.Err() == nil {
		w.logger.Warn("unskew cannot read the catalog; statements get the widest footprint until it can", "error", err)
	}
}

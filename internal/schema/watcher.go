// Package schema keeps a database's catalog current, and tells a transaction
// whether it may have changed meanwhile.
package schema

import (
	"context"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/control"
)

const (
	// failurePause keeps statements from queueing behind a catalog that cannot
	// be read. Meanwhile they run with the widest footprint.
	failurePause = 250 * time.Millisecond
	// settlePatience bounds the wait for a schema change's COMMIT, which may
	// itself be waiting for the waiter.
	settlePatience = 2 * time.Second
	maxRoles       = 1024
)

// View is the catalog as one role saw it at one time.
type View struct {
	// Catalog is nil if it could not be read.
	Catalog *catalog.Snapshot
	// Generation grows whenever the catalog may have changed.
	Generation uint64
}

// state is replaced whole, so that statements read it without a lock.
type state struct {
	generation uint64
	// changing counts the commits in flight that may change the catalog.
	changing int
	// byRole is current only if checked, the generation at which it was last
	// compared with the server, is the present one.
	byRole  map[uint32]*catalog.Snapshot
	version string
	checked uint64
}

// Watcher serves one database's catalog.
type Watcher struct {
	control *control.Conn
	logger  *slog.Logger
	state   atomic.Pointer[state]
	stop    chan struct{}
	failing bool // belongs to the check under way

	mu        sync.Mutex
	checking  chan struct{} // closed when the check under way ends
	nextCheck time.Time     // after a failure
}

// Watch starts a Watcher that looks for changes made elsewhere at each interval.
func Watch(conn *control.Conn, interval time.Duration, logger *slog.Logger) *Watcher {
	w := &Watcher{control: conn, logger: logger, stop: make(chan struct{})}
	w.state.Store(&state{generation: 1})
	go func() {
		for {
			select {
			case <-w.stop:
				return
			case <-time.After(interval):
			}
			for role := range w.state.Load().byRole {
				w.await(context.Background(), role)
				break
			}
		}
	}()
	return w
}

// Close stops the periodic check.
func (w *Watcher) Close() { close(w.stop) }

// Reader is Current or Refresh.
type Reader func(ctx context.Context, role uint32) View

// Cached returns the catalog last read, which may be stale or nil.
func (w *Watcher) Cached(role uint32) *catalog.Snapshot { return w.state.Load().byRole[role] }

// Current returns the catalog, reading it first if a change is known or suspected.
func (w *Watcher) Current(ctx context.Context, role uint32) View {
	s := w.state.Load()
	wanted := s.generation
	for s.checked < wanted || s.byRole[role] == nil {
		if !w.await(ctx, role) {
			return View{Generation: wanted}
		}
		s = w.state.Load()
	}
	return View{Catalog: s.byRole[role], Generation: s.checked}
}

// Refresh is Current for one who suspects a change made elsewhere.
func (w *Watcher) Refresh(ctx context.Context, role uint32) View {
	w.update(func(s *state) { s.generation++ })
	return w.Current(ctx, role)
}

// Unchanged reports whether the catalog is surely the one that v shows.
func (w *Watcher) Unchanged(v View) bool {
	s := w.state.Load()
	return s.changing == 0 && s.generation == v.Generation
}

// Settled returns the catalog with every change whose COMMIT has been sent, or nil.
func (w *Watcher) Settled(ctx context.Context, role uint32) *catalog.Snapshot {
	for deadline := time.Now().Add(settlePatience); w.state.Load().changing > 0; time.Sleep(200 * time.Microsecond) {
		if ctx.Err() != nil || time.Now().After(deadline) {
			return nil
		}
	}
	return w.Current(ctx, role).Catalog
}

// BeginChange is called before a COMMIT that may change the catalog is sent.
func (w *Watcher) BeginChange() { w.update(func(s *state) { s.changing++ }) }

// EndChange is called once that COMMIT has ended, either way.
func (w *Watcher) EndChange() { w.update(func(s *state) { s.changing--; s.generation++ }) }

// Invalidate reports a possible change that no BeginChange announced.
func (w *Watcher) Invalidate() { w.update(func(s *state) { s.generation++ }) }

func (w *Watcher) update(change func(*state)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	next := *w.state.Load()
	change(&next)
	w.state.Store(&next)
}

// await starts a check unless one is under way, and waits for it. It returns
// false if the caller must do without a catalog.
func (w *Watcher) await(ctx context.Context, role uint32) bool {
	w.mu.Lock()
	if time.Now().Before(w.nextCheck) {
		w.mu.Unlock()
		return false
	}
	if w.checking == nil {
		w.checking = make(chan struct{})
		go w.check(role)
	}
	done := w.checking
	w.mu.Unlock()
	select {
	case <-done:
		return true
	case <-ctx.Done():
		return false
	}
}

func (w *Watcher) check(role uint32) {
	err := w.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error { return w.load(ctx, pg, role) })
	if err != nil {
		// A catalog that cannot be checked is not trusted.
		w.Invalidate()
		select {
		case <-w.stop:
		default:
			if !w.failing {
				w.logger.Warn("unskew cannot read the catalog; statements get the widest footprint until it can", "error", err)
			}
		}
	}
	w.failing = err != nil
	w.mu.Lock()
	defer w.mu.Unlock()
	if err != nil {
		w.nextCheck = time.Now().Add(failurePause)
	}
	close(w.checking)
	w.checking = nil
}

func (w *Watcher) load(ctx context.Context, pg *pgconn.PgConn, role uint32) error {
	before := w.state.Load()
	version, err := catalog.Version(ctx, pg)
	if err != nil {
		return err
	}
	byRole, checked := before.byRole, before.generation
	// An incomplete catalog matches no version. It is read again at each interval,
	// but not for each new role, or the roles would keep evicting one another.
	joinsIncomplete := false
	for _, other := range byRole {
		joinsIncomplete = other.Incomplete && byRole[role] == nil && before.checked == before.generation
	}
	if version != before.version && !joinsIncomplete {
		byRole = nil
		if before.checked == before.generation {
			// The change was made elsewhere: stop serving the old catalog now.
			w.update(func(s *state) { s.generation++; checked = s.generation })
		}
	}
	if byRole[role] == nil {
		snapshot, err := loadForRole(ctx, pg, role, byRole)
		if err != nil {
			return err
		}
		grown := map[uint32]*catalog.Snapshot{role: snapshot}
		if len(byRole) < maxRoles && (snapshot.Version == before.version || joinsIncomplete && snapshot.Incomplete) {
			maps.Copy(grown, byRole)
		}
		byRole, version = grown, snapshot.Version
	}
	w.update(func(s *state) { s.byRole, s.version, s.checked = byRole, version, checked })
	return nil
}

func loadForRole(ctx context.Context, pg *pgconn.PgConn, role uint32, known map[uint32]*catalog.Snapshot) (*catalog.Snapshot, error) {
	for _, other := range known {
		return other.ForRole(ctx, pg, role)
	}
	return catalog.Load(ctx, pg, role)
}

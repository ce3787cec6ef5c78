package presence

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/control"
)

const (
	// joinTimeout lets a process that has just ended leave, or a connection come back.
	joinTimeout = time.Second
	// busyTimeout lets another mode's transactions end.
	busyTimeout = 10 * time.Second
)

var (
	// ErrBusy means that something which should pass has not yet, such as the
	// transactions of another mode.
	ErrBusy = errors.New("unskew: no mode can begin yet")
	// ErrPooled refuses process mode.
	ErrPooled = fmt.Errorf("%w: process mode needs direct connections, and these go through a pooler, "+
		"which hides from unskew who else uses the database; set unskew_mode to auto, locking, cluster or native", ErrRefused)
	errClosed = errors.New("unskew: every handle is closed")
)

// Guards is what cluster mode needs. Both methods return nil if it is there.
type Guards interface {
	Check() error
	Install() error
}

// Presence is this process's standing in one database.
type Presence struct {
	// pinned holds the locks behind a pooler, in a transaction that stays open.
	control, pinned *control.Conn
	guards          Guards
	// onTerm is called before a term admits anyone.
	onTerm func(from, to Mode)
	// onEdition is called before anyone is told of an edition.
	onEdition func()

	term    atomic.Pointer[Term]
	wake    chan struct{}
	closed  chan struct{}
	started sync.Once

	mu      sync.Mutex
	wishes  []Mode // of the handles, in their order of arrival
	pooled  bool
	waiting int
	stepped chan struct{} // closed after each step
	stepErr error         // why the last step ended with no term

	coordinator
}

// New returns a Presence that joins when first entered.
func New(conn *control.Conn, guards Guards, onTerm func(from, to Mode), onEdition func()) *Presence {
	return &Presence{
		control: conn, pinned: conn.Twin(), guards: guards, onTerm: onTerm, onEdition: onEdition,
		wake: make(chan struct{}, 1), closed: make(chan struct{}), stepped: make(chan struct{}),
		coordinator: coordinator{id: newID()},
	}
}

func newID() int32 { return 1 + rand.Int32N(math.MaxInt32) }

// Close stops all work. The caller closes the control connection.
func (p *Presence) Close() {
	close(p.closed)
	p.pinned.Close()
}

// AddWish notes a handle's mode. The first explicit one decides for the process.
func (p *Presence) AddWish(wish Mode) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.wishes = append(p.wishes, wish)
}

// RemoveWish undoes one AddWish.
func (p *Presence) RemoveWish(wish Mode) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.Index(p.wishes, wish); i >= 0 {
		p.wishes = slices.Delete(p.wishes, i, i+1)
	}
}

// NotePooler says that some connection goes through a pooler.
func (p *Presence) NotePooler() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if term := p.term.Load(); !p.pooled && term != nil {
		term.end()
	}
	p.pooled = true
}

func (p *Presence) request() (wish Mode, pooled bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.IndexFunc(p.wishes, Mode.explicit); i >= 0 {
		wish = p.wishes[i]
	}
	return wish, p.pooled
}

func (p *Presence) admit(wish Mode) *Term {
	if term := p.term.Load(); term != nil && (wish == Auto || wish == term.Mode) && term.admit() {
		return term
	}
	return nil
}

// Enter admits a transaction to the current term, waiting for one if need be.
// The caller must Leave it.
func (p *Presence) Enter(ctx context.Context, wish Mode) (*Term, error) {
	if term := p.admit(wish); term != nil {
		return term, nil
	}
	if decided, pooled := p.request(); pooled && decided == Process {
		return nil, ErrPooled
	} else if wish != Auto && wish != decided {
		return nil, fmt.Errorf("%w: this handle is set to %s, and another in this process to %s", ErrRefused, wish, decided)
	}
	p.mu.Lock()
	p.waiting++
	p.mu.Unlock()
	defer func() {
		p.mu.Lock()
		p.waiting--
		p.mu.Unlock()
	}()
	p.started.Do(func() { go p.run() })
	p.wakeUp()
	for start := time.Now(); ; {
		p.mu.Lock()
		stepped, stepErr := p.stepped, p.stepErr
		p.mu.Unlock()
		if term := p.admit(wish); term != nil {
			return term, nil
		}
		if waited := time.Since(start); stepErr != nil && (waited > busyTimeout || waited > joinTimeout && !errors.Is(stepErr, ErrBusy)) {
			return nil, stepErr
		}
		select {
		case <-stepped:
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-p.closed:
			return nil, errClosed
		}
	}
}

// Current returns the mode in force, or Auto between terms.
func (p *Presence) Current() Mode {
	if term := p.term.Load(); term != nil {
		return term.Mode
	}
	return Auto
}

// Lapsed reports that a term can serve no more transactions.
func (p *Presence) Lapsed(term *Term) {
	term.end()
	p.wakeUp()
}

func (p *Presence) wakeUp() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

// InTransaction reports whether a server process still holds a term's fence. It
// lets go only after its transaction's outcome is visible.
func (p *Presence) InTransaction(term *Term, pid uint32) (open bool, err error) {
	err = p.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		c, err := readLockStatus(ctx, pg)
		open = slices.Contains(c.held, heldLock{term.fence, pid})
		return err
	})
	return open, err
}

// EndStranded ends a server process that holds a term's fence and waits for a
// connection which this process has closed. If it may not, the server's own
// timeouts must.
func (p *Presence) EndStranded(term *Term, pid uint32) {
	_ = p.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		return pg.Exec(ctx, fmt.Sprintf(`SELECT pg_catalog.pg_terminate_backend(pid)
			FROM pg_catalog.pg_stat_activity JOIN pg_catalog.pg_locks USING (pid)
			WHERE pid = %d AND wait_event = 'ClientRead' AND locktype = 'advisory' AND objsubid = 2
			AND (classid::pg_catalog.int8, objid::pg_catalog.int8) = %s`, pid, term.fence.keys())).Close()
	})
}

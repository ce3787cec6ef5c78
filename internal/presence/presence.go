// Package presence keeps apart the transactions of processes that cannot see
// each other's footprints. Advisory locks in the database decide it.
//
// A process joins by taking a token, an exclusive lock on its control
// connection, and then finding in pg_locks no other's token or fence. Each of its
// transactions takes the process's fence, a shared lock, and then checks that the
// token is still held. So a newcomer sees either the token or the fence of any
// transaction that passed the check, however long ago its process lost touch.
package presence

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/control"
)

// The first keys of the two-key advisory locks.
const (
	tokenClass = 0x756e7301
	fenceClass = 0x756e7311
)

// joinPatience lets a process that has just ended leave, or one that is joining
// at the same moment back off.
const joinPatience = time.Second

// ErrOccupied reports another process on the database.
var ErrOccupied = errors.New("unskew: another process uses this database through unskew, " +
	"and process mode protects only the transactions of one process")

// Term is one unbroken stay of this process in the database.
type Term struct {
	// Fence is the statement that a transaction runs first. If it fails with
	// SQLSTATE 22P02, the term has ended and the transaction must start again.
	Fence string
}

// Presence is this process's standing in one database.
type Presence struct {
	control *control.Conn
	id      int32
	term    atomic.Pointer[Term]
	joining chan struct{} // holds a value while someone joins
}

// New returns a Presence that joins when first entered.
func New(conn *control.Conn) *Presence {
	return &Presence{control: conn, id: rand.Int32(), joining: make(chan struct{}, 1)}
}

// Enter returns the current term, joining the database if there is none.
func (p *Presence) Enter(ctx context.Context) (*Term, error) {
	if term := p.term.Load(); term != nil {
		return term, nil
	}
	select {
	case p.joining <- struct{}{}:
		defer func() { <-p.joining }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for deadline := time.Now().Add(joinPatience); p.term.Load() == nil; {
		err := p.control.Do(p.join)
		if err == nil {
			continue
		}
		if !errors.Is(err, ErrOccupied) || time.Now().After(deadline) || ctx.Err() != nil {
			return nil, err
		}
		time.Sleep(rand.N(40 * time.Millisecond))
	}
	return p.term.Load(), nil
}

// Ended reports that a term's fence failed.
func (p *Presence) Ended(term *Term) { p.term.CompareAndSwap(term, nil) }

func (p *Presence) join(ctx context.Context, pg *pgconn.PgConn) error {
	token := rand.Int32()
	if _, err := pg.Exec(ctx, fmt.Sprintf("SELECT pg_catalog.pg_advisory_unlock_all(); SELECT pg_catalog.pg_advisory_lock(%d, %d)",
		tokenClass, token)).ReadAll(); err != nil {
		return err
	}
	other, err := control.Value(ctx, pg, fmt.Sprintf(
		`%s AND (classid = %d AND mode = 'ExclusiveLock' AND objid <> %d OR classid = %d AND objid <> %d)`,
		lockHoldersSQL, tokenClass, token, fenceClass, p.id))
	if err == nil && other == "" {
		p.term.Store(&Term{Fence: fmt.Sprintf(
			`SELECT (CASE WHEN CASE WHEN pg_catalog.pg_try_advisory_xact_lock_shared(%d, %d)
			THEN NOT pg_catalog.pg_try_advisory_xact_lock_shared(%d, %d) END
			THEN NULL ELSE 'unskew: the presence of this process has lapsed' END)::pg_catalog.int4`,
			fenceClass, p.id, tokenClass, token)})
		return nil
	}
	_, unlockErr := control.Value(ctx, pg, "SELECT pg_catalog.pg_advisory_unlock_all()")
	if err = errors.Join(err, unlockErr); err != nil {
		return err
	}
	return fmt.Errorf("%w (its server process is %s)", ErrOccupied, other)
}

const lockHoldersSQL = `SELECT pid FROM pg_catalog.pg_locks WHERE locktype = 'advisory' AND objsubid = 2
	AND database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())`

// InTransaction reports whether a server process still holds this process's
// fence. It lets go only after its transaction's outcome is visible.
func (p *Presence) InTransaction(pid uint32) (open bool, err error) {
	err = p.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		holder, err := control.Value(ctx, pg, fmt.Sprintf("%s AND classid = %d AND objid = %d AND pid = %d", lockHoldersSQL, fenceClass, p.id, pid))
		open = holder != ""
		return err
	})
	return open, err
}

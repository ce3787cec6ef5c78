package guard

import (
	"context"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// A schema change is followed by a new epoch, which fails the writers that it
// overlapped and makes other processes look at the schema. The change cannot set that
// epoch itself: any stripe may have been updated since its snapshot. So writers share an
// advisory lock as they commit, which is held alone from before the change's COMMIT
// until the epoch is set.
const announceKeys = "(1970172736, 1)"

// AwaitAnnouncedSQL returns once each schema change that has committed has its epoch.
const AwaitAnnouncedSQL = "SELECT pg_catalog.pg_advisory_lock_shared" + announceKeys + ", pg_catalog.pg_advisory_unlock_shared" + announceKeys

// maxHoldOff bounds the hold for a COMMIT that takes long.
const maxHoldOff = 2 * time.Second

// Announcement is the new epoch that is to follow a schema change.
type Announcement struct {
	holding, ended, done chan struct{}
	committed            bool
}

// Announce starts to hold the other writers off. The caller must End it.
func (s *Store) Announce() *Announcement {
	a := &Announcement{holding: make(chan struct{}), ended: make(chan struct{}), done: make(chan struct{})}
	hold := sync.OnceFunc(func() { close(a.holding) })
	go func() {
		defer close(a.done)
		announced := false
		_ = s.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
			err := inTransaction(ctx, pg, func() error {
				// The lock on the keys comes first, as it does for one who arms a key.
				if err := pg.Exec(ctx, lockKeysSQL+"; SELECT pg_catalog.pg_advisory_xact_lock"+announceKeys).Close(); err != nil {
					return err
				}
				hold()
				select {
				case <-a.ended:
				case <-time.After(maxHoldOff):
					return nil
				}
				if announced = true; !a.committed {
					return nil
				}
				return pg.Exec(ctx, newEpochSQL).Close()
			})
			if announced = announced && err == nil; !announced {
				return err
			}
			return s.reload(ctx, pg)
		})
		if hold(); !announced {
			if <-a.ended; a.committed {
				_ = s.renew() // if this fails too, the other processes notice at their next check
			}
		}
	}()
	return a
}

// AwaitHold returns once no other writer can commit, or that has failed.
func (a *Announcement) AwaitHold() { <-a.holding }

// End says whether the change may have committed.
func (a *Announcement) End(committed bool) {
	a.committed = committed
	close(a.ended)
}

// Await returns once the epoch has been set, or that has failed.
func (a *Announcement) Await() { <-a.done }

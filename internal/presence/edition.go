package presence

import (
	"fmt"
	"time"
)

// In locking mode, an edition is a stretch of time in which no schema change commits
// through unskew. The holder of a token takes an edition's lock, and then must find no
// change's lock in pg_locks. A schema change takes that, and then must find no edition's
// lock. So a process that doubts its catalog when an edition begins can trust it for as
// long as the edition's lock is held.

// Edition is one such stretch.
type Edition struct {
	// Lock has the keys of a lock that cannot be shared while the edition lasts.
	Lock [2]int32
}

// change is shared by each transaction that may change the schema.
var change = lock{kind: edition}

var (
	// AnnounceChangeSQL asks for every edition to end, until the transaction does.
	AnnounceChangeSQL = "SELECT pg_catalog.pg_advisory_xact_lock_shared" + change.keys()
	// AnyEditionSQL gives a row while one has not, and AnyChangeSQL while a transaction asks for that.
	AnyEditionSQL = anyLockSQL("mode OPERATOR(pg_catalog.=) 'ExclusiveLock'")
	AnyChangeSQL  = anyLockSQL("objid OPERATOR(pg_catalog.=) '0'")
)

func anyLockSQL(condition string) string {
	return fmt.Sprintf(`SELECT FROM pg_catalog.pg_locks WHERE locktype OPERATOR(pg_catalog.=) 'advisory'
		AND objsubid OPERATOR(pg_catalog.=) 2 AND classid OPERATOR(pg_catalog.=) '%d' AND %s
		AND database OPERATOR(pg_catalog.=) (SELECT oid FROM pg_catalog.pg_database WHERE datname OPERATOR(pg_catalog.=) pg_catalog.current_database())
		LIMIT 1`, edition, condition)
}

const (
	// editionPause bounds how long a schema change goes unnoticed.
	editionPause = 200 * time.Millisecond
	// calm is how long after one the next edition begins, so that a migration seldom waits twice.
	calm = 2 * time.Second
	// An edition's lock outlasts its use, for the commits that are on their way. Those who
	// share a leader's must first have a look of their own.
	directNotice, pooledNotice = 30 * time.Millisecond, editionPause + 100*time.Millisecond
)

// editions is the coordinator's state for them.
type editions struct {
	// changeSeen is when a schema change was last seen, and noticed when the edition in force was first in its way.
	changeSeen, noticed time.Time
}

// Edition returns the one in force, or nil.
func (t *Term) Edition() *Edition { return t.edition.Load() }

// tendEdition ends or begins the edition of term, which may be nil, by what c shows.
func (p *Presence) tendEdition(c lockStatus, term *Term) (err error) {
	isEditionOf := func(pid uint32) func(heldLock) bool {
		return func(h heldLock) bool { return h.kind == edition && h.lock != change && h.pid == pid }
	}
	now, wanted := time.Now(), term != nil && term.Mode == Locking && !c.has(change)
	if c.has(change) {
		p.changeSeen = now
	}
	own, holds := c.find(isEditionOf(c.self))
	if !wanted || !holds {
		if term != nil && !wanted {
			term.edition.Store(nil)
		}
		if !holds {
			p.noticed = time.Time{}
		} else if p.noticed.IsZero() {
			p.noticed = now
		} else if now.Sub(p.noticed) >= p.holder.notice() {
			return p.holder.giveBack(own.lock, c.self)
		}
	}
	if !wanted {
		return nil
	}
	if p.noticed = (time.Time{}); !holds && c.selfHolds(term.token) && now.Sub(p.changeSeen) >= calm {
		if err = p.holder.borrow(lock{kind: edition, id: newID()}, c.self); err == nil {
			c, err = p.holder.lockStatus()
		}
		if err != nil {
			return err
		}
	}
	holder, _ := c.find(func(h heldLock) bool { return h.lock == term.token })
	held, found := c.find(isEditionOf(holder.pid))
	switch next, current := (Edition{[2]int32{int32(edition), held.id}}), term.Edition(); {
	case !found || c.has(change):
		term.edition.Store(nil)
	case current == nil || *current != next:
		p.onEdition()
		term.edition.Store(&next)
	}
	return nil
}

func (h lockHolder) notice() time.Duration {
	if h.pooled {
		return pooledNotice
	}
	return directNotice
}

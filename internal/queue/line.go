package queue

import (
	"slices"
	"time"
)

// The waiting line. A ticket gets all that it wants at once, or nothing, so only
// those that start again can hold one key while they wait for another.

// leaseCheck is how often leases are looked at while someone waits.
const leaseCheck = 10 * time.Millisecond

// entry is a key that some ticket holds or wants.
type entry struct {
	users     int
	holders   []*Ticket
	exclusive bool
	// reservedIn is the pass over the line in which an earlier waiter wanted it.
	reservedIn uint64
}

func (e *entry) admits(exclusive bool) bool { return len(e.holders) == 0 || !exclusive && !e.exclusive }

func (q *Queue) addWantLocked(t *Ticket, w want) *want {
	if w.entry = q.entries[w.Hash]; w.entry == nil {
		if q.entries == nil {
			q.entries = map[uint64]*entry{}
		}
		if n := len(q.spare); n > 0 {
			w.entry, q.spare = q.spare[n-1], q.spare[:n-1]
		} else {
			w.entry = new(entry)
		}
		q.entries[w.Hash] = w.entry
	}
	w.entry.users++
	t.wants = append(t.wants, w)
	return &t.wants[len(t.wants)-1]
}

func (q *Queue) dropWantsLocked(t *Ticket) {
	for _, w := range t.wants {
		if w.entry.users--; w.entry.users == 0 {
			delete(q.entries, w.Hash)
			q.spare = append(q.spare, w.entry)
		}
	}
	clear(t.wants)
	t.wants = t.wants[:0]
}

func (t *Ticket) take(w *want) {
	w.held, w.entry.exclusive = true, w.Exclusive
	w.entry.holders = append(w.entry.holders, t)
}

func (t *Ticket) releaseKeys() {
	for i := range t.wants {
		if w := &t.wants[i]; w.held {
			w.held = false
			w.entry.holders = slices.DeleteFunc(w.entry.holders, func(holder *Ticket) bool { return holder == t })
		}
	}
}

// releaseLocked frees all that t holds or waits for.
func (q *Queue) releaseLocked(t *Ticket) {
	t.releaseKeys()
	if t.waiting {
		t.waiting = false
		q.waiters = slices.DeleteFunc(q.waiters, func(waiter *Ticket) bool { return waiter == t })
	}
	if !t.running {
		return
	}
	last := len(q.running) - 1
	q.running[t.index] = q.running[last]
	q.running[t.index].index = t.index
	q.running[last], q.running = nil, q.running[:last]
	if t.running = false; t.shape != nil {
		t.shape.running--
	}
	if q.alone == t {
		q.alone = nil
	}
}

// lineUpLocked puts t in the line. One that has waited before goes to the front.
func (q *Queue) lineUpLocked(t *Ticket, front bool, now time.Time) {
	at := len(q.waiters)
	if t.waiting, t.atFront = true, front; front {
		if i := slices.IndexFunc(q.waiters, func(waiter *Ticket) bool { return !waiter.atFront }); i >= 0 {
			at = i
		}
	}
	q.waiters = slices.Insert(q.waiters, at, t)
	q.admitLocked(now)
}

// admitLocked lets in, in order, those that no holder or earlier waiter is in the way of.
func (q *Queue) admitLocked(now time.Time) {
	q.pass++
	closed := q.alone != nil
	q.waiters = slices.DeleteFunc(q.waiters, func(t *Ticket) bool {
		room := t.running || !closed && (!t.alone || len(q.running) == 0) && (t.shape == nil || !t.shape.full())
		closed = closed || t.alone
		if room && q.keysFreeLocked(t) {
			q.grantLocked(t, now)
			return true
		}
		for i := range t.wants {
			t.wants[i].entry.reservedIn = q.pass
		}
		return false
	})
	if len(q.waiters) > 0 && !q.timing {
		q.timing = true
		time.AfterFunc(leaseCheck, q.expire)
	}
}

func (q *Queue) keysFreeLocked(t *Ticket) bool {
	for i := range t.wants {
		if w := &t.wants[i]; !w.held && (!w.entry.admits(w.Exclusive) || !t.running && w.entry.reservedIn == q.pass) {
			return false
		}
	}
	return true
}

func (q *Queue) grantLocked(t *Ticket, now time.Time) {
	for i := range t.wants {
		if w := &t.wants[i]; !w.held {
			t.take(w)
		}
	}
	if !t.running {
		t.running, t.index, q.running = true, len(q.running), append(q.running, t)
		if t.shape != nil {
			t.shape.running++
		}
	}
	if t.alone {
		q.alone = t
	}
	t.waiting, t.admitted, t.since = false, now, q.clock
	t.turn <- struct{}{}
}

// waitsFor reports whether t's wait depends on a key that target holds.
func (t *Ticket) waitsFor(target *Ticket, pass uint64) bool {
	t.visited = pass
	for _, w := range t.wants {
		if w.held || w.entry.admits(w.Exclusive) {
			continue
		}
		for _, holder := range w.entry.holders {
			if holder == target || holder.waiting && holder.visited != pass && holder.waitsFor(target, pass) {
				return true
			}
		}
	}
	return false
}

// expire passes the holders that have overstayed.
func (q *Queue) expire() {
	q.mu.Lock()
	defer q.mu.Unlock()
	now := time.Now()
	for _, t := range slices.Clone(q.running) {
		held := now.Sub(t.admitted)
		if t.waiting || held < t.lease || len(q.waiters) == 0 {
			continue
		}
		// Many waiters mean that the lease is too short. One or two may be the holder itself.
		const manyWaiters = 3
		if (t.remote || len(q.waiters) >= manyWaiters) && t.shape != nil {
			t.shape.noteHold(held)
		}
		for _, w := range t.wants {
			if w.held && w.entry.users > 1 {
				w.class.noteOverstay(now)
			}
		}
		q.releaseLocked(t)
	}
	q.timing = false
	q.admitLocked(now)
}

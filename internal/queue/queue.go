package queue

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/unskew/unskew/conflict"
)

const (
	maxWants = 32
	// maxRestarts bounds how often one run is told to start again.
	maxRestarts = 2
	// maxDivergence stops the restarts of a shape whose answers they change.
	maxDivergence  = 0.3
	blocksToWarmUp = 64
)

// Queue serves one database. The zero value is ready for use.
type Queue struct {
	// activeUntil is in Unix nanoseconds. Past it, nothing is hot or limited.
	activeUntil atomic.Int64

	mu             sync.Mutex
	classes        map[conflict.TableID][]*class
	classCount     int
	shapes         map[Name]*shape
	uses           []use
	runs           uint64
	losses, blocks streak

	entries map[uint64]*entry
	spare   []*entry
	running []*Ticket
	waiters []*Ticket
	alone   *Ticket
	pass    uint64
	timing  bool

	// clock counts commits, and written has the last for most keys lately written.
	clock   uint64
	written [4096]struct{ hash, at uint64 }
}

// Name tells shapes apart.
type Name struct{ Given, Statement string }

// Key stands for the rows that have one value of a class.
type Key struct {
	Hash      uint64
	Exclusive bool
	class     *class
}

type want struct {
	Key
	entry     *entry
	predictor *predictor
	held      bool
	// late is set if the run learnt of it after its snapshot.
	late, used, written, blamed bool
}

// Ticket is one run's place. The zero value holds nothing.
type Ticket struct {
	name     Name
	shape    *shape // nil if the queue was not active
	values   []conflict.Value
	wants    []want
	alone    bool
	remote   bool
	fragile  bool
	lease    time.Duration
	restarts int

	waiting, running, atFront bool
	index                     int // in Queue.running
	admitted                  time.Time
	since, visited            uint64
	turn                      chan struct{}
}

// Request is what is known of a run before its snapshot.
type Request struct {
	Name Name
	// First is the footprint of its first statement. It is nil unless the queue is Active.
	First *conflict.Footprint
	// Retry marks a run that follows a lost one, which used Keys.
	Retry bool
	Keys  []Key
	// Alone, if not zero, is how long the run is to have the database to itself.
	Alone time.Duration
	// Remote is set if other processes run transactions too, and Fragile if a write
	// to anything that the run reads will fail it.
	Remote, Fragile bool
}

// Active reports whether footprints are of any use to the queue.
func (q *Queue) Active() bool {
	until := q.activeUntil.Load()
	if until != 0 && time.Now().UnixNano() > until {
		q.activeUntil.CompareAndSwap(until, 0)
	}
	return until != 0
}

// Enter puts t in the line. It must be followed by Wait, and in the end by Leave.
func (q *Queue) Enter(t *Ticket, r Request) {
	if t.turn == nil {
		t.turn = make(chan struct{}, 1)
	}
	now := time.Now()
	q.mu.Lock()
	defer q.mu.Unlock()
	t.name, t.shape, t.restarts, t.remote, t.fragile = r.Name, nil, 0, r.Remote, r.Fragile
	t.alone, t.lease = r.Alone > 0, max(r.Alone, minLease)
	if r.First != nil {
		t.shape = q.shapeLocked(r.Name)
		t.lease, t.values = max(t.lease, t.shape.lease()), appendValues(t.values[:0], r.First)
		q.predictLocked(t, r, now)
	}
	q.lineUpLocked(t, r.Retry, now)
}

func (q *Queue) predictLocked(t *Ticket, r Request, now time.Time) {
	s := t.shape
	if len(r.First.Writes) == 0 && !s.isWriter() {
		return
	}
	uses := q.noteUsesLocked(s, r.First, now)
	add := func(key Key) *want {
		if w := t.find(key.Hash); w != nil || len(t.wants) == maxWants {
			return w
		}
		return q.addWantLocked(t, want{Key: key})
	}
	for _, u := range uses {
		if w := add(Key{u.hash, s.writes(u.class), u.class}); w != nil {
			w.used, w.written = true, w.written || u.writes
		}
	}
	for _, key := range r.Keys {
		add(Key{key.Hash, s.writes(key.class), key.class})
	}
	for _, p := range s.predictors {
		if hash, ok := p.predict(t.values); ok && p.class.hot(now) && t.find(hash) == nil {
			if w := add(Key{hash, s.writes(p.class), p.class}); w != nil {
				w.predictor = p
			}
		}
	}
}

func (t *Ticket) find(hash uint64) *want {
	for i := range t.wants {
		if t.wants[i].Hash == hash {
			return &t.wants[i]
		}
	}
	return nil
}

// Ready reports whether Wait would return at once.
func (t *Ticket) Ready() bool { return len(t.turn) > 0 }

// Wait returns when it is t's turn, or false if ctx ends first.
func (t *Ticket) Wait(ctx context.Context) bool {
	if t.Ready() {
		<-t.turn
		return true
	}
	select {
	case <-t.turn:
		return true
	case <-ctx.Done():
		return false
	}
}

// Global appends the keys that t should hold across processes too, in the order
// in which all take them.
func (q *Queue) Global(t *Ticket, keys []Key) []Key {
	if !t.remote || len(t.wants) == 0 {
		return keys
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, w := range t.wants {
		if w.class.global {
			keys = append(keys, w.Key)
		}
	}
	slices.SortFunc(keys, func(a, b Key) int { return cmp.Compare(uint32(a.Hash), uint32(b.Hash)) })
	return keys
}

// Keys returns the keys that t has come to want.
func (t *Ticket) Keys() (keys []Key) {
	for i := range t.wants {
		keys = append(keys, t.wants[i].Key)
	}
	return keys
}

// Watches reports whether Touch needs to hear of t's statements.
func (t *Ticket) Watches() bool { return t.shape != nil }

// Touch is told of each later statement before it is sent. If it returns true,
// which it does only if it may, the run must start again, after another Wait.
func (q *Queue) Touch(t *Ticket, f *conflict.Footprint, mayRestart func() bool) (restart bool) {
	now := time.Now()
	q.mu.Lock()
	defer q.mu.Unlock()
	s := t.shape
	if len(f.Writes) == 0 && !s.isWriter() {
		return false
	}
	for _, u := range q.noteUsesLocked(s, f, now) {
		w := t.find(u.hash)
		if w == nil {
			if len(t.wants) == maxWants {
				continue
			}
			s.learn(u, t.values)
			w = q.addWantLocked(t, want{Key: Key{u.hash, s.writes(u.class), u.class}, late: true})
			last := q.written[u.hash%uint64(len(q.written))]
			free := w.entry.admits(w.Exclusive)
			if free && t.running {
				t.take(w)
			}
			changed := !free || last.hash == u.hash && last.at > t.since
			restart = restart || changed && (w.Exclusive || t.fragile) || t.remote && u.class.shouldRestart()
		}
		w.used, w.written = true, w.written || u.writes
	}
	if !restart || !t.running || t.restarts == maxRestarts || s.divergence > maxDivergence || !mayRestart() {
		return false
	}
	t.restarts++
	s.limit.noteRestart(s.running)
	for i := range t.wants {
		t.wants[i].late = false
	}
	// It keeps its keys, so that what it has read stays true, unless that would deadlock.
	if q.pass++; t.waitsFor(t, q.pass) {
		t.releaseKeys()
	}
	q.lineUpLocked(t, true, now)
	return true
}

// Lost learns from a run that lost a conflict, before it leaves. It returns the
// keys in its footprint.
func (q *Queue) Lost(t *Ticket, f *conflict.Footprint, blames []Blame) (keys []Key) {
	now := time.Now()
	q.mu.Lock()
	defer q.mu.Unlock()
	var until time.Time
	if q.losses.extend(now, q.runs) >= warmUp {
		until = now.Add(warmGap)
	}
	for _, b := range blames {
		c := q.classLocked(b, now)
		if c == nil {
			continue
		}
		c.noteConflict(now, q.runs)
		if c.contested |= b.Contested; c.hotUntil.After(until) {
			until = c.hotUntil
		}
		for i := range t.wants {
			t.wants[i].blamed = t.wants[i].blamed || t.wants[i].class.table == c.table
		}
	}
	if until.After(now) && until.UnixNano() > q.activeUntil.Load() {
		q.activeUntil.Store(until.UnixNano())
	}
	if t.shape != nil {
		t.shape.limit.noteLoss(t.shape.running)
	}
	for _, u := range q.noteUsesLocked(q.shapeLocked(t.name), f, now) {
		if len(keys) < maxWants && !slices.ContainsFunc(keys, func(k Key) bool { return k.Hash == u.hash }) {
			keys = append(keys, Key{Hash: u.hash, class: u.class})
		}
	}
	return keys
}

// Blocked learns from a run that has waited for a row on the server, before it leaves.
// That loses nothing, but many runs that wait are slower than a few that do not.
func (q *Queue) Blocked(t *Ticket) {
	now := time.Now()
	q.mu.Lock()
	defer q.mu.Unlock()
	if until := now.Add(warmGap).UnixNano(); q.blocks.extend(now, q.runs) >= blocksToWarmUp && until > q.activeUntil.Load() {
		q.activeUntil.Store(until)
	}
	if t.shape != nil {
		t.shape.limit.noteBlock(t.shape.running)
	}
}

// Outcome is how a run ended.
type Outcome uint8

// The outcomes.
const (
	Failed Outcome = iota
	Committed
	// Diverged is a replay whose answers came out differently.
	Diverged
)

// Leave gives up t's place.
func (q *Queue) Leave(t *Ticket, outcome Outcome) {
	now := time.Now()
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.runs++; t.shape != nil {
		q.learnLocked(t, outcome, now)
	}
	q.releaseLocked(t)
	q.dropWantsLocked(t)
	if t.shape = nil; t.Ready() {
		<-t.turn
	}
	q.admitLocked(now)
}

func (q *Queue) learnLocked(t *Ticket, outcome Outcome, now time.Time) {
	s, committed := t.shape, outcome == Committed
	if t.restarts > 0 {
		s.divergence.observe(outcome == Diverged, 16)
	}
	if committed {
		s.noteCommit(now)
		if q.clock++; t.running {
			s.noteHold(now.Sub(t.admitted))
		}
	}
	for _, w := range t.wants {
		if t.remote && w.used && (committed || w.blamed) {
			w.class.noteUse(w.late, !committed)
		}
		if !committed {
			continue
		}
		if w.held {
			w.class.overstays.observe(false, overstayWindow)
		}
		if w.predictor != nil {
			s.scorePredictor(w.predictor, w.used)
		}
		if w.written {
			last := &q.written[w.Hash%uint64(len(q.written))]
			last.hash, last.at = w.Hash, q.clock
		}
	}
}

package conflict

import "slices"

// A model of PostgreSQL's snapshots, row locks and rechecks, on one table.

// version is a row on the server.
type version struct {
	tuple
	// born changes when the row is inserted or deleted, and written at every write.
	born, written int
}

type versions [modelKeys]version

func (v *versions) relation() (r relation) {
	for key := range v {
		r[key] = v[key].tuple
	}
	return r
}

// lockMode is ordered so that two modes conflict if their sum is above exclusive.
type lockMode uint8

const (
	keyShare lockMode = iota + 1
	shared
	noKeyUpdate
	exclusive
)

var lockModes = [verbs]lockMode{
	locksKey: keyShare, checksParent: keyShare, locksShared: shared,
	setsA: noKeyUpdate, setsB: noKeyUpdate, bumpsB: noKeyUpdate, locksRow: exclusive, deletes: exclusive,
}

type server struct {
	states   []versions // after each commit
	backends []*backend
	stamp    int
}

func (s *server) latest() *versions { return &s.states[len(s.states)-1] }

// work is what a rollback takes back.
type work struct {
	own   versions
	locks [modelKeys]lockMode
}

func (w *work) wrote(key int) bool { return w.own[key].written != 0 }

type backend struct {
	*server
	work
	pause    func() // lets others run
	fixed    bool   // REPEATABLE READ
	snapshot *versions
	waitsFor *backend
	// fate is set once the server has ended the transaction.
	fate fate
}

type fate uint8

const (
	going fate = iota
	succeeded
	failed // by a constraint
	deadlocked
	refused
	fates
)

func (b *backend) sees(in *versions, key int) version {
	if b.wrote(key) {
		return b.own[key]
	}
	return in[key]
}

func (b *backend) blocker(blocks func(*backend) bool) *backend {
	if i := slices.IndexFunc(b.backends, func(o *backend) bool { return o != b && blocks(o) }); i >= 0 {
		return b.backends[i]
	}
	return nil
}

// await reports false on a deadlock.
func (b *backend) await(blocks func(*backend) bool) bool {
	for b.waitsFor = b.blocker(blocks); b.waitsFor != nil; b.waitsFor = b.blocker(blocks) {
		for o := b.waitsFor; o != nil; o = o.waitsFor {
			if o == b {
				b.waitsFor, b.fate = nil, deadlocked
				return false
			}
		}
		b.pause()
	}
	return true
}

func (b *backend) write(key int, t tuple) {
	v := b.sees(b.latest(), key)
	if b.stamp++; v.present != t.present {
		v.born = b.stamp
	}
	b.own[key] = version{t, v.born, b.stamp}
}

func (b *backend) execute(q query) (got answer) {
	b.pause()
	if b.snapshot == nil || !b.fixed {
		b.snapshot = b.latest()
	}
	if q.join != anyValue {
		got.joined = b.sees(b.snapshot, q.join).tuple
	}
	if q.verb == inserts || q.verb == insertsOrSkips {
		return b.insert(q, got)
	}
	for key := range modelKeys {
		v := b.sees(b.snapshot, key)
		if !q.picks(key, v.tuple) {
			continue
		}
		if q.verb != selects {
			if v = b.lock(q, key, v); b.fate != going {
				return got
			} else if !q.picks(key, v.tuple) {
				continue
			}
		}
		if got.rows[key] = q.show(v.tuple); q.verb >= setsA && q.verb <= deletes {
			b.write(key, q.change(v.tuple))
		}
		if q.first {
			break
		}
	}
	got.failed = q.verb == checksParent && !got.rows[q.key].present
	return got
}

// lock returns the version to recheck. It follows updates, but not a row that is deleted and inserted again.
func (b *backend) lock(q query, key int, found version) version {
	b.pause()
	mode := lockModes[q.verb]
	gone := func() bool { return b.sees(b.latest(), key).born != found.born }
	blocks := func(o *backend) bool { return !gone() && o.locks[key]+mode > exclusive }
	if q.skips && b.blocker(blocks) != nil || !b.await(blocks) {
		return version{}
	}
	now := b.sees(b.latest(), key)
	if b.fixed && (gone() || mode != keyShare && now != found) {
		b.fate = refused // The first updater wins.
	}
	if gone() {
		return version{}
	}
	if b.locks[key] = max(b.locks[key], mode); mode == keyShare {
		return found
	}
	return now
}

func (b *backend) insert(q query, got answer) answer {
	if !b.await(func(o *backend) bool { return o.wrote(q.key) }) {
		return got
	}
	switch now := b.sees(b.latest(), q.key); {
	case !now.present:
		b.write(q.key, q.value)
		b.locks[q.key], got.rows[q.key].present = exclusive, true
	case q.verb == inserts:
		got.failed = true
	case b.fixed && now != b.sees(b.snapshot, q.key):
		b.fate = refused
	}
	return got
}

func (b *backend) commit() {
	var next versions
	for key := range next {
		next[key] = b.sees(b.latest(), key)
	}
	b.states, b.work, b.fate = append(b.states, next), work{}, succeeded
}

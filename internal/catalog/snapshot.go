package catalog

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
)

// Snapshot looks things up in a Cache for one role, and loads what is missing. A
// lookup that fails finds nothing, and sets Err. What it finds must not be changed.
// It is not safe for concurrent use.
type Snapshot struct {
	Role uint32

	cache *Cache
	// ctx is nil if it may not wait for the server.
	ctx context.Context
	err error
	// stale is set once it has used an entry that it could not wait to check.
	stale bool
	// seen holds what has been looked up while recording.
	seen    map[key]*entry
	planned *Basis
}

var errNotLoaded = errors.New("that part of the catalog has not been loaded")

// Snapshot returns a Snapshot that waits for the server while ctx lasts.
func (c *Cache) Snapshot(ctx context.Context, role uint32) *Snapshot {
	return &Snapshot{Role: role, cache: c, ctx: ctx}
}

// Peek returns a Snapshot that never waits, and so may be Stale.
func (c *Cache) Peek(role uint32) *Snapshot { return &Snapshot{Role: role, cache: c} }

// Reset makes s a new Snapshot, without allocating.
func (s *Snapshot) Reset(ctx context.Context, c *Cache, role uint32, waits bool) {
	if *s = (Snapshot{Role: role, cache: c}); waits {
		s.ctx = ctx
	}
}

// ID tells the caches of a process apart.
func (s *Snapshot) ID() uint64 { return s.cache.id }

// Err returns why a lookup has failed, if one has.
func (s *Snapshot) Err() error { return s.err }

// Stale reports whether something that was found may be out of date.
func (s *Snapshot) Stale() bool { return s.stale }

// Ready loads what every statement needs, and reports whether all is well.
func (s *Snapshot) Ready() bool { return s.globals() != noGlobals }

// entries returns the entry of each key, or nil after a failure.
func (s *Snapshot) entries(keys ...key) []*entry {
	found := make([]*entry, len(keys))
	var wanted []key
	for i, k := range keys {
		if found[i] = s.seen[k]; found[i] == nil {
			if found[i] = s.cache.peek(k); found[i] == nil || !s.cache.isCurrent(found[i], 0) {
				wanted = append(wanted, k)
			}
		}
	}
	switch {
	case wanted == nil || s.err != nil:
	case s.ctx == nil:
		s.stale = true
	default:
		s.err = s.cache.fetch(s.ctx, wanted, s.Role)
		for i, k := range keys {
			if slices.Contains(wanted, k) {
				found[i] = s.cache.peek(k)
			}
		}
	}
	if slices.Contains(found, nil) {
		s.err = cmp.Or(s.err, errNotLoaded)
		return nil
	}
	for _, e := range found {
		e.used.Store(s.cache.sweeps.Load())
		if s.seen != nil && s.seen[e.keys[0]] != e {
			for _, k := range e.keys {
				s.seen[k] = e
			}
		}
	}
	return found
}

// valueOf returns the value of a key, or the zero value after a failure.
func valueOf[T any](s *Snapshot, k key) (value T) {
	e := s.seen[k]
	if e == nil {
		found := s.entries(k)
		if found == nil {
			return value
		}
		e = found[0]
	}
	value, _ = e.value.(T)
	return value
}

// Basis is the entries that a plan was made from. It is safe for concurrent use.
type Basis struct {
	entries []*entry
	// newest is when the last of them was loaded.
	newest Instant
	// confirmed is the cache's revision at which all were last found current, plus one.
	confirmed atomic.Uint64
}

// Record runs plan, and returns what it looked up. The result is nil if a lookup failed.
func (s *Snapshot) Record(plan func()) *Basis {
	s.seen, s.planned = map[key]*entry{}, nil
	defer func() { s.seen = nil }()
	if !s.Ready() {
		return nil
	}
	if plan(); s.err != nil {
		return nil
	}
	s.planned = new(Basis)
	for k, e := range s.seen {
		if k == e.keys[0] {
			s.planned.entries, s.planned.newest = append(s.planned.entries, e), max(s.planned.newest, e.loaded)
		}
	}
	return s.planned
}

// Reuse reports whether a plan made from b may be used again.
func (s *Snapshot) Reuse(b *Basis) bool {
	if !s.confirm(b, 0) || b.confirmed.Load() == 0 {
		return false
	}
	s.planned = b
	return true
}

// Planned returns the Basis of the latest plan that was recorded or reused, or nil.
func (s *Snapshot) Planned() *Basis { return s.planned }

// Recheck has the server confirm b even if no change is known, and reports whether it did.
func (s *Snapshot) Recheck(b *Basis) bool { return s.confirm(b, s.cache.clock.Add(1)) }

// Held reports whether a plan made from b has been right until now. A change whose
// COMMIT is in flight may have taken effect, so then the server is asked.
func (s *Snapshot) Held(b *Basis) bool {
	if s.cache.changing.Load() > 0 {
		return s.Recheck(b)
	}
	return s.confirm(b, 0)
}

// confirm reports whether every entry of b is as the server has it. It leaves
// b.confirmed at 0 if one has been dropped all the same.
func (s *Snapshot) confirm(b *Basis, since Instant) bool {
	c := s.cache
	revision := c.revision.Load() + 1
	if since == 0 && b.confirmed.Load() == revision {
		return true
	}
	sweeps, current := c.sweeps.Load(), true
	for _, e := range b.entries {
		e.used.Store(sweeps)
		current = current && c.isCurrent(e, since)
	}
	switch {
	case current:
	case s.ctx == nil:
		s.stale, revision = true, ^uint64(0)
	default:
		if err := c.source(s.ctx, func(conn Conn) error { return c.check(conn, b.entries, since) }); err != nil {
			s.err = err
			return false
		}
	}
	if slices.ContainsFunc(b.entries, func(e *entry) bool { return e.dropped.Load() }) {
		revision = 0
	}
	b.confirmed.Store(revision)
	return !slices.ContainsFunc(b.entries, func(e *entry) bool { return e.changed.Load() })
}

// Signature is a hash of what the plan rests on.
func (b *Basis) Signature() (sum uint64) {
	for _, e := range b.entries {
		sum += e.stamp
	}
	return sum
}

// Size estimates the bytes that b holds.
func (b *Basis) Size() int { return 64 + 8*len(b.entries) }

// Has reports whether the plan rests on a relation.
func (b *Basis) Has(oid uint32) bool {
	return slices.ContainsFunc(b.entries, func(e *entry) bool { return slices.Contains(e.keys, key{kind: relationKind, oid: oid}) })
}

// Names returns the names that the plan rests on, each with its schema and a dot.
func (b *Basis) Names() (names []string) {
	for _, e := range b.entries {
		switch value := e.value.(type) {
		case *family:
			for _, r := range value.members {
				names = append(names, r.Schema+"."+r.Name)
			}
		case *Function:
			names = append(names, value.Schema+"."+value.Name)
		case *Type:
			names = append(names, value.Schema+"."+value.Name)
		case named:
			names = append(names, e.keys[0].schema+"."+e.keys[0].name)
		}
	}
	return names
}

// Objects returns the OIDs of the user's relations and functions that the plan rests on.
func (b *Basis) Objects() (relations, functions []uint32) {
	for _, e := range b.entries {
		switch k := e.keys[0]; {
		case IsBuiltin(k.oid):
		case k.kind == relationKind:
			relations = append(relations, k.oid)
		case k.kind == functionKind:
			functions = append(functions, k.oid)
		}
	}
	return relations, functions
}

// Merge returns a Basis with the entries of all.
func Merge(all []*Basis) *Basis {
	merged, seen := new(Basis), map[*entry]bool{}
	for _, b := range all {
		for _, e := range b.entries {
			if !seen[e] {
				merged.entries, merged.newest, seen[e] = append(merged.entries, e), max(merged.newest, e.loaded), true
			}
		}
	}
	return merged
}

// Witness holds a transaction to the definitions of its snapshot. The server
// uses the latest ones, and a table that has been truncated, rewritten or swapped
// since the snapshot shows it the wrong rows.
type Witness struct {
	// Since is an instant before the snapshot. What was loaded before it, and is still
	// current, was so in between.
	Since Instant
	shown map[*entry]bool
}

// Shows reports whether the snapshot of conn's transaction shows all of b. It asks
// only about what was loaded later, and only once.
func (w *Witness) Shows(conn Conn, b *Basis) (bool, error) {
	if !w.MustAsk(b) {
		return true, nil
	}
	late := slices.DeleteFunc(slices.Clone(b.entries), w.knows)
	same, err := compareStamps(conn, late)
	if w.shown == nil {
		w.shown = map[*entry]bool{}
	}
	for i := range same {
		w.shown[late[i]] = same[i]
	}
	return err == nil && !slices.Contains(same, false), err
}

// Precedes reports whether some of b was loaded after the witness began.
func (w *Witness) Precedes(b *Basis) bool { return b.newest >= w.Since }

// MustAsk reports whether Shows would need the connection.
func (w *Witness) MustAsk(b *Basis) bool {
	return b.newest >= w.Since && slices.ContainsFunc(b.entries, func(e *entry) bool { return !w.knows(e) })
}

func (w *Witness) knows(e *entry) bool { return e.loaded < w.Since || w.shown[e] }

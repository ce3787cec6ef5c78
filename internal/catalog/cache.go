package catalog

import (
	"context"
	"fmt"
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"
)

// Instant is a reading of a Cache's logical clock.
type Instant = uint64

// Cache holds the parts of one database's catalog that statements have used. It is
// safe for concurrent use.
//
// Each entry knows when it was last compared with the server. A change that is known
// or suspected only moves a horizon: entries checked before it are checked again by
// whoever needs them next, and only those that differ are loaded again.
type Cache struct {
	id     uint64
	source Source
	server atomic.Pointer[server]
	// shared is the cache that a Private one was made from.
	shared *Cache

	clock atomic.Uint64
	// horizon applies to objects and names, and wideHorizon to globals and paths.
	horizon, wideHorizon atomic.Uint64
	// suspected is when a change was last reported or found.
	suspected atomic.Uint64
	// revision grows whenever an entry may have stopped being current.
	revision atomic.Uint64
	// changing counts the commits in flight that may change the catalog.
	changing atomic.Int32
	sweeps   atomic.Uint64

	mu      sync.RWMutex
	entries map[key]*entry
}

// entry is one part of the catalog, as it was at one time.
type entry struct {
	// keys has one key, or one for each relation of a family.
	keys  []key
	stamp uint64
	value any
	// incomplete is set if some of its text is Unreadable.
	incomplete bool
	// loaded is an instant after the server first showed it.
	loaded Instant

	// checked is an instant before the server last showed it.
	checked atomic.Uint64
	// used is the count of sweeps at its last use.
	used atomic.Uint64
	// dropped is set once the cache no longer serves it, and changed if that is
	// because the server showed something else.
	dropped, changed atomic.Bool
}

var (
	lastID    atomic.Uint64
	stampSeed = maphash.MakeSeed()
)

func digest(stamps []string) (sum uint64) {
	for _, stamp := range stamps {
		sum = maphash.Comparable(stampSeed, [2]uint64{sum, maphash.String(stampSeed, stamp)})
	}
	return sum
}

// NewCache returns an empty Cache.
func NewCache(source Source) *Cache {
	return &Cache{id: lastID.Add(1), source: source, entries: map[key]*entry{}}
}

// Private returns an empty Cache for a transaction that has changed the schema, and
// so must read it through its own connection. wide is as for Invalidate.
func (c *Cache) Private(source Source, wide bool) *Cache {
	private := NewCache(source)
	private.shared = c
	private.server.Store(c.server.Load())
	for _, k := range [...]key{{kind: globalsKind}, {kind: pathsKind}} {
		if e := c.peek(k); !wide && e != nil && c.isCurrent(e, 0) {
			private.entries[k] = &entry{keys: e.keys, stamp: e.stamp, value: e.value}
		}
	}
	return private
}

// Now returns an instant after all that has happened to the cache.
func (c *Cache) Now() Instant { return c.clock.Load() + 1 }

// UnchangedSince reports whether no change has been known or suspected since an instant.
func (c *Cache) UnchangedSince(at Instant) bool {
	return c.changing.Load() == 0 && c.suspected.Load() < at
}

// Invalidate reports a possible change. Unless it is wide, it concerns only tables,
// views, functions and types.
func (c *Cache) Invalidate(wide bool) {
	now := c.clock.Add(1)
	storeMax(&c.suspected, now)
	c.expireBefore(now, wide)
}

func (c *Cache) expireBefore(before Instant, wide bool) {
	if storeMax(&c.horizon, before); wide {
		storeMax(&c.wideHorizon, before)
	}
	c.revision.Add(1)
}

func storeMax(n *atomic.Uint64, to uint64) {
	for old := n.Load(); old < to && !n.CompareAndSwap(old, to); {
		old = n.Load()
	}
}

// BeginChange is called before a COMMIT that may change the catalog is sent.
func (c *Cache) BeginChange() { c.changing.Add(1) }

// EndChange is called once that COMMIT has ended, either way.
func (c *Cache) EndChange(wide bool) {
	c.Invalidate(wide)
	c.changing.Add(-1)
}

func (c *Cache) peek(k key) *entry {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.entries[k]
}

// isCurrent reports whether e was checked after every known change, and after since.
func (c *Cache) isCurrent(e *entry, since Instant) bool {
	horizon := &c.horizon
	if e.keys[0].kind >= globalsKind {
		horizon = &c.wideHorizon
	}
	return !e.changed.Load() && e.checked.Load() >= max(horizon.Load(), since)
}

func (c *Cache) add(e *entry, checked Instant) {
	e.checked.Store(checked)
	e.used.Store(c.sweeps.Load())
	e.loaded = c.clock.Add(1)
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, k := range e.keys {
		if old := c.entries[k]; old != nil {
			c.dropLocked(old) // a family that has gained or lost members
		}
		c.entries[k] = e
	}
}

func (c *Cache) drop(e *entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dropLocked(e)
}

func (c *Cache) dropLocked(e *entry) {
	e.dropped.Store(true)
	for _, k := range e.keys {
		if c.entries[k] == e {
			delete(c.entries, k)
		}
	}
	c.revision.Add(1)
}

// check compares with the server those of entries that are not current.
func (c *Cache) check(conn Conn, entries []*entry, since Instant) error {
	entries = slices.DeleteFunc(slices.Clone(entries), func(e *entry) bool { return e == nil || e.changed.Load() || c.isCurrent(e, since) })
	if len(entries) == 0 {
		return nil
	}
	start := c.clock.Add(1)
	same, err := compareStamps(conn, entries)
	for i := range same {
		if e := entries[i]; same[i] {
			storeMax(&e.checked, start)
		} else {
			e.changed.Store(true)
			storeMax(&c.suspected, start)
			c.drop(e)
		}
	}
	return err
}

// fetch sees that the cache has current entries for keys, which are of one kind.
func (c *Cache) fetch(ctx context.Context, keys []key, role uint32) error {
	err := c.source(ctx, func(conn Conn) error {
		if c.server.Load() == nil {
			server, err := loadServer(conn)
			if err != nil {
				return err
			}
			c.server.Store(server)
		}
		known := make([]*entry, len(keys))
		for i, k := range keys {
			known[i] = c.peek(k)
		}
		if err := c.check(conn, known, 0); err != nil {
			return err
		}
		missing := slices.DeleteFunc(slices.Clone(keys), func(k key) bool { return c.peek(k) != nil })
		if len(missing) == 0 {
			return nil
		}
		start := c.clock.Add(1)
		loaded, err := load(conn, c.server.Load(), missing, role)
		for _, e := range loaded {
			if c.shared != nil && !c.shared.Snapshot(ctx, role).reconcile(e) {
				return errRenumbered
			}
			c.add(e, start)
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("reading the catalog: %w", err)
	}
	return nil
}

const (
	// An entry that is not used for idleSweeps is checked at its next use instead, and
	// after evictionSweeps it is dropped.
	idleSweeps     = 10
	evictionSweeps = 600
	// sweepBatch keeps a sweep from holding the connection for long.
	sweepBatch = 64
)

// Sweep looks for changes made elsewhere. It checks the entries in use, so that
// statements need not, and expires all the rest.
func (c *Cache) Sweep(ctx context.Context) error {
	start, sweeps := c.clock.Add(1), c.sweeps.Add(1)
	defer c.expireBefore(start, true)
	var inUse []*entry
	c.mu.Lock()
	for k, e := range c.entries {
		switch idle := sweeps - min(sweeps, e.used.Load()); {
		case k != e.keys[0]:
		case e.incomplete || idle > evictionSweeps:
			c.dropLocked(e)
		case idle <= idleSweeps:
			inUse = append(inUse, e)
		}
	}
	c.mu.Unlock()
	for batch := range slices.Chunk(inUse, sweepBatch) {
		if err := c.source(ctx, func(conn Conn) error { return c.check(conn, batch, start) }); err != nil {
			return fmt.Errorf("checking the catalog: %w", err)
		}
	}
	return nil
}

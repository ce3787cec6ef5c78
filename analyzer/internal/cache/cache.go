// Package cache provides a map that is bounded in bytes and read without locks.
package cache

import (
	"sync"
	"sync/atomic"
)

// entryBytes is what an entry costs besides its key's and value's own memory.
const entryBytes = 256

// Cache forgets the entries that have gone longest without use. It is safe for
// concurrent use.
type Cache[K comparable, V any] struct {
	limit   int
	entries sync.Map // K to *entry[K, V]

	mu   sync.Mutex
	size int
	// queue is in order of arrival. It keeps a replaced entry, which still
	// counts, until its turn comes.
	queue []*entry[K, V]
}

type entry[K comparable, V any] struct {
	key   K
	value V
	size  int
	used  atomic.Bool
}

// New returns a cache that holds about limit bytes at most.
func New[K comparable, V any](limit int) *Cache[K, V] { return &Cache[K, V]{limit: limit} }

// Get returns the value stored under key.
func (c *Cache[K, V]) Get(key K) (value V, ok bool) {
	found, ok := c.entries.Load(key)
	if !ok {
		return value, false
	}
	e := found.(*entry[K, V])
	if !e.used.Load() { // a hot entry's cache line stays shared
		e.used.Store(true)
	}
	return e.value, true
}

// Put stores a value of the given size, unless it would take over half the cache.
func (c *Cache[K, V]) Put(key K, value V, size int) {
	e := &entry[K, V]{key: key, value: value, size: size + entryBytes}
	if e.size > c.limit/2 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for reprieves := len(c.queue); c.size+e.size > c.limit; reprieves-- {
		oldest := c.queue[0]
		c.queue[0], c.queue = nil, c.queue[1:]
		if oldest.used.Swap(false) && reprieves > 0 {
			c.queue = append(c.queue, oldest)
			continue
		}
		c.entries.CompareAndDelete(oldest.key, oldest)
		c.size -= oldest.size
	}
	c.entries.Store(key, e)
	c.queue = append(c.queue, e)
	c.size += e.size
}

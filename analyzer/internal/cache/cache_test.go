package cache

import "testing"

func TestCacheKeepsWhatIsUsedWithinItsLimit(t *testing.T) {
	const size, room = 1000, 10
	c := New[int, int](room * (size + entryBytes))
	for key := range 1000 {
		c.Put(key, -key, size)
		if _, ok := c.Get(0); !ok {
			t.Fatalf("the entry in use was dropped for key %d", key)
		}
	}
	c.Put(1000, 0, room*size)
	held := 0
	for key := range 1001 {
		if value, ok := c.Get(key); ok && value == -key {
			held++
		}
	}
	if held != room {
		t.Errorf("the cache holds %d entries, want %d", held, room)
	}
}

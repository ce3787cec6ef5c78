package mode

import (
	"sync"
	"sync/atomic"
)

// Memory keeps what a mode learns of each transaction name, up to a limit. The zero value is empty.
type Memory[T any] struct {
	byName sync.Map
	count  atomic.Int32
}

// Of returns what is kept for a name, which starts as the zero value.
func (m *Memory[T]) Of(name string) *T {
	const maxNames = 4096
	found, ok := m.byName.Load(name)
	if !ok {
		if m.count.Add(1) > maxNames {
			m.byName.Clear()
			m.count.Store(0)
		}
		found, _ = m.byName.LoadOrStore(name, new(T))
	}
	return found.(*T)
}

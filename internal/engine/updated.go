package engine

import (
	"sync"

	"github.com/unskew/unskew/conflict"
)

// updatedColumns is the columns that this process has been seen to update.
type updatedColumns struct {
	mu      sync.Mutex
	byTable map[conflict.TableID]conflict.Columns
}

func (u *updatedColumns) note(writes []conflict.Access) {
	const maxTables = 1 << 16
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.byTable == nil || len(u.byTable) > maxTables {
		u.byTable = map[conflict.TableID]conflict.Columns{}
	}
	for _, write := range writes {
		if write.Columns&conflict.Existence == 0 {
			u.byTable[write.Table] |= write.Columns
		}
	}
}

func (u *updatedColumns) of(table conflict.TableID) conflict.Columns {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.byTable[table]
}

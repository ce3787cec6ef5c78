package locking

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// Habits remembers, by transaction name, which runs go on to write, and where. That
// affects speed only. The zero value is empty.
type Habits = mode.Memory[habit]

type habit struct {
	// share rises with each commit that wrote, and falls with each that did not.
	share atomic.Int32
	// reads is set once one has committed with no write.
	reads atomic.Bool
	// failedTurns counts the readers that turned writer with no retry loop, and have not committed.
	failedTurns atomic.Int32

	mu sync.Mutex
	// written are the tables that its runs write. late are those that a run
	// has read when it could no longer start again.
	written, late atomic.Pointer[[]conflict.TableID]
}

const (
	maxShare  = 8
	maxTables = 32
)

// expectsWrite reports whether a run that begins by reading should lock from the start. A reader
// that does so can lose, so with no retry loop that takes a transaction that has always written,
// or that has failed for beginning as a reader.
func (h *habit) expectsWrite(looped bool) bool {
	return h.failedTurns.Load() > 0 || h.share.Load() > 0 && (looped || !h.reads.Load())
}

func (h *habit) learn(tx *txn.Txn, outcome mode.Outcome, writer bool) {
	switch share := h.share.Load(); {
	case outcome == mode.Committed && !tx.Traits.Has(writing):
		if h.reads.Store(true); share > -maxShare {
			h.share.Add(-1)
		}
	case (outcome == mode.Committed || !writer && tx.Tally.Cause == telemetry.Housekeeping) && share < maxShare:
		h.share.Add(1)
	}
}

func tablesIn(list *atomic.Pointer[[]conflict.TableID]) []conflict.TableID {
	if tables := list.Load(); tables != nil {
		return *tables
	}
	return nil
}

func (h *habit) add(list *atomic.Pointer[[]conflict.TableID], table conflict.TableID) {
	if tables := tablesIn(list); table == conflict.AllTables || len(tables) >= maxTables || slices.Contains(tables, table) {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	tables := append(slices.Clone(tablesIn(list)), table)
	list.Store(&tables)
}

func (h *habit) writes(table conflict.TableID) bool {
	return h != nil && slices.Contains(tablesIn(&h.written), table)
}

func (h *habit) noteWrite(table conflict.TableID) {
	if h != nil {
		h.add(&h.written, table)
	}
}

func (h *habit) noteLate(table conflict.TableID) {
	if h != nil {
		h.add(&h.late, table)
	}
}

func (h *habit) lateTables() []conflict.TableID {
	if h == nil {
		return nil
	}
	return tablesIn(&h.late)
}

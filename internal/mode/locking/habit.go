package locking

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// habit is whether the transactions of one name go on to write, and where. That affects speed only.
type habit struct {
	// share rises with each commit that wrote, and falls with each that did not.
	share atomic.Int32
	// reads is set once one has committed with no write.
	reads atomic.Bool
	// failedTurn is set once a reader with no retry loop has failed to turn writer.
	failedTurn atomic.Bool

	guesses atomic.Pointer[[]*guess]

	mu sync.Mutex
	// written is what its runs write. late are the tables that a run has read when it could no longer start again.
	written, late atomic.Pointer[[]use]
}

// use is some columns of a table.
type use struct {
	table   conflict.TableID
	columns conflict.Columns
}

const (
	maxShare  = 8
	maxTables = 32
)

// expectsWrite reports whether a run that begins by reading should lock from the start. A reader
// that does so can lose, so with no retry loop that takes a transaction that has always written,
// or that has failed for beginning as a reader.
func (h *habit) expectsWrite(looped bool) bool {
	return h.failedTurn.Load() || h.share.Load() > 0 && (looped || !h.reads.Load())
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

func usesIn(list *atomic.Pointer[[]use]) []use {
	if uses := list.Load(); uses != nil {
		return *uses
	}
	return nil
}

func columnsIn(uses []use, table conflict.TableID) conflict.Columns {
	for _, u := range uses {
		if u.table == table {
			return u.columns
		}
	}
	return 0
}

func (h *habit) add(list *atomic.Pointer[[]use], table conflict.TableID, columns conflict.Columns) {
	if uses := usesIn(list); table == conflict.AllTables || len(uses) >= maxTables || columns&^columnsIn(uses, table) == 0 {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	uses := usesIn(list)
	grown := use{table, columns | columnsIn(uses, table)}
	uses = append(slices.DeleteFunc(slices.Clone(uses), func(u use) bool { return u.table == table }), grown)
	list.Store(&uses)
}

// writes returns the columns of a table that its runs write.
func (h *habit) writes(table conflict.TableID) conflict.Columns {
	if h == nil {
		return 0
	}
	return columnsIn(usesIn(&h.written), table)
}

func (h *habit) noteWrites(writes []conflict.Access) {
	for i := 0; h != nil && i < len(writes); i++ {
		h.add(&h.written, writes[i].Table, cmp.Or(writes[i].Columns, conflict.AllColumns))
	}
}

func (h *habit) noteLate(table conflict.TableID) {
	if h != nil {
		h.add(&h.late, table, conflict.AllColumns)
	}
}

func (h *habit) lateTables() []use {
	if h == nil {
		return nil
	}
	return usesIn(&h.late)
}

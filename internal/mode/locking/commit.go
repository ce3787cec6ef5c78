package locking

import (
	"slices"
	"strconv"
	"strings"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/footprint"
	"github.com/unskew/unskew/internal/keylock"
	"github.com/unskew/unskew/internal/stmt"
)

func (r *run) AddChecks() error {
	tx := r.Tx
	if !r.writer {
		r.checkReader()
		return nil
	}
	r.committing = true
	r.handOver()
	if err := r.settleSession(); err != nil {
		return err
	}
	if r.Schema.Redefines() {
		// It may have said so already, but under a lock that a savepoint has undone.
		if err := r.announce(); err != nil {
			return err
		}
		r.edition = nil
	}
	f := tx.Footprint.Whole()
	locks, err := r.writeLocks(f)
	if err != nil {
		return err
	}
	if tx.Traits.Has(stmt.Defers) && (slices.ContainsFunc(f.Reads, isOfAll) || slices.ContainsFunc(f.Probes, isOfAll)) {
		locks = append(locks, keylock.ReadAll) // for what deferred triggers read under a later scope
	}
	r.take(locks, func() []conflict.Access { return f.Writes })
	return r.checkWriter()
}

func isOfAll(a conflict.Access) bool { return a.Table == conflict.AllTables }

const alteredSQL = `SELECT pg_catalog.string_agg(relation::pg_catalog.text, ' ') FROM pg_catalog.pg_locks
	WHERE pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() AND mode OPERATOR(pg_catalog.=) 'AccessExclusiveLock'`

func (r *run) writeLocks(f conflict.Footprint) (locks keylock.Set, err error) {
	if !r.Tx.Traits.Has(stmt.SchemaChanges) {
		return r.appendWrites(r.scratch[:0], r.Schema.Peek(), f.Writes), nil
	}
	// Those who wait for a table that it has to itself may hold their locks already. Whoever
	// has read that table holds keylock.Unheld.
	row, err := r.Server.Query(alteredSQL)
	if err != nil {
		return nil, err
	}
	altered := strings.Fields(string(row[0]))
	if r.Schema.Redefines() {
		r.Schema.Invalidate()
	}
	r.Schema.Latest(func(cat *catalog.Snapshot) {
		writes := slices.DeleteFunc(slices.Clone(f.Writes), func(w conflict.Access) bool {
			family := cat.Family(w.Table)
			return slices.Contains(altered, strconv.FormatUint(uint64(w.Table), 10)) &&
				!slices.ContainsFunc(family, func(m *catalog.Relation) bool {
					return !slices.Contains(altered, strconv.FormatUint(uint64(m.OID), 10))
				})
		})
		if locks = r.appendWrites(nil, cat, writes); len(writes) < len(f.Writes) {
			locks = append(locks, keylock.ReadAll, keylock.Unheld.Exclusive())
		}
	})
	if footprint.Defines(f) || r.Schema.Redefines() || slices.ContainsFunc(f.Writes, isOfAll) {
		locks = append(locks, keylock.ReadAll)
	}
	return locks, nil
}

// appendWrites turns from columns to rows, to tables and then to the database, as the locks grow too many.
func (r *run) appendWrites(dst keylock.Set, cat *catalog.Snapshot, writes []conflict.Access) keylock.Set {
	start, room := len(dst), max(r.allowance()-len(r.held), leastLocks)
	most := max(room, tableLocks)
	for _, grain := range [...]struct {
		byColumn, room int
	}{{8, room / 4}, {2, room / 4}, {2, 1}, {0, 0}} {
		dst = dst[:start]
		for i, w := range writes {
			if w.Table == conflict.AllTables || cat.Table(w.Table) == nil && !catalog.IsBuiltin(uint32(w.Table)) {
				return append(dst[:start], keylock.WriteAll...)
			}
			if dst = r.tableIn(cat, w.Table).AppendWrite(dst, w, i < grain.byColumn, grain.room); len(dst)-start > 4*most {
				if dst = append(dst[:start], dst[start:].Normal()...); len(dst)-start > most {
					break
				}
			}
		}
		dst = append(dst[:start], dst[start:].Normal()...)
		if n := len(dst) - start; cat.Err() == nil && (n <= room || grain.room == 0 && n <= most) {
			return dst
		}
	}
	return append(dst[:start], keylock.WriteAll...)
}

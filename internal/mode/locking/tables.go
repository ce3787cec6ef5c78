package locking

import (
	"slices"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/keylock"
)

func (r *run) table(id conflict.TableID) *keylock.Table { return r.tableIn(r.Schema.Peek(), id) }

func (r *run) tableIn(cat *catalog.Snapshot, id conflict.TableID) *keylock.Table {
	t := r.describe(cat, id)
	// Two descriptions of one table cannot both pass the check.
	if t.OID != 0 && !slices.ContainsFunc(r.keyedBy, func(other *keylock.Table) bool { return other.OID == t.OID && other.Indexes == t.Indexes }) {
		r.keyedBy = append(r.keyedBy, t)
	}
	return t
}

func (s *Setup) describe(cat *catalog.Snapshot, id conflict.TableID) *keylock.Table {
	if id == catalog.Definitions {
		return keylock.Definitions
	}
	root := cat.Table(id)
	t := s.tables[root]
	if t == nil {
		const maxTables = 512
		if t = keylock.Describe(id, root, cat); s.tables == nil || len(s.tables) >= maxTables {
			s.tables = map[*catalog.Relation]*keylock.Table{}
		}
		if root != nil && cat.Err() == nil {
			s.tables[root] = t
		}
	}
	return t
}

package catalog

import (
	"errors"
	"slices"
)

var errRenumbered = errors.New("the transaction has changed how footprints name a table's rows")

// reconcile reports whether footprints made from a Private cache's entry can be compared
// with those of other transactions. They cannot once a table has joined or left a family,
// or a column has another number, or a label has been renamed. It marks the columns
// that are Retyped.
func (s *Snapshot) reconcile(e *entry) bool {
	switch own := e.value.(type) {
	case *family:
		for _, r := range own.members {
			if old := s.RelationByOID(r.OID); old != nil && !r.reconcile(old) {
				return false
			}
		}
	case *Type:
		if old := s.Type(own.OID); old != nil && slices.ContainsFunc(old.Labels, func(label string) bool { return !slices.Contains(own.Labels, label) }) {
			return false
		}
	}
	return s.err == nil
}

func (r *Relation) reconcile(old *Relation) bool {
	for _, c := range r.Columns {
		was := old.columnAt(uint32(c.Attnum))
		if was != old.ColumnByNumber(c.Number) {
			return false
		}
		c.Retyped = was != nil && (was.Type != c.Type || was.Collation != c.Collation)
	}
	return r.Table == old.Table
}

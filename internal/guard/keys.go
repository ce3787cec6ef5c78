package guard

import (
	"slices"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
)

// KeyOf returns the indexed columns by which box picks its rows, or nil.
func KeyOf(cat *catalog.Snapshot, table conflict.TableID, box conflict.Box) []conflict.Column {
	if cat == nil {
		return nil
	}
	if columns := uniqueKey(cat, cat.Table(table), box); columns != nil {
		return columns
	}
	return sharedKey(cat.Table(table), box)
}

// uniqueKey returns columns that box pins, and in which no two rows of the
// table's family can be equal.
func uniqueKey(cat *catalog.Snapshot, root *catalog.Relation, box conflict.Box) []conflict.Column {
	// A unique index does not span the children of plain inheritance.
	if root == nil || root.Kind != catalog.PartitionedTable && len(cat.Family(root.Table)) > 1 {
		return nil
	}
	for _, index := range root.Indexes {
		if !index.Unique || !index.Valid || index.Deferrable || index.Predicate != "" {
			continue
		}
		columns := pinnedPrefix(root, index, box)
		hasNull := func(c conflict.Column) bool { return box.Points(c)[0].Lo == conflict.Null }
		isCustom := func(part catalog.KeyPart) bool { return part.CustomOpClass || part.CustomCollation }
		if len(columns) == len(index.Keys) && !slices.ContainsFunc(columns, hasNull) && !slices.ContainsFunc(index.Keys, isCustom) {
			return columns
		}
	}
	return nil
}

// sharedKey returns the longest start of an index that box pins. Writers learn
// the values of indexed columns from the server, so they can tell its guards.
func sharedKey(root *catalog.Relation, box conflict.Box) (longest []conflict.Column) {
	if root == nil {
		return nil
	}
	for _, index := range root.Indexes {
		if columns := pinnedPrefix(root, index, box); len(columns) > len(longest) {
			longest = columns
		}
	}
	return longest
}

// pinnedPrefix returns an index's leading columns that box pins, sorted.
func pinnedPrefix(root *catalog.Relation, index *catalog.Index, box conflict.Box) (columns []conflict.Column) {
	for _, part := range index.Keys {
		column := root.Column(part.Column)
		if column == nil || slices.Contains(columns, column.Number) {
			break
		}
		longer := append(columns, column.Number)
		if !pins(box, longer) {
			break
		}
		columns = longer
	}
	slices.Sort(columns)
	return columns
}

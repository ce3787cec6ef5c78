package rowlock

import (
	"slices"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

// Rows is at least the rows of an access, for a query that does not lock them.
type Rows struct {
	// From follows FROM, and ends in a WHERE clause.
	From string
	Args []stmt.Datum
	// Keys counts the values that pick the rows. It is 0 if anything else may.
	Keys int
	// Readable is set if the role of the catalog may read them all.
	Readable bool
}

// Select returns the rows of access, if its table is known and can be named.
func Select(snap *catalog.Snapshot, scope *stmt.Scope, access conflict.Access) (rows Rows, ok bool) {
	if snap == nil || scope == nil || scope.Role != snap.Role {
		return rows, false
	}
	table := snap.Table(access.Table)
	if table == nil || table.Kind != catalog.Table && table.Kind != catalog.PartitionedTable {
		return rows, false
	}
	name, ok := Name(scope, table)
	f, may := filter{snap: snap, scope: scope, table: table}, snap.Privileges(table)
	rows.From, rows.Readable = name+" WHERE true", may.Usage && may.Select && !may.RowSecurity
	if condition := f.region(access.Region); condition != everyRow {
		rows.From, rows.Args, rows.Keys = name+" WHERE ("+condition+")", f.args, countKeys(access.Region)
	}
	return rows, ok
}

func countKeys(region conflict.Region) (keys int) {
	for _, box := range region {
		inBox := 1
		for _, bound := range box {
			inBox *= len(box.Points(bound.Column))
		}
		if inBox <= 0 || slices.ContainsFunc(box, func(b conflict.Bound) bool { return pgvalue.IsTokenColumn(b.Column) }) {
			return 0
		}
		keys += inBox
	}
	return keys
}

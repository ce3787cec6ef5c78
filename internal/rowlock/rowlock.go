// Package rowlock writes the companion statements that upgrade a read to row
// locks, whatever SQL made the read.
package rowlock

import (
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// Strength is the mode of a row lock.
type Strength uint8

// The strengths, from the weakest. FOR KEY SHARE is not among them, because it
// lets most updates through.
const (
	Share Strength = iota
	NoKeyUpdate
	Update
)

// Clause returns the locking clause, with a space before it.
func (s Strength) Clause(nowait bool) string {
	clause := [...]string{Share: " FOR SHARE", NoKeyUpdate: " FOR NO KEY UPDATE", Update: " FOR UPDATE"}[s]
	if nowait {
		return clause + " NOWAIT"
	}
	return clause
}

// Companion returns a statement that locks at least the rows in the access's
// region, and yields one row with the count of those it locked. The types of
// args must be sent with it. Its text depends on the region's shape, not on its
// values, and means the same under any search path.
//
// ok is false if the role of snap cannot be sure to lock those rows.
func Companion(snap *catalog.Snapshot, scope *stmt.Scope, access conflict.Access, strength Strength, nowait bool) (sql string, args []stmt.Datum, ok bool) {
	if snap == nil || scope == nil || scope.Role != snap.Role {
		return "", nil, false
	}
	table := snap.Table(access.Table)
	if table == nil || !lockable(snap, table) {
		return "", nil, false
	}
	name, ok := Name(scope, table)
	if !ok {
		return "", nil, false
	}
	f := filter{snap: snap, scope: scope, table: table}
	sql = "SELECT pg_catalog.count(*) FROM (SELECT FROM " + name
	if condition := f.region(access.Region); condition != everyRow {
		sql += " WHERE " + condition
	}
	return sql + strength.Clause(nowait) + ") AS locked", f.args, true
}

// Keys is Companion for exactly the rows that have one of the given keys, none
// of which holds a NULL. So its count tells whether every key was found.
func Keys(snap *catalog.Snapshot, scope *stmt.Scope, table conflict.TableID, columns []conflict.Column,
	keys [][]conflict.Value, strength Strength, nowait bool) (sql string, args []stmt.Datum, ok bool) {
	var region conflict.Region
	for _, key := range keys {
		if len(columns) == 1 && region != nil {
			region[0][0].Spans = append(region[0][0].Spans, conflict.Point(key[0]))
			continue
		}
		box := make(conflict.Box, len(columns))
		for i, column := range columns {
			box[i] = conflict.Bound{Column: column, Spans: []conflict.Span{conflict.Point(key[i])}}
		}
		region = append(region, box)
	}
	sql, args, ok = Companion(snap, scope, conflict.Access{Table: table, Region: region}, strength, nowait)
	// The condition is widened only by leaving values out.
	return sql, args, ok && len(args) == len(keys)*len(columns)
}

// Name returns a relation's name as SQL, if the session's encoding can spell it.
func Name(scope *stmt.Scope, r *catalog.Relation) (string, bool) {
	return quote(r.Schema) + "." + quote(r.Name), canName(scope, r.Schema) && canName(scope, r.Name)
}

// lockable reports whether a lock through root reaches every row of its family.
// The server checks privileges and policies on the named table alone.
func lockable(snap *catalog.Snapshot, root *catalog.Relation) bool {
	may := snap.Privileges(root)
	if root.System || !may.Usage || !may.Update || may.RowSecurity || !may.Select && len(may.SelectColumns) == 0 {
		return false
	}
	return !slices.ContainsFunc(snap.Family(root.Table), func(r *catalog.Relation) bool {
		otherRoot := r != root && len(r.Parents) == 0
		return otherRoot || r.Kind != catalog.Table && r.Kind != catalog.PartitionedTable
	})
}

// canName reports whether a name from the catalog survives the client's encoding.
func canName(scope *stmt.Scope, name string) bool {
	return !scope.ForeignEncoding || !strings.ContainsFunc(name, func(c rune) bool { return c >= utf8.RuneSelf })
}

func quote(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

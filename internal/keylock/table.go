package keylock

import (
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgvalue"
)

// Table is what its locks depend on.
type Table struct {
	// OID is 0 unless its locks follow its indexes. Indexes is then the sum of their
	// OIDs, in which those that are valid count twice.
	OID     uint32
	Indexes int64

	node   node
	chains []chain
}

type chain struct {
	links []link
	// columns are those of its links.
	columns conflict.Columns
	// unique is set if its links are the whole of a unique key. readable is unset while the
	// index is being built or dropped: writers follow it already, or still.
	unique, readable bool
}

type link struct {
	column conflict.Column
	// number stays when the column is renamed. It is negative for its tokens.
	number int32
}

const maxLinks = 4

// Describe returns the table with the given ID. root is nil for one that is not a user's.
func Describe(id conflict.TableID, root *catalog.Relation, cat *catalog.Snapshot) *Table {
	t := &Table{node: tableNode(id)}
	// A new index on a parent by inheritance does not wait for the writers of its children.
	if root == nil || root.System || root.Kind != catalog.PartitionedTable && len(root.Children) > 0 {
		return t
	}
	t.OID = root.OID
	for _, index := range root.Indexes {
		if t.Indexes += int64(index.OID); index.Valid {
			t.Indexes += int64(index.OID)
		}
		c := chain{readable: index.Valid}
		for _, part := range index.Keys[:min(len(index.Keys), maxLinks)] {
			next, ok := linkOf(root, part, cat)
			if !ok || index.Method != "btree" && index.Method != "hash" {
				break
			}
			c.links, c.columns = append(c.links, next), c.columns|next.column.Set()
		}
		if c.unique = index.Unique && index.Predicate == "" && len(c.links) == len(index.Keys); len(c.links) > 0 {
			t.chains = append(t.chains, c)
		}
	}
	return t
}

var foldsColumn = regexp.MustCompile(`^(?:lower|upper)\((?:(\w+|"[^"]+")|\((\w+|"[^"]+")\)::text)\)$`)

func linkOf(root *catalog.Relation, part catalog.KeyPart, cat *catalog.Snapshot) (link, bool) {
	c := root.Column(part.Column)
	if name := foldsColumn.FindStringSubmatch(part.Expression); name != nil {
		c = root.Column(strings.Trim(name[1]+name[2], `"`))
	}
	if c == nil || c.Virtual {
		return link{}, false
	}
	switch t, bounded := cat.Type(c.Type), cat.ValueType(c).Bounded(); {
	case bounded && part.Column != "":
		return link{c.Number, int32(c.Attnum)}, true
	case bounded, c.Type == pgtype.InetOID, t != nil && t.Extension == "citext" && t.Name == "citext":
		return link{pgvalue.TokenColumn(c.Number), -int32(c.Attnum)}, true
	}
	return link{}, false
}

// IsKey reports whether columns are all part of one unique key.
func (t *Table) IsKey(columns conflict.Columns) bool {
	return slices.ContainsFunc(t.chains, func(c chain) bool { return c.unique && columns&^c.columns == 0 })
}

// Definitions stands for the system catalogs, which have a row for each name. Those who
// read all of it share a lock, which every write takes.
var Definitions = &Table{
	node:   tableNode(catalog.Definitions),
	chains: []chain{{links: []link{{catalog.NameColumn, int32(catalog.NameColumn)}}, unique: true, readable: true}},
}

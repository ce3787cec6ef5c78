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
	node   node
	chains []chain
}

type chain struct {
	links []link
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
	t := &Table{node: database.withNumber(uint32(id))}
	// A new index on a parent by inheritance does not wait for the writers of its children.
	if root == nil || root.System || root.Kind != catalog.PartitionedTable && len(root.Children) > 0 {
		return t
	}
	for _, index := range root.Indexes {
		c := chain{readable: index.Valid}
		for _, part := range index.Keys[:min(len(index.Keys), maxLinks)] {
			next, ok := linkOf(root, part, cat)
			if !ok || index.Method != "btree" && index.Method != "hash" {
				break
			}
			c.links = append(c.links, next)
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
	return slices.ContainsFunc(t.chains, func(c chain) bool {
		rest := columns
		for _, l := range c.links {
			rest &^= l.column.Set()
		}
		return c.unique && rest == 0
	})
}

// Definitions stands for the system catalogs, whose readers are many and whose writers few.
var Definitions = &Table{
	node:   database.withNumber(uint32(catalog.Definitions)),
	chains: []chain{{links: []link{{}}}},
}

// depth returns how many of c's links box gives values for, with at most limit nodes in all.
func (c *chain) depth(box conflict.Box, limit int) int {
	nodes := 1
	for i, l := range c.links {
		if nodes *= len(box.Points(l.column)); nodes == 0 || nodes > limit {
			return i
		}
	}
	return len(c.links)
}

// walk visits the nodes that box has on c, down to a depth. The first is that of the whole chain.
func (c *chain) walk(n node, box conflict.Box, at, depth int, visit func(n node, at int)) {
	if at == 0 {
		n = n.withNumber(uint32(c.links[0].number))
	}
	if visit(n, at); at == depth {
		return
	}
	if at > 0 {
		n = n.withNumber(uint32(c.links[at].number))
	}
	for _, point := range box.Points(c.links[at].column) {
		c.walk(n.withValue(string(point.Lo)), box, at+1, depth, visit)
	}
}

func (t *Table) appendChainRead(dst Set, c *chain, box conflict.Box, depth int, forWrite bool) Set {
	dst = append(dst, database.writeLock())
	c.walk(t.node, box, 0, depth, func(n node, at int) {
		switch end := at == len(c.links); {
		case end && c.unique && forWrite:
			dst = append(dst, n.writeLock().Exclusive())
		case end && c.unique, at < depth:
			dst = append(dst, n.writeLock())
		case end:
			dst = append(dst, n.readLock().Exclusive())
		default:
			dst = append(dst, n.writeLock(), n.readLock().Exclusive())
		}
	})
	return dst
}

func (t *Table) wholeRead() Set {
	if t == Definitions {
		return t.appendChainRead(nil, &chain{links: t.chains[0].links, unique: true}, nil, 0, false)[:2]
	}
	return Set{database.writeLock(), t.node.readLock().Exclusive()}
}

func boxesOf(a conflict.Access) conflict.Region {
	if len(a.Region) == 0 {
		return conflict.Region{nil}
	}
	return a.Region
}

// AppendRead appends the locks for a read, with about room values at most. forWrite takes
// rows that are likely to be written as a writer would. keyed is false if it took the table.
func (t *Table) AppendRead(dst Set, a conflict.Access, forWrite bool, room int) (_ Set, keyed bool) {
	start, boxes := len(dst), boxesOf(a)
	for _, box := range boxes {
		var best *chain
		deepest, score := 0, 0
		for i := range t.chains {
			c := &t.chains[i]
			depth := c.depth(box, room/len(boxes))
			s := depth
			if c.unique && depth == len(c.links) {
				s = 2 * maxLinks
			}
			if c.readable && s > score {
				best, deepest, score = c, depth, s
			}
		}
		if best == nil {
			return append(dst[:start], t.wholeRead()...), false
		}
		dst = t.appendChainRead(dst, best, box, deepest, forWrite)
	}
	return dst, true
}

// Covers reports whether held has locks for a read, by any chain.
func (t *Table) Covers(held Set, a conflict.Access) bool {
	var room [16]Lock
	covered := func(box conflict.Box) bool {
		for i := range t.chains {
			c := &t.chains[i]
			for depth := c.depth(box, len(held)); c.readable && depth > 0; depth-- {
				if held.HasAll(t.appendChainRead(room[:0], c, box, depth, false)) {
					return true
				}
			}
		}
		return false
	}
	return !slices.ContainsFunc(boxesOf(a), func(box conflict.Box) bool { return !covered(box) }) || held.Has(ReadAll) || held.HasAll(t.wholeRead())
}

// AppendWrite appends the locks for a write, with about room values at most for each chain.
func (t *Table) AppendWrite(dst Set, a conflict.Access, room int) Set {
	dst = append(dst, database.readLock(), t.node.readLock())
	boxes := boxesOf(a)
	for i := range t.chains {
		c := &t.chains[i]
		for _, box := range boxes {
			depth := c.depth(box, room/len(boxes))
			c.walk(t.node, box, 0, depth, func(n node, at int) {
				end := at == len(c.links)
				if at > 0 && (!end || !c.unique) {
					dst = append(dst, n.readLock())
				}
				if at == depth && (!end || c.unique) {
					dst = append(dst, n.writeLock().Exclusive())
				}
			})
		}
	}
	return dst
}

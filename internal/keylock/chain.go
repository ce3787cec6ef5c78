package keylock

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/unskew/unskew/conflict"
)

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

// maxColumns is the most columns of a row that are locked one by one.
const maxColumns = 4

// Intent is how a read would like its rows locked. That affects speed only.
type Intent struct {
	// Writes are the columns that are likely to be written later. None are if it is zero.
	Writes conflict.Columns
	// ByColumn lets others write the columns that it does not read, at the cost of more locks.
	ByColumn bool
}

// appendRowRead is for the end of a unique key.
func (c *chain) appendRowRead(dst Set, n node, read conflict.Columns, intent Intent) Set {
	add := func(l Lock, written bool) {
		if dst = append(dst, l); written && !n.null { // a key is seldom really NULL
			dst[len(dst)-1] = l.Exclusive()
		}
	}
	read = cmp.Or(read, conflict.AllColumns) &^ (c.columns | conflict.Existence)
	if !intent.ByColumn && read != 0 || bits.OnesCount64(uint64(read)) > maxColumns {
		add(n.writeLock(), intent.Writes != 0)
		return dst
	}
	for add(n.columnLock(0), intent.Writes != 0 && !c.isFew(intent.Writes)); read != 0; read &= read - 1 {
		add(n.columnLock(bits.TrailingZeros64(uint64(read))), read&-read&intent.Writes != 0)
	}
	return dst
}

// isFew reports whether a write leaves its rows where they are, and changes few of their columns.
func (c *chain) isFew(written conflict.Columns) bool {
	return written != 0 && written&(c.columns|conflict.Existence) == 0 && bits.OnesCount64(uint64(written)) <= maxColumns
}

func (c *chain) appendRowWrite(dst Set, n node, written conflict.Columns, byColumn bool) Set {
	if !byColumn || !c.isFew(written) {
		written = conflict.Existence
	}
	for dst = append(dst, n.writeLock().Exclusive()); written != 0; written &= written - 1 {
		dst = append(dst, n.columnLock(bits.TrailingZeros64(uint64(written))).Exclusive())
	}
	return dst
}

func (t *Table) appendChainRead(dst Set, c *chain, box conflict.Box, depth int, read conflict.Columns, intent Intent) Set {
	dst = append(dst, database.writeLock())
	c.walk(t.node, box, 0, depth, func(n node, at int) {
		switch end := at == len(c.links); {
		case end && c.unique:
			dst = c.appendRowRead(dst, n, read, intent)
		case at < depth:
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
		return Set{database.writeLock(), t.node.writeLock()}
	}
	return Set{database.writeLock(), t.node.readLock().Exclusive()}
}

func boxesOf(a conflict.Access) conflict.Region {
	if len(a.Region) == 0 {
		return conflict.Region{nil}
	}
	return a.Region
}

// AppendRead appends the locks for a read, with about room values at most. keyed is false if it took the table.
func (t *Table) AppendRead(dst Set, a conflict.Access, intent Intent, room int) (_ Set, keyed bool) {
	start, boxes := len(dst), boxesOf(a)
	intent.ByColumn = intent.ByColumn && len(boxes) <= maxColumns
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
		intent.ByColumn = intent.ByColumn && best.depth(box, maxColumns) == deepest
		dst = t.appendChainRead(dst, best, box, deepest, a.Columns, intent)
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
				if held.HasAll(t.appendChainRead(room[:0], c, box, depth, a.Columns, Intent{ByColumn: true})) ||
					held.HasAll(t.appendChainRead(room[:0], c, box, depth, conflict.AllColumns, Intent{})) {
					return true
				}
			}
		}
		return false
	}
	return len(held) > 0 &&
		(!slices.ContainsFunc(boxesOf(a), func(box conflict.Box) bool { return !covered(box) }) || held.Has(ReadAll) || held.HasAll(t.wholeRead()))
}

// AppendWrite appends the locks for a write. It goes down each chain as far as about room values allow.
func (t *Table) AppendWrite(dst Set, a conflict.Access, byColumn bool, room int) Set {
	if dst = append(dst, database.readLock(), t.node.readLock()); t == Definitions {
		dst = append(dst, t.node.writeLock().Exclusive())
	}
	for i := range t.chains {
		start, c := len(dst), &t.chains[i]
		for deepest := len(c.links); ; deepest-- {
			dst = t.appendChainWrite(dst[:start], c, a, byColumn, deepest, room)
			// A row has its lock, another for its columns, and those of the levels above.
			if deepest == 0 || len(dst)-start <= 2*room+2*maxLinks {
				break
			}
		}
	}
	return dst
}

func (t *Table) appendChainWrite(dst Set, c *chain, a conflict.Access, byColumn bool, deepest, room int) Set {
	start := len(dst)
	for _, box := range boxesOf(a) {
		depth := min(c.depth(box, room), deepest)
		c.walk(t.node, box, 0, depth, func(n node, at int) {
			end := at == len(c.links)
			if end && c.unique {
				dst = c.appendRowWrite(dst, n, a.Columns, byColumn)
				return
			}
			if at > 0 {
				dst = append(dst, n.readLock())
			}
			if at == depth && !end {
				dst = append(dst, n.writeLock().Exclusive())
			}
		})
	}
	return dst[:start+len(dst[start:].Normal())]
}

package conflict

import (
	"math/bits"
	"slices"
)

type side uint8

const (
	readSide side = iota // reads and probes
	writeSide
)

const (
	// maxKeys is the most points of one bound that are filed separately. A
	// longer list is cheaper to search than to file.
	maxKeys  = 256
	minSlots = 64
	// spareGroups empty groups are kept, since the same few come back.
	spareGroups = 32
)

// index finds the remembered accesses that overlap a given one.
//
// Each box is filed in the group of its table, its columns and the columns that
// it bounds by points, and then under every one of those points. A search picks,
// for each group, the shared column with the fewest candidates. If there is
// none, as for a bare range, it walks the group. Every chain has its latest
// commit first, so a walk stops at the searcher's snapshot.
type index struct {
	sides [2]struct {
		groups  []*group // in a fixed order, for searches of every table
		byTable map[TableID][]*group
	}
	// slots is a hash table of keys. Unlike a map it shrinks, and its size is known.
	slots               []chain
	keys                int
	groups, emptyGroups int
	lastGroup           uint64
}

type group struct {
	id             uint64
	table          TableID
	columns, keyed Columns
	all            chain
}

type chain struct {
	inFlight, landed *node
	len              int
}

type node struct {
	next  *node
	prev  **node
	entry *entry
	hash  uint64
}

// entry is one box of a remembered access.
type entry struct {
	use
	box     Box
	group   *group
	inGroup node
}

func newIndex() index { return index{slots: make([]chain, minSlots)} }

func (n *node) push(head **node) {
	n.next, n.prev = *head, head
	if n.next != nil {
		n.next.prev = &n.next
	}
	*head = n
}

func (n *node) unlink() {
	*n.prev = n.next
	if n.next != nil {
		n.next.prev = n.prev
	}
}

func (x *index) slot(hash uint64) *chain { return &x.slots[hash&uint64(len(x.slots)-1)] }

// hash is FNV-1a with a final mix. It has no random seed, to keep the order of
// results the same from run to run.
func (g *group) hash(c Column, v Value) uint64 {
	const golden, prime = 0x9e3779b97f4a7c15, 0x100000001b3
	h := (g.id<<16 | uint64(c)) * golden
	for i := range len(v) {
		h = (h ^ uint64(v[i])) * prime
	}
	hi, lo := bits.Mul64(h, golden)
	return hi ^ lo
}

// isKey reports whether b is a list of points, on a column that has a member of
// Columns to itself among those that are keys.
func (b Bound) isKey() bool {
	if b.Column < 1 || b.Column > 63 {
		return false
	}
	for i := range b.Spans {
		if !b.Spans[i].IsPoint() {
			return false
		}
	}
	return len(b.Spans) > 0
}

func (b Bound) isFiled() bool { return len(b.Spans) <= maxKeys && b.isKey() }

// wholeTable must not be changed.
var wholeTable = Region{nil}

// boxes returns a's region with at least one box.
func (a *Access) boxes() Region {
	if len(a.Region) == 0 || a.Table == AllTables {
		return wholeTable
	}
	return a.Region
}

// filingCost counts the entries and keys that the index needs for f.
func filingCost(f Footprint) (entries, keys int) {
	for _, accesses := range f.lists() {
		for i := range accesses {
			for _, box := range accesses[i].boxes() {
				entries++
				for _, b := range box {
					if b.isFiled() {
						keys += len(b.Spans)
					}
				}
			}
		}
	}
	return entries, keys
}

// add files a record as in flight.
func (x *index) add(r *record) {
	// Exact capacities, since chains point into these slices.
	entries, keys := filingCost(r.Footprint)
	r.entries, r.keys = make([]entry, 0, entries), make([]node, 0, keys)
	x.keys += keys
	for i := range r.Reads {
		x.file(readSide, use{r, &r.Reads[i], false})
	}
	for i := range r.Probes {
		x.file(readSide, use{r, &r.Probes[i], true})
	}
	for i := range r.Writes {
		x.file(writeSide, use{r, &r.Writes[i], false})
	}
}

func (x *index) file(s side, u use) {
	r := u.record
	for _, box := range u.access.boxes() {
		var keyed Columns
		for _, b := range box {
			if b.isFiled() {
				keyed |= b.Column.Set()
			}
		}
		g := x.group(s, u.access.Table, u.access.Columns.explicit(), keyed)
		r.entries = append(r.entries, entry{use: u, box: box, group: g})
		e := &r.entries[len(r.entries)-1]
		e.inGroup.entry = e
		e.inGroup.push(&g.all.inFlight)
		if g.all.len++; g.all.len == 1 {
			x.emptyGroups--
		}
		for _, b := range box {
			if !b.isFiled() {
				continue
			}
			for _, point := range b.Spans {
				r.keys = append(r.keys, node{entry: e, hash: g.hash(b.Column, point.Lo)})
				n := &r.keys[len(r.keys)-1]
				slot := x.slot(n.hash)
				n.push(&slot.inFlight)
				slot.len++
			}
		}
	}
}

func (x *index) group(s side, table TableID, columns, keyed Columns) *group {
	for _, g := range x.sides[s].byTable[table] {
		if g.columns == columns && g.keyed == keyed {
			return g
		}
	}
	x.lastGroup++
	g := &group{id: x.lastGroup, table: table, columns: columns, keyed: keyed}
	x.addGroup(s, g)
	x.emptyGroups++
	return g
}

func (x *index) addGroup(s side, g *group) {
	in := &x.sides[s]
	if in.byTable == nil {
		in.byTable = map[TableID][]*group{}
	}
	in.groups = append(in.groups, g)
	in.byTable[g.table] = append(in.byTable[g.table], g)
	x.groups++
}

// land moves a record from in flight to the front of those landed.
func (x *index) land(r *record) {
	for i := range r.entries {
		e := &r.entries[i]
		e.inGroup.unlink()
		e.inGroup.push(&e.group.all.landed)
	}
	for i := range r.keys {
		n := &r.keys[i]
		n.unlink()
		n.push(&x.slot(n.hash).landed)
	}
}

func (x *index) remove(r *record) {
	for i := range r.entries {
		e := &r.entries[i]
		e.inGroup.unlink()
		if e.group.all.len--; e.group.all.len == 0 {
			x.emptyGroups++
		}
	}
	for i := range r.keys {
		r.keys[i].unlink()
		x.slot(r.keys[i].hash).len--
	}
	x.keys -= len(r.keys)
	r.entries, r.keys = nil, nil
}

// resize fits the index to its records, given the fronts of their two lists.
func (x *index) resize(inFlight, landed *record) {
	if x.emptyGroups > spareGroups+x.groups/2 {
		x.dropEmptyGroups()
	}
	if x.keys <= 2*len(x.slots) && (x.keys >= len(x.slots)/8 || len(x.slots) == minSlots) {
		return
	}
	x.slots = make([]chain, max(minSlots, 1<<bits.Len(uint(x.keys))))
	for _, r := range [...]*record{inFlight, landed} {
		for ; r != nil; r = r.links.next {
			for i := range r.keys {
				n := &r.keys[i]
				slot := x.slot(n.hash)
				slot.len++
				if r.commit.to == never {
					n.push(&slot.inFlight)
				} else {
					n.push(&slot.landed)
				}
			}
		}
	}
}

func (x *index) dropEmptyGroups() {
	x.groups, x.emptyGroups = 0, 0
	for _, s := range [...]side{readSide, writeSide} {
		groups := slices.DeleteFunc(x.sides[s].groups, func(g *group) bool { return g.all.len == 0 })
		x.sides[s].groups, x.sides[s].byTable = nil, nil
		for _, g := range groups {
			x.addGroup(s, g)
		}
	}
}

// bytes leaves out what an empty index may hold.
func (x *index) bytes() int {
	return (len(x.slots)-minSlots)*slotSize + max(0, x.groups-2*spareGroups)*groupSize
}

// search is history.search, for the records in the index.
func (x *index) search(s side, a *Access, since instant, visit func(use) bool) bool {
	in := &x.sides[s]
	candidates := [2][]*group{in.groups}
	if a.Table != AllTables {
		candidates = [2][]*group{in.byTable[a.Table], in.byTable[AllTables]}
	}
	for _, groups := range candidates {
		for _, g := range groups {
			if g.columns&a.Columns.explicit() != 0 && g.all.hasSince(since) &&
				!x.searchGroup(g, a.boxes(), since, visit) {
				return false
			}
		}
	}
	return true
}

func (x *index) searchGroup(g *group, region Region, since instant, visit func(use) bool) bool {
	// Once keys have cost as much as a walk of the group, the walk is better.
	budget := g.all.len + 1
	for i, box := range region {
		key, cost := x.bestKey(g, box, budget)
		if key == nil {
			return g.all.walk(g, 0, region[i:], since, visit)
		}
		budget -= cost
		for _, point := range key.Spans {
			hash := g.hash(key.Column, point.Lo)
			if !x.slot(hash).walk(g, hash, region[i:i+1], since, visit) {
				return false
			}
		}
	}
	return true
}

// bestKey returns the bound of box that leads to the fewest of g's entries, if
// any leads to fewer than limit.
func (x *index) bestKey(g *group, box Box, limit int) (best *Bound, cost int) {
	cost = limit
	for i := range box {
		b := &box[i]
		if g.keyed&b.Column.Set() == 0 || len(b.Spans) > cost || !b.isKey() {
			continue
		}
		n := 0
		for _, point := range b.Spans {
			n += x.slot(g.hash(b.Column, point.Lo)).len
		}
		if n < cost {
			best, cost = b, n
		}
	}
	return best, cost
}

func (c *chain) hasSince(since instant) bool {
	return c.inFlight != nil || c.landed != nil && c.landed.entry.record.commit.to > since
}

// walk visits g's entries under one hash that meet region. The nodes in a
// group's own chain have hash 0.
func (c *chain) walk(g *group, hash uint64, region Region, since instant, visit func(use) bool) bool {
	for _, n := range [...]*node{c.inFlight, c.landed} {
		for ; n != nil && n.entry.record.commit.to >= since; n = n.next {
			e := n.entry
			if n.hash == hash && e.group == g && slices.ContainsFunc(region, e.box.meets) && !visit(e.use) {
				return false
			}
		}
	}
	return true
}

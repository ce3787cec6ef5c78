package history

import (
	"maps"
	"slices"
)

type write struct{ key, element int64 }

// longest is the longest read of a key, which gives the order of its writes.
type longest struct {
	list   []int64
	reader int
}

type checker struct {
	txns    []Txn
	writers map[write]int
	// committed holds those known to have, and those whose writes they saw.
	committed   []int
	isCommitted []bool
	orders      map[int64]longest
	anomalies   []Anomaly
}

// Check returns a history's anomalies, with one short cycle for each group of
// transactions that depend on each other. Reads count only if they committed.
func Check(txns []Txn) []Anomaly {
	txns = settleDoubts(txns)
	c := &checker{txns: txns, writers: map[write]int{}, isCommitted: make([]bool, len(txns)), orders: map[int64]longest{}}
	for i, t := range txns {
		for _, op := range t.Ops {
			if !op.isRead() {
				c.writers[write{op.Key, op.Element}] = i
			}
		}
		if t.Outcome == Committed {
			c.admit(i)
		}
	}
	for n := 0; n < len(c.committed); n++ { // it grows as unknown commits come to light
		c.checkReads(c.committed[n])
	}
	if len(c.anomalies) > 0 {
		return c.anomalies // the order of writes is not defined
	}
	for _, cycle := range c.dependencies().cycles() {
		var members []int
		var edges []Edge
		for _, a := range cycle {
			members, edges = append(members, a.from), append(edges, a.Edge)
		}
		c.report(cycleKind(edges), edges, members...)
	}
	return c.anomalies
}

// settleDoubts leaves out the doubtful appends that no read shows.
func settleDoubts(txns []Txn) []Txn {
	shown := map[write]bool{}
	for _, t := range txns {
		for _, op := range t.Ops {
			for _, element := range op.List {
				shown[write{op.Key, element}] = true
			}
		}
	}
	unseen := func(op Op) bool { return op.Doubtful && !shown[write{op.Key, op.Element}] }
	txns = slices.Clone(txns)
	for i, t := range txns {
		if slices.ContainsFunc(t.Ops, unseen) {
			txns[i].Ops = slices.DeleteFunc(slices.Clone(t.Ops), unseen)
		}
	}
	return txns
}

func (c *checker) admit(i int) {
	if !c.isCommitted[i] {
		c.isCommitted[i] = true
		c.committed = append(c.committed, i)
	}
}

func (c *checker) report(kind string, edges []Edge, members ...int) {
	a := Anomaly{Kind: kind, Edges: edges}
	for _, i := range members {
		a.Txns = append(a.Txns, c.txns[i])
	}
	c.anomalies = append(c.anomalies, a)
}

func (c *checker) checkReads(reader int) {
	ops := c.txns[reader].Ops
	for n, op := range ops {
		if !op.isRead() {
			continue
		}
		if !showsOwnWrites(op, ops[:n], ops[n+1:]) {
			c.report("a read disagrees with its own transaction's writes", nil, reader)
		}
		known := c.orders[op.Key]
		shared := min(len(known.list), len(op.List))
		if !slices.Equal(known.list[:shared], op.List[:shared]) {
			c.report("two reads disagree on the order of writes", nil, known.reader, reader)
			continue
		}
		for at := shared; at < len(op.List); at++ {
			switch writer, ok := c.writers[write{op.Key, op.List[at]}]; {
			case !ok:
				c.report("a read shows an element that nobody wrote", nil, reader)
			case c.txns[writer].Outcome == Aborted:
				c.report("G1a", nil, writer, reader)
			case slices.Contains(op.List[:at], op.List[at]):
				c.report("a write was applied twice", nil, writer, reader)
			default:
				c.admit(writer)
			}
		}
		if len(op.List) > shared {
			c.orders[op.Key] = longest{op.List, reader}
		}
		if len(op.List) > 0 {
			last := write{op.Key, op.List[len(op.List)-1]}
			if writer, ok := c.writers[last]; ok && writer != reader {
				if all := appended(c.txns[writer].Ops, op.Key); all[len(all)-1] != last.element {
					c.report("G1b", nil, writer, reader)
				}
			}
		}
	}
}

func appended(ops []Op, key int64) (elements []int64) {
	for _, op := range ops {
		if op.Key == key && !op.isRead() {
			elements = append(elements, op.Element)
		}
	}
	return elements
}

// showsOwnWrites reports whether a read ends with the appends before it, and
// holds none of those after it.
func showsOwnWrites(read Op, before, after []Op) bool {
	own := appended(before, read.Key)
	return slices.Equal(own, read.List[max(0, len(read.List)-len(own)):]) &&
		!slices.ContainsFunc(appended(after, read.Key), func(e int64) bool { return slices.Contains(read.List, e) })
}

func (c *checker) dependencies() *graph {
	g := newGraph(len(c.txns))
	// unread holds the writers that no read shows, which come after all that do.
	unread := map[int64][]int{}
	for _, i := range c.committed {
		for _, op := range c.txns[i].Ops {
			if !op.isRead() && !slices.Contains(c.orders[op.Key].list, op.Element) {
				unread[op.Key] = append(unread[op.Key], i)
			}
		}
	}
	// linkToNext links from to whoever wrote the key after its first n elements.
	linkToNext := func(from int, key int64, n int, d Dependency) {
		if list := c.orders[key].list; n < len(list) {
			g.link(from, c.writers[write{key, list[n]}], Edge{d, key})
			return
		}
		for _, writer := range unread[key] {
			g.link(from, writer, Edge{d, key})
		}
	}
	for _, key := range slices.Sorted(maps.Keys(c.orders)) {
		for at, element := range c.orders[key].list {
			linkToNext(c.writers[write{key, element}], key, at+1, writeWrite)
		}
	}
	for _, i := range c.committed {
		for _, op := range c.txns[i].Ops {
			if !op.isRead() {
				continue
			}
			if n := len(op.List); n > 0 {
				g.link(c.writers[write{op.Key, op.List[n-1]}], i, Edge{writeRead, op.Key})
			}
			linkToNext(i, op.Key, len(op.List), readWrite)
		}
	}
	g.linkInTime(c.txns, c.committed)
	return g
}

package history

import (
	"cmp"
	"slices"
	"sort"
)

// maxSearches bounds the starting points tried for a component's shortest cycle.
const maxSearches = 200

type arc struct {
	from, to int
	Edge
}

// graph has a node for each transaction, followed by nodes for instants.
type graph struct {
	txns int
	out  [][]arc
}

func newGraph(txns int) *graph { return &graph{txns: txns, out: make([][]arc, txns)} }

func (g *graph) link(from, to int, e Edge) {
	if from != to {
		g.out[from] = append(g.out[from], arc{from, to, e})
	}
}

// linkInTime puts each transaction before all that started after it ended. A chain
// of instants does that with a linear number of arcs.
func (g *graph) linkInTime(txns []Txn, committed []int) {
	ended := slices.DeleteFunc(slices.Clone(committed), func(i int) bool { return txns[i].Outcome == Unknown })
	slices.SortFunc(ended, func(a, b int) int { return cmp.Compare(txns[a].End, txns[b].End) })
	g.out = append(g.out, make([][]arc, len(ended))...)
	later := Edge{Dependency: realTime}
	for n, i := range ended {
		if g.link(i, g.txns+n, later); n > 0 {
			g.link(g.txns+n-1, g.txns+n, later)
		}
	}
	for _, i := range committed {
		if n := sort.Search(len(ended), func(n int) bool { return txns[ended[n]].End >= txns[i].Start }); n > 0 {
			g.link(g.txns+n-1, i, later)
		}
	}
}

// cycles returns a short cycle from each strongly connected component, the shortest first.
func (g *graph) cycles() (all [][]arc) {
	for _, component := range g.components() {
		inside := map[int]bool{}
		for _, node := range component {
			inside[node] = true
		}
		slices.Sort(component)
		var best []arc
		for _, start := range component[:min(len(component), maxSearches)] {
			if start >= g.txns || len(best) == 2 {
				break
			}
			if cycle := g.shortestCycle(start, inside); best == nil || len(cycle) < len(best) {
				best = cycle
			}
		}
		all = append(all, best)
	}
	slices.SortStableFunc(all, func(a, b []arc) int { return len(a) - len(b) })
	return all
}

// components is Tarjan's algorithm. It leaves out components of one node.
func (g *graph) components() (all [][]int) {
	index, low := make([]int, len(g.out)), make([]int, len(g.out))
	placed := make([]bool, len(g.out))
	var stack []int
	visits := 0
	var visit func(node int)
	visit = func(node int) {
		visits++
		index[node], low[node] = visits, visits
		base := len(stack)
		stack = append(stack, node)
		for _, a := range g.out[node] {
			if index[a.to] == 0 {
				visit(a.to)
			}
			if !placed[a.to] {
				low[node] = min(low[node], low[a.to])
			}
		}
		if low[node] < index[node] {
			return
		}
		for _, member := range stack[base:] {
			placed[member] = true
		}
		if len(stack)-base > 1 {
			all = append(all, slices.Clone(stack[base:]))
		}
		stack = stack[:base]
	}
	for node := range g.out {
		if index[node] == 0 {
			visit(node)
		}
	}
	return all
}

// shortestCycle searches breadth first. A path through instants counts as one arc.
func (g *graph) shortestCycle(start int, inside map[int]bool) []arc {
	reachedBy := map[int]arc{}
	queue := []int{start}
	var follow func(txn, node int)
	follow = func(txn, node int) {
		for _, a := range g.out[node] {
			if _, seen := reachedBy[a.to]; seen || !inside[a.to] {
				continue
			}
			if reachedBy[a.to] = (arc{txn, a.to, a.Edge}); a.to >= g.txns {
				follow(txn, a.to)
			} else {
				queue = append(queue, a.to)
			}
		}
	}
	for n := 0; ; n++ {
		follow(queue[n], queue[n])
		if closing, closed := reachedBy[start]; closed {
			cycle := []arc{closing}
			for cycle[0].from != start {
				cycle = slices.Insert(cycle, 0, reachedBy[cycle[0].from])
			}
			return cycle
		}
	}
}

package planner

import (
	"maps"
	"slices"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgvalue"
)

// scan is one use of a table.
type scan struct {
	relation *catalog.Relation
	columns  conflict.Columns
	// facts hold wherever one of its rows matters.
	facts     []*fact
	variables map[conflict.Column]*variable
	needsRows bool
	// whole is set if its facts are not to be trusted.
	whole bool
	// rows is the projection of the first projected facts.
	rows      *template.Cond
	projected int
	// locked are the columns that it reads only in rows which it has locked.
	locked conflict.Columns
	seal   *template.Seal
	// shared are the columns that subqueries use, which are deeper than it.
	shared conflict.Columns
	depth  int
	// onSnapshot is set if it is a part of the statement's own query.
	onSnapshot bool
	// isSource is set if the server is asked for keys from it.
	isSource bool
	// joined and last bound its read further, once the server has answered.
	joined, last *template.Cond
}

// variable is a value of a type that can be bounded: a scan's column, or with a
// nil scan some column of a result.
type variable struct {
	typ    pgvalue.Type
	scan   *scan
	column conflict.Column
	// from, if not nil, has had its value, unless that is NULL.
	from *variable
	// among, if not nil, is an array that holds it unless it is NULL.
	among *template.Value
}

type factKind uint8

const (
	contradiction factKind = iota
	conjunction
	disjunction
	// confinement says that v meets cond, whose Column is not set.
	confinement
	// sameness says that v and w have the same encoded value.
	sameness
	// membership says that the row of scan meets cond.
	membership
	// claim says that v equals its own column in a row that scan has locked.
	claim
)

// fact is a condition without negations. A nil *fact says nothing.
type fact struct {
	kind  factKind
	parts []*fact
	v, w  *variable
	scan  *scan
	cond  *template.Cond
}

var impossible = &fact{kind: contradiction}

func allOf(parts ...*fact) *fact {
	parts = slices.DeleteFunc(slices.Clone(parts), func(f *fact) bool { return f == nil })
	switch len(parts) {
	case 0:
		return nil
	case 1:
		return parts[0]
	}
	return &fact{kind: conjunction, parts: parts}
}

func anyOf(parts ...*fact) *fact {
	if slices.Contains(parts, nil) {
		return nil
	}
	return &fact{kind: disjunction, parts: parts}
}

// same says that two values are equal, if that tells that their encodings are.
func same(v, w *variable) *fact {
	if v == nil || w == nil || !v.typ.SharesEncoding(w.typ) {
		return nil
	}
	return allOf(&fact{kind: sameness, v: v, w: w}, v.bounds(), w.bounds())
}

// typeOf returns the zero Type, which bounds nothing, for a column whose values a
// user's cast may make or convert unasked.
func (p *planner) typeOf(c *catalog.Column) pgvalue.Type {
	if c.Retyped || p.isRecast(c.Type, catalog.Assignment) {
		return pgvalue.Type{}
	}
	return p.Catalog.ValueType(c)
}

// confine adds a fact to the open scans from mark on.
func (p *planner) confine(mark int, f *fact) { p.confineBetween(mark, len(p.open), f) }

// confineIfPure is confine for the conditions of a FROM and WHERE, and returns what
// still holds. effects is the count from before them. The server may call a
// function on rows that any of the conditions would then leave out.
func (p *planner) confineIfPure(mark int, f *fact, effects int) *fact {
	if p.effects == effects {
		p.confine(mark, f)
		return f
	}
	for _, s := range p.open[mark:] {
		s.whole = true
	}
	return nil
}

func (p *planner) confineBetween(from, to int, f *fact) {
	if f == nil {
		return
	}
	for _, s := range p.open[from:to] {
		if p.projectionSteps++; p.projectionSteps < maxProjectionSteps {
			s.facts = append(s.facts, f)
		}
	}
}

// maxProjectionSteps bounds the work on facts. Those past it are ignored.
const maxProjectionSteps = 1 << 21

// rowsOf returns what the facts of a scan say of its own columns.
func (p *planner) rowsOf(s *scan) *template.Cond {
	if s.whole {
		return nil
	}
	if s.projected != len(s.facts) {
		s.rows, s.projected = p.project(s, allOf(s.facts...)), len(s.facts)
	}
	return s.rows
}

func (p *planner) project(s *scan, f *fact) *template.Cond {
	return projection{planner: p, onto: s}.of(f)
}

type projection struct {
	*planner
	onto *scan
	// equals maps a variable to the other columns of onto that have its value.
	equals map[*variable][]*variable
}

// columns returns the columns of onto that have the value of v.
func (j projection) columns(v *variable) []*variable {
	if known, ok := j.equals[v]; ok || v == nil || v.scan != j.onto {
		return known
	}
	return []*variable{v}
}

func (j projection) of(f *fact) *template.Cond {
	if j.projectionSteps++; f == nil || j.projectionSteps > maxProjectionSteps {
		return nil
	}
	switch f.kind {
	case contradiction:
		return template.None
	case conjunction:
		parts := j.conjuncts(nil, f, map[*fact]bool{})
		return template.AllOf(j.knowing(parts).each(parts)...)
	case disjunction:
		return template.AnyOf(j.each(f.parts)...)
	case confinement:
		return j.carry(f.cond, f.v)
	case membership:
		return f.cond.Map(func(leaf *template.Cond) *template.Cond {
			j.projectionSteps++
			return j.carry(leaf, f.scan.variables[leaf.Column])
		})
	default:
		return nil
	}
}

func (j projection) each(facts []*fact) []*template.Cond {
	conds := make([]*template.Cond, len(facts))
	for i, f := range facts {
		conds[i] = j.of(f)
	}
	return conds
}

// conjuncts flattens nested conjunctions. Joins hand the same fact on many times.
func (j projection) conjuncts(dst []*fact, f *fact, seen map[*fact]bool) []*fact {
	if j.projectionSteps++; seen[f] {
		return dst
	}
	seen[f] = true
	if f.kind != conjunction {
		return append(dst, f)
	}
	for _, part := range f.parts {
		dst = j.conjuncts(dst, part, seen)
	}
	return dst
}

// carry moves a condition on v to the columns that have its value.
func (j projection) carry(cond *template.Cond, v *variable) *template.Cond {
	var moved []*template.Cond
	for _, target := range j.columns(v) {
		if !cond.Op.NeedsOrder() || target.typ.Ordered() {
			moved = append(moved, cond.On(target.column))
		}
	}
	return template.AllOf(moved...)
}

// knowing returns j with the equalities among facts that all hold.
func (j projection) knowing(facts []*fact) projection {
	owned := false
	spread := func(from, to *variable) (grew bool) {
		for _, column := range j.columns(from) {
			if known := j.columns(to); !slices.Contains(known, column) {
				if !owned {
					inherited := j.equals
					j.equals, owned = map[*variable][]*variable{}, true
					maps.Copy(j.equals, inherited)
					j.projectionSteps += len(inherited)
				}
				j.equals[to], grew = append(slices.Clip(known), column), true
			}
			j.projectionSteps++
		}
		return grew
	}
	for grew := true; grew && j.projectionSteps < maxProjectionSteps; {
		grew = false
		for _, f := range facts {
			if f.kind == sameness {
				forth, back := spread(f.v, f.w), spread(f.w, f.v)
				grew = grew || forth || back
			}
		}
		j.projectionSteps += len(facts)
	}
	return j
}

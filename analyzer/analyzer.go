package analyzer

import (
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/unskew/unskew/analyzer/internal/cache"
	"github.com/unskew/unskew/analyzer/internal/planned"
	"github.com/unskew/unskew/analyzer/internal/syntax"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// The sizes of an Analyzer's caches, in bytes.
const (
	splitCacheBytes = 16 << 20
	planCacheBytes  = 48 << 20
)

// Analyzer plans statements. It is safe for concurrent use.
type Analyzer struct {
	parsing
	splits *cache.Cache[splitKey, []*stmt.Statement]
	plans  *cache.Cache[planKey, *Plan]

	hits, misses, parses atomic.Uint64
}

type splitKey struct {
	sql              string
	backslashEscapes bool
}

type planKey struct {
	shape string
	// prepared is the text that an EXECUTE runs.
	prepared string
	// pinned holds the literals, if any, whose values shape the plan.
	pinned  string
	scope   string
	catalog uint64
}

// Stats counts an Analyzer's work.
type Stats struct {
	// Hits and Misses count the plans that were found in the cache, and not found.
	Hits, Misses uint64
	// Parses counts the statements that were given to the parser.
	Parses uint64
}

// New returns an Analyzer that takes the declarations at their word.
func New(declarations []stmt.Declaration) *Analyzer {
	return &Analyzer{
		parsing: newParsing(declarations),
		splits:  cache.New[splitKey, []*stmt.Statement](splitCacheBytes),
		plans:   cache.New[planKey, *Plan](planCacheBytes),
	}
}

// Stats returns the counters.
func (a *Analyzer) Stats() Stats {
	return Stats{Hits: a.hits.Load(), Misses: a.misses.Load(), Parses: a.parses.Load()}
}

// Split divides sql into its statements: at least one. backslashEscapes says that
// standard_conforming_strings is off. The result is shared and must not be changed.
func (a *Analyzer) Split(sql string, backslashEscapes bool) []*stmt.Statement {
	key := splitKey{sql, backslashEscapes}
	if statements, ok := a.splits.Get(key); ok {
		return statements
	}
	statements := syntax.Split(sql, backslashEscapes)
	const statementBytes, literalBytes = 192, 40
	size := 2 * len(sql) // decoded literals may be copies
	for _, s := range statements {
		size += statementBytes + len(s.Shape) + literalBytes*len(s.Literals)
	}
	a.splits.Put(key, statements, size)
	return statements
}

// Plan returns the plan of a statement. It never fails: what it cannot
// understand, or has no catalog or scope for, gets the widest plan.
func (a *Analyzer) Plan(s *stmt.Statement, cat *catalog.Snapshot, scope *stmt.Scope) *Plan {
	if s.Kind != stmt.Query && s.Kind != stmt.Execute {
		return &Plan{result: planned.Command(s)}
	}
	return a.plan(s, nil, cat, scope)
}

// StillPlans reports whether Plan would give p again, to the statement and scope that it gave p.
func (a *Analyzer) StillPlans(p *Plan, cat *catalog.Snapshot) bool {
	if p.basis == nil || p.catalog != cat.ID() || !p.current() || !cat.Reuse(p.basis) {
		return false
	}
	a.hits.Add(1)
	return true
}

// PlanExecute returns the plan of an EXECUTE, given the statement that it names:
// a PREPARE, or the text of a Parse message, or nil if it is not known. The
// plan's Footprint takes execute.
func (a *Analyzer) PlanExecute(execute, prepare *stmt.Statement, cat *catalog.Snapshot, scope *stmt.Scope) *Plan {
	return a.plan(execute, prepare, cat, scope)
}

func (a *Analyzer) plan(s, prepare *stmt.Statement, cat *catalog.Snapshot, scope *stmt.Scope) *Plan {
	key := planKey{shape: s.Shape}
	if prepare != nil && prepare.Unparsable == "" {
		key.prepared = prepare.Text
	}
	if scope == nil {
		cat = nil
	} else if cat != nil {
		key.catalog, key.scope = cat.ID(), scope.Key
	}
	p, ok := a.plans.Get(key)
	if ok && !p.suits(s) {
		key.pinned = pinnedValues(p.result.Pins, s)
		p, ok = a.plans.Get(key)
	}
	if ok && p.suits(s) && p.current() && (cat == nil || cat.Reuse(p.basis)) {
		a.hits.Add(1)
		return p
	}
	size := len(key.shape) + len(key.prepared) + len(key.pinned) + len(key.scope)
	if cat == nil {
		p = a.build(s, key.prepared, cat, scope)
	} else if basis := cat.Record(func() { p = a.build(s, key.prepared, cat, scope) }); basis != nil {
		p.basis, p.catalog, size = basis, key.catalog, size+basis.Size()
	} else {
		return a.plan(s, prepare, nil, nil)
	}
	a.misses.Add(1)
	key.prepared = strings.Clone(key.prepared) // it may be a small part of a large text
	a.plans.Put(key, p, size+p.result.Size())
	return p
}

func pinnedValues(pins []planned.Pin, s *stmt.Statement) string {
	var key []byte
	for _, pin := range pins {
		if pin.Slot < len(s.Literals) {
			key = strconv.AppendQuote(key, s.Literals[pin.Slot].Value)
		}
	}
	return string(key)
}

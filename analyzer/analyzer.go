package analyzer

import (
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/cache"
	"github.com/unskew/unskew/analyzer/internal/planner"
	"github.com/unskew/unskew/analyzer/internal/syntax"
	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// The sizes of an Analyzer's caches, in bytes.
const (
	splitCacheBytes = 16 << 20
	planCacheBytes  = 48 << 20
	treeCacheBytes  = 8 << 20
)

// Analyzer plans statements. It is safe for concurrent use.
type Analyzer struct {
	declarations planner.Declarations
	splits       *cache.Cache[splitKey, []*stmt.Statement]
	plans        *cache.Cache[planKey, *Plan]
	// trees holds the SQL that the catalog stores: views, defaults, routines.
	trees *cache.Cache[string, *pg_query.Node]

	hits, misses, parses atomic.Uint64

	mu sync.Mutex
	// filtered holds, for each table, the columns that readers were seen to filter on.
	filtered map[conflict.TableID]*filters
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
		declarations: planner.Declare(declarations),
		splits:       cache.New[splitKey, []*stmt.Statement](splitCacheBytes),
		plans:        cache.New[planKey, *Plan](planCacheBytes),
		trees:        cache.New[string, *pg_query.Node](treeCacheBytes),
		filtered:     map[conflict.TableID]*filters{},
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

// Parses reports whether the parser accepts a statement. A newer server may
// accept one that it does not.
func Parses(s *stmt.Statement) bool { return s.Unparsable == "" && syntax.ParseOne(s.Text) != nil }

// Plan returns the plan of a statement. It never fails: what it cannot
// understand, or has no catalog or scope for, gets the widest plan.
func (a *Analyzer) Plan(s *stmt.Statement, cat *catalog.Snapshot, scope *stmt.Scope) *Plan {
	if s.Kind != stmt.Query && s.Kind != stmt.Execute {
		return &Plan{result: planner.Command(s)}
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
	request := planner.Request{Statement: s, Prepared: key.prepared, Catalog: cat, Scope: scope}
	size := len(key.shape) + len(key.prepared) + len(key.pinned) + len(key.scope)
	if cat == nil {
		p = a.build(request)
	} else if basis := cat.Record(func() { p = a.build(request) }); basis != nil {
		p.basis, p.catalog, size = basis, key.catalog, size+basis.Size()
	} else {
		return a.plan(s, prepare, nil, nil)
	}
	a.misses.Add(1)
	key.prepared = strings.Clone(key.prepared) // it may be a small part of a large text
	a.plans.Put(key, p, size+p.result.Size())
	return p
}

func pinnedValues(pins []planner.Pin, s *stmt.Statement) string {
	var key []byte
	for _, pin := range pins {
		if pin.Slot < len(s.Literals) {
			key = strconv.AppendQuote(key, s.Literals[pin.Slot].Value)
		}
	}
	return string(key)
}

func (a *Analyzer) build(request planner.Request) (p *Plan) {
	defer func() {
		if recover() != nil {
			p = &Plan{result: planner.Failed()}
		}
	}()
	if request.Statement.Unparsable == "" {
		a.parses.Add(1)
		request.Tree = syntax.ParseOne(request.Statement.Text)
	}
	request.Declarations, request.Parse = a.declarations, a.parseStored

	p = new(Plan)
	request.Filtered = func(table conflict.TableID) (values, tokens conflict.Columns) {
		f := a.filteredOn(table)
		seen := filtersSeen{p.builtFor, f, f.values.Load(), f.tokens.Load()}
		p.builtFor = &seen
		return conflict.Columns(seen.values), conflict.Columns(seen.tokens)
	}
	p.result = planner.Plan(request)
	for _, access := range p.result.Accesses {
		if tokens, values := access.Rows.Tokenized(); access.Mode != template.Write && access.Columns&conflict.Existence != 0 && tokens|values != 0 {
			f := a.filteredOn(access.Table)
			f.values.Or(uint64(values))
			f.tokens.Or(uint64(tokens))
		}
	}
	if !p.current() { // it learnt from its own reads
		p.builtFor = nil
		p.result = planner.Plan(request)
	}
	p.needsHidden = p.result.InList || slices.ContainsFunc(p.result.Accesses, func(access template.Access) bool {
		if access.Mode != template.Write {
			return false
		}
		f := a.filteredOn(access.Table)
		return uint64(access.Rows.ReturnedColumns())&(f.values.Load()|f.tokens.Load()) != 0
	})
	p.settingsSQL = settingsSQL(p.result.Settings)
	return p
}

// maxLearntTables keeps dropped tables from piling up.
const maxLearntTables = 1 << 16

func (a *Analyzer) filteredOn(table conflict.TableID) *filters {
	a.mu.Lock()
	defer a.mu.Unlock()
	columns := a.filtered[table]
	if columns == nil {
		if len(a.filtered) >= maxLearntTables {
			clear(a.filtered)
		}
		columns = new(filters)
		a.filtered[table] = columns
	}
	return columns
}

func (a *Analyzer) parseStored(sql string) *pg_query.Node {
	tree, ok := a.trees.Get(sql)
	if !ok {
		const treeBytesPerByte = 64
		tree = syntax.ParseOne(sql)
		a.trees.Put(sql, tree, treeBytesPerByte*len(sql))
	}
	return tree
}

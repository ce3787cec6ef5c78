//go:build cgo && !unskew_noparser

package analyzer

import (
	"slices"
	"sync"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/cache"
	"github.com/unskew/unskew/analyzer/internal/parser"
	"github.com/unskew/unskew/analyzer/internal/planned"
	"github.com/unskew/unskew/analyzer/internal/planner"
	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

const treeCacheBytes = 8 << 20

// parsing is the part of an Analyzer that needs the parser.
type parsing struct {
	declarations planner.Declarations
	// trees holds the SQL that the catalog stores: views, defaults, routines.
	trees *cache.Cache[string, *pg_query.Node]

	mu sync.Mutex
	// filtered holds, for each table, the columns that readers were seen to filter on.
	filtered map[conflict.TableID]*filters
}

func newParsing(declarations []stmt.Declaration) parsing {
	return parsing{
		declarations: planner.Declare(declarations),
		trees:        cache.New[string, *pg_query.Node](treeCacheBytes),
		filtered:     map[conflict.TableID]*filters{},
	}
}

// Parses reports whether the parser accepts a statement. A newer server may
// accept one that it does not.
func Parses(s *stmt.Statement) bool { return s.Unparsable == "" && parser.ParseOne(s.Text) != nil }

func (a *Analyzer) build(s *stmt.Statement, prepared string, cat *catalog.Snapshot, scope *stmt.Scope) (p *Plan) {
	defer func() {
		if recover() != nil {
			p = &Plan{result: planned.Failed()}
		}
	}()
	request := planner.Request{Statement: s, Prepared: prepared, Catalog: cat, Scope: scope}
	if s.Unparsable == "" {
		a.parses.Add(1)
		request.Tree = parser.ParseOne(s.Text)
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
		tree = parser.ParseOne(sql)
		a.trees.Put(sql, tree, treeBytesPerByte*len(sql))
	}
	return tree
}

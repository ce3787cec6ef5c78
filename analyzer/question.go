package analyzer

import (
	"strings"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/rowlock"
	"github.com/unskew/unskew/internal/stmt"
)

// Asking for a join's keys costs about as much as the join. So a plan asks for its first
// few executions in writing transactions, and then only for a while after each conflict.
// The same goes for hidden columns that no reader has been seen to filter on.
const (
	firstAsks         = 32
	asksAfterConflict = 4096
)

// NoteConflict says that an execution was in a conflict, which a narrower footprint might have spared it.
func (p *Plan) NoteConflict() { p.asks.Store(asksAfterConflict) }

// Questions returns what to ask the server just before one execution of s, for its
// [stmt.Outcome], and whether its hidden columns are worth having.
func (p *Plan) Questions(s *stmt.Statement, args func() []stmt.Datum, cat *catalog.Snapshot, need stmt.Need) (q stmt.Questions) {
	r := p.result
	if len(r.Joins) == 0 && len(r.Settings) == 0 && r.Returning == "" {
		return q
	}
	contended := need == stmt.Always || p.asks.Load() > 0 && p.asks.Add(-1) >= 0
	if need == stmt.IfContended && !contended {
		return q
	}
	// Beside the cost of staging rows, asking for their keys is cheap.
	staged := len(r.Joins) > 0 && r.Joins[0].Table.Schema == catalog.TemporarySchema
	eager := contended || staged || p.tried.Load() < firstAsks && p.tried.Add(1) <= firstAsks
	if q.Hidden, q.Settings = eager || p.needsHidden || need == stmt.Guarded, p.settingsSQL; len(r.Joins) == 0 || !eager {
		return q
	}
	x := template.Execution{Literals: s.Literals, Arguments: args()}
	sources := make([]rowlock.Source, len(r.Joins))
	for i, join := range r.Joins {
		region, some := r.RegionOf(join.Rows, x)
		sources[i] = rowlock.Source{Table: join.Table, Column: join.Column, Region: region, None: !some}
		if join.Through != nil {
			sources[i].Through, sources[i].Earlier = join.Through, &sources[join.Earlier]
		}
		q.Joins = append(q.Joins, sources[i].Query(cat, r.Scope))
	}
	return q
}

func settingsSQL(names []string) string {
	if len(names) == 0 {
		return ""
	}
	columns := make([]string, len(names))
	for i, name := range names {
		if columns[i] = "pg_catalog.current_setting('" + name + "', true)"; name == "" {
			columns[i] = "CURRENT_USER"
		}
	}
	return "SELECT " + strings.Join(columns, ", ")
}

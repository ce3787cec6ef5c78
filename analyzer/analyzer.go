// Package analyzer turns SQL into footprints.
package analyzer

import (
	"github.com/unskew/unskew/analyzer/internal/syntax"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// Analyzer plans statements. It is safe for concurrent use.
type Analyzer struct{}

// Stats counts an Analyzer's work.
type Stats struct{ Hits, Misses, Parses uint64 }

// New returns an Analyzer that takes the declarations at their word.
func New(_ []stmt.Declaration) *Analyzer { return &Analyzer{} }

// Split divides sql into its statements.
func (a *Analyzer) Split(sql string, backslashEscapes bool) []*stmt.Statement {
	return syntax.Split(sql, backslashEscapes)
}

// Plan returns the plan of a statement.
func (a *Analyzer) Plan(_ *stmt.Statement, _ *catalog.Snapshot, _ *stmt.Scope) *Plan { return &Plan{} }

// PlanExecute returns the plan of an EXECUTE.
func (a *Analyzer) PlanExecute(_, _ *stmt.Statement, _ *catalog.Snapshot, _ *stmt.Scope) *Plan {
	return &Plan{}
}

// Stats returns the counters.
func (a *Analyzer) Stats() Stats { return Stats{} }

// Plan is a footprint that waits for its values.
type Plan struct{}

// Traits says what else the statement may do.
func (p *Plan) Traits() stmt.Traits { return stmt.Touches | stmt.Writes }

// Returning returns the hidden RETURNING clause.
func (p *Plan) Returning() (clause string, types []uint32) { return "", nil }

// Footprint appends the accesses of one execution.
func (p *Plan) Footprint(dst *conflict.Footprint, s *stmt.Statement, _ []stmt.Datum, _ stmt.Outcome) {
	all := []conflict.Access{{Statement: s.Shape}}
	dst.Add(conflict.Footprint{Reads: all, Writes: all, Probes: all})
}

// Signature is a hash of what the plan rests on.
func (p *Plan) Signature() uint64 { return 0 }

// Widened says why the plan is not precise.
func (p *Plan) Widened() []string { return nil }

package analyzer

import (
	"sync/atomic"

	"github.com/unskew/unskew/analyzer/internal/planned"
	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// Plan is a footprint that waits for its values. It is safe for concurrent use, and shared by
// the statements that differ only in those.
type Plan struct {
	result *planned.Result
	// basis is nil for a plan that was made without a catalog.
	basis       *catalog.Basis
	catalog     uint64
	builtFor    *filtersSeen
	settingsSQL string
	// needsHidden is set if a reader was seen to filter on one of its hidden columns.
	needsHidden bool
	// asks counts down the executions that are to ask the server, and tried counts the first.
	asks, tried atomic.Int32
}

// filters are the columns of a table that readers bound, by value or by token.
type filters struct{ values, tokens atomic.Uint64 }

// filtersSeen lists what readers had been seen to filter on when a plan's writes were planned.
type filtersSeen struct {
	next           *filtersSeen
	of             *filters
	values, tokens uint64
}

func (p *Plan) current() bool {
	for seen := p.builtFor; seen != nil; seen = seen.next {
		if seen.of.values.Load() != seen.values || seen.of.tokens.Load() != seen.tokens {
			return false
		}
	}
	return true
}

// suits reports whether s has the literals that shaped p.
func (p *Plan) suits(s *stmt.Statement) bool {
	for _, pin := range p.result.Pins {
		if pin.Slot >= len(s.Literals) || s.Literals[pin.Slot].Value != pin.Value {
			return false
		}
	}
	return true
}

// Traits says what else the statement may do.
func (p *Plan) Traits() stmt.Traits { return p.result.Traits }

// Returning returns the text to splice in at Statement.End, or "", and the types
// of the fields that it adds to the end of each row. Running without it is safe.
func (p *Plan) Returning() (clause string, types []uint32) {
	return p.result.Returning, p.result.ReturningTypes
}

// HidesInList reports whether that text goes at Statement.ListEnd instead.
func (p *Plan) HidesInList() bool { return p != nil && p.result.InList }

// Footprint appends the accesses of one execution of s to dst. The zero Outcome
// gives all that the statement may touch. It keeps no argument's memory.
func (p *Plan) Footprint(dst *conflict.Footprint, s *stmt.Statement, args []stmt.Datum, outcome stmt.Outcome) {
	defer func() {
		if recover() != nil {
			all := []conflict.Access{{Table: conflict.AllTables, Statement: s.Shape}}
			dst.Add(conflict.Footprint{Reads: all, Writes: all, Probes: all})
		}
	}()
	p.result.Fill(dst, s.Shape, template.Execution{Literals: s.Literals, Arguments: args, Outcome: outcome})
}

// IsSteady reports whether the statement reads only rows that it locks by key.
func (p *Plan) IsSteady() bool { return p.result.IsSteady() }

// Counted returns the table, if the statement is an UPDATE or a DELETE whose row
// count is that of the rows it changed there.
func (p *Plan) Counted() (conflict.TableID, bool) {
	return p.result.Counted, p.result.Counted != conflict.AllTables
}

// Signature is a hash of the tables, storage, types and routines that the plan
// rests on. A statement means the same under two catalogs that give it one
// signature.
func (p *Plan) Signature() uint64 {
	if p.basis == nil {
		return 1
	}
	return p.basis.Signature()
}

// Widened says why the plan covers every table, if it does. The reasons are
// fixed phrases that hold nothing of the statement.
func (p *Plan) Widened() []string { return p.result.Widened }

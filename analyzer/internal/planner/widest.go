package planner

import (
	"github.com/unskew/unskew/analyzer/internal/ddl"
	"github.com/unskew/unskew/analyzer/internal/routine"
	"github.com/unskew/unskew/analyzer/internal/syntax"
	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

var everything = template.Template{Accesses: []template.Access{
	{Mode: template.Read, Table: conflict.AllTables, Columns: conflict.AllColumns},
	{Mode: template.Write, Table: conflict.AllTables, Columns: conflict.AllColumns},
	{Mode: template.Probe, Table: conflict.AllTables, Columns: conflict.AllColumns},
}}

func (r *Result) makeWidest() {
	r.Template, r.Returning, r.ReturningTypes = everything, "", nil
	r.Counted, r.InList = conflict.AllTables, false
	r.Traits |= stmt.Touches | stmt.Writes | stmt.UnknownEffects
}

// Failed returns the plan of a statement whose planning broke down.
func Failed() *Result {
	r := &Result{Widened: []string{internalError}}
	r.makeWidest()
	return r
}

// Command returns the plan of a statement whose kind tells that it touches no rows.
func Command(s *stmt.Statement) *Result {
	r := new(Result)
	switch s.Kind {
	case stmt.Setting:
		if tokens, _ := syntax.Tokens(s.Text, false); len(tokens) == 0 || !tokens[0].Is("show") {
			r.Traits = stmt.LocalEffects
		}
	case stmt.Lock:
		r.Traits = stmt.ExplicitLocks
	case stmt.Unwrapped, stmt.Prepare, stmt.Deallocate:
		r.Traits = stmt.Unrepeatable
	default:
	}
	if s.ChangesScope {
		r.Traits |= stmt.ChangesScope
	}
	if s.ChangesSchema {
		r.Traits |= stmt.ChangesSchema
	}
	return r
}

// evidentTraits returns the traits that show without a catalog. tree may be nil.
func evidentTraits(sql string, tree *node) (traits stmt.Traits) {
	tokens, _ := syntax.Tokens(sql, false)
	if len(tokens) == 0 {
		return 0
	}
	for i, t := range tokens[1:] {
		switch previous := tokens[i]; {
		case previous.Is("for") && t.IsAny("update", "share", "no", "key"):
			traits |= stmt.ExplicitLocks
		case previous.Is("with") && t.Is("hold"):
			traits |= stmt.LocalEffects
		case t.Is("("):
			name := previous.Name()
			traits |= builtinTraits(name, routine.Builtin(name, false))
		}
	}
	switch first := tokens[0]; {
	case first.IsAny("copy", "fetch", "move", "close"):
		traits |= stmt.Unrepeatable
	case first.IsAny("truncate", "refresh", "cluster", "reindex"):
		traits |= stmt.ChangesStorage
	case first.IsAny("create", "alter", "drop", "grant", "revoke", "comment", "import", "reassign", "security"),
		intoClause(tree.GetSelectStmt()) != nil:
		traits |= stmt.ChangesSchema | stmt.ChangesScope
		if len(ddl.Classify(tree).Rewrites) > 0 {
			traits |= stmt.ChangesStorage
		}
	case first.Is("discard"):
		traits |= stmt.ChangesScope
	}
	return traits
}

func builtinTraits(name string, effect routine.Effect) stmt.Traits {
	switch {
	case effect == routine.TransactionLock:
		return stmt.ExplicitLocks
	case effect == routine.SessionLock:
		return stmt.Unrepeatable | stmt.SessionLocks
	case effect == routine.Unrepeatable:
		return stmt.Unrepeatable
	case effect == routine.SetsConfig:
		return stmt.LocalEffects | stmt.ChangesScope
	case name == "pg_notify":
		return stmt.LocalEffects
	}
	return 0
}

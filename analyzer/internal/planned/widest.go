package planned

import (
	"github.com/unskew/unskew/analyzer/internal/builtins"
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

// MakeWidest has r cover every table, and any effect.
func (r *Result) MakeWidest() {
	r.Template, r.Returning, r.ReturningTypes = everything, "", nil
	r.Counted, r.InList = conflict.AllTables, false
	r.Traits |= stmt.Touches | stmt.Writes | stmt.UnknownEffects
}

// Failed returns the plan of a statement whose planning broke down.
func Failed() *Result {
	r := &Result{Widened: []string{"internal error"}}
	r.MakeWidest()
	return r
}

// Unparsed returns the plan of a statement in a build without the parser. prepared is
// the text that an EXECUTE names, or "".
func Unparsed(s *stmt.Statement, prepared string) *Result {
	r := &Result{Widened: []string{"built without the parser"}, Traits: EvidentTraits(s.Text) | EvidentTraits(prepared)}
	r.MakeWidest()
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

// EvidentTraits returns the traits that show in the tokens alone.
func EvidentTraits(sql string) (traits stmt.Traits) {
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
			traits |= BuiltinTraits(name, builtins.EffectOf(name, false))
		}
	}
	switch first := tokens[0]; {
	case first.IsAny("copy", "fetch", "move", "close"):
		traits |= stmt.Unrepeatable
	case first.IsAny("truncate", "refresh", "cluster", "reindex"):
		traits |= stmt.ChangesStorage
	case first.IsAny("create", "alter", "drop", "grant", "revoke", "comment", "import", "reassign", "security"):
		traits |= stmt.ChangesSchema | stmt.ChangesScope
	case first.Is("discard"):
		traits |= stmt.ChangesScope
	}
	return traits
}

// BuiltinTraits returns those of a call to one of the server's functions.
func BuiltinTraits(name string, effect builtins.Effect) stmt.Traits {
	switch {
	case effect == builtins.TransactionLock:
		return stmt.ExplicitLocks
	case effect == builtins.SessionLock:
		return stmt.Unrepeatable | stmt.SessionLocks
	case effect == builtins.Unrepeatable:
		return stmt.Unrepeatable
	case effect == builtins.SetsConfig:
		return stmt.LocalEffects | stmt.ChangesScope
	case name == "pg_notify":
		return stmt.LocalEffects
	}
	return 0
}

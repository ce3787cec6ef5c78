//go:build !cgo || unskew_noparser

package analyzer

import (
	"github.com/unskew/unskew/analyzer/internal/planned"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// With cgo on, any import of pg_query compiles its C. So this build has none, not even for its types.
type parsing struct{}

func newParsing([]stmt.Declaration) parsing { return parsing{} }

// Parses reports whether a statement is sure to have good syntax. Without the parser,
// that is known only of the kinds that are read to their last token.
func Parses(s *stmt.Statement) bool {
	switch s.Kind {
	case stmt.Begin, stmt.Commit, stmt.Rollback, stmt.Savepoint, stmt.Release, stmt.RollbackTo, stmt.SetTransaction, stmt.Deallocate:
		return s.Unparsable == ""
	default:
		return false
	}
}

func (*Analyzer) build(s *stmt.Statement, prepared string, _ *catalog.Snapshot, _ *stmt.Scope) *Plan {
	return &Plan{result: planned.Unparsed(s, prepared)}
}

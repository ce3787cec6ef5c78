// Package planned holds what planning gives, and makes the plans that need no parse tree.
// It must not import pg_query, which a build without the parser leaves out.
package planned

import (
	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

// Pin is a literal whose value shaped a Result.
type Pin struct {
	Slot  int
	Value string
}

// Result is a statement's plan.
type Result struct {
	template.Template
	Traits         stmt.Traits
	Returning      string
	ReturningTypes []uint32
	// InList is set if Returning goes at the end of the select list.
	InList  bool
	Widened []string
	Pins    []Pin
	// Counted is the table whose rows an UPDATE or DELETE counts, or AllTables.
	Counted conflict.TableID
}

// Size estimates the bytes that r holds.
func (r *Result) Size() int {
	const resultBytes = 256
	n := resultBytes + r.Template.Size() + len(r.Returning)
	for _, pin := range r.Pins {
		n += len(pin.Value)
	}
	return n
}

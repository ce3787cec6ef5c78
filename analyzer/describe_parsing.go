//go:build cgo && !unskew_noparser

package analyzer

import "github.com/unskew/unskew/analyzer/internal/parser"

// parseError returns what the parser has against sql, or nil.
func parseError(sql string) error {
	_, err := parser.Parse(sql)
	return err
}

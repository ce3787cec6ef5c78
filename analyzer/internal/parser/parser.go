// Package parser is the only door to PostgreSQL's parser.
package parser

import (
	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/syntax"
)

// Parse refuses input that could crash the parser. Locations in the tree are byte offsets into sql.
func Parse(sql string) (*pg_query.ParseResult, error) {
	bare, err := syntax.Bare(sql)
	if err != nil {
		return nil, err
	}
	return parse(bare)
}

// ParseOne returns the tree of one statement, or nil.
func ParseOne(sql string) *pg_query.Node {
	tree, err := Parse(sql)
	if err != nil || len(tree.GetStmts()) != 1 {
		return nil
	}
	return tree.GetStmts()[0].GetStmt()
}

//go:build !cgo

package parser

import (
	"errors"

	pg_query "github.com/pganalyze/pg_query_go/v5"
)

// No program links this. It lets `go build ./...` pass without cgo.
func parse(string) (*pg_query.ParseResult, error) { return nil, errors.New("the parser needs cgo") }

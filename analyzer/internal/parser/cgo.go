//go:build cgo

package parser

import pg_query "github.com/pganalyze/pg_query_go/v5"

func parse(sql string) (*pg_query.ParseResult, error) { return pg_query.Parse(sql) }

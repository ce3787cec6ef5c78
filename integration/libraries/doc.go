// Package libraries tests unskew under query and migration libraries. It is a
// module of its own, so that users of unskew do not depend on them.
package libraries

//go:generate go run entgo.io/ent/cmd/ent@v0.14.6 generate ./internal/ent/schema
//go:generate go run github.com/sqlc-dev/sqlc/cmd/sqlc@v1.31.1 generate -f internal/sqlc/sqlc.yaml

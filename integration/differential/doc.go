// Package differential runs the same work on pgx and on unskew, through
// database/sql and through a pool, in every exec mode, and checks that the caller
// sees the same.
package differential

// Package integration tests unskew from the outside, on a real PostgreSQL: every
// interleaving of small cases, and workloads with invariants.
package integration

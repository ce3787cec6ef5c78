// Package fleet tests unskew in several operating-system processes at once, with
// a real PgBouncer and a real standby. The flag -full runs every combination, for longer:
//
//	go test ./integration/fleet -full -timeout 30m
//
// Only with -full does it test a rolling upgrade, for which it builds an earlier commit from the git history.
package fleet

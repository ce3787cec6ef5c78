// Package limits tests unskew on input far larger than real use. The tests that
// need a million round trips or rows run a smaller number, unless given -full:
//
//	go test ./integration/limits -full -v -timeout 1h
package limits

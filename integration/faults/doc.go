// Package faults tests unskew under lost connections, cancelled contexts,
// restarts and callers' mistakes.
package faults

// Package check has a real server judge the footprint of a script.
package check

import (
	"fmt"
	"strings"
)

// Case is a script and the database that it runs in.
type Case struct {
	// Setup builds the database. Statements that fail are passed over.
	Setup []string
	// Script is one transaction. It goes on after an error, as a client does that
	// puts a savepoint around each statement.
	Script []string
	// Changes are another transaction's, made before the script.
	Changes []Change
}

// Question is something that a footprint can get wrong.
type Question string

// The questions that the server is asked.
const (
	Touched Question = "the script touched a relation outside its footprint"
	Wrote   Question = "the script changed a row outside its writes"
	Read    Question = "a change outside the script's reads altered its outcome"
	Broke   Question = "a hidden column or a question altered the script's outcome"
)

// Finding is a case whose footprint is too narrow.
type Finding struct {
	Case
	Question Question
	Evidence string
}

// String gives SQL that psql can run in an empty database.
func (f *Finding) String() string {
	var b strings.Builder
	write := func(statements ...string) {
		for _, sql := range statements {
			b.WriteString(strings.TrimSpace(sql) + ";\n")
		}
	}
	fmt.Fprintf(&b, "-- FINDING: %s\n-- %s\n", f.Question, strings.ReplaceAll(f.Evidence, "\n", "\n-- "))
	write(f.Setup...)
	if len(f.Changes) > 0 {
		b.WriteString("-- Run the script with and without this change.\n")
		write("SET session_replication_role = replica")
		for _, c := range f.Changes {
			write(c.SQL)
		}
		write("RESET session_replication_role")
	}
	b.WriteString("\\set ON_ERROR_ROLLBACK on\n")
	write("BEGIN")
	write(f.Script...)
	write("COMMIT")
	return b.String()
}

// Tally counts the work done.
type Tally struct {
	// Scripts counts all that were run. Of those, Unbounded had every table in
	// their reads, and Unjudged could not commit or did not repeat their outcome.
	Scripts, Unbounded, Unjudged int
	// Changes counts the changes outside a script's reads that were tried on it.
	Changes int
}

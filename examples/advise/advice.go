package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/analyzer"
)

type statement struct {
	text string
	analyzer.Description
	err error
}

// remedies go by the reasons in Description.Widened.
var remedies = map[string]string{
	"dynamic SQL":                   "Write the SQL out, or declare the function's tables with driver.WithFunction.",
	"function that may run any SQL": "Declare the function's tables with driver.WithFunction.",
	"unknown name":                  "Check that -dsn has the application's schema, role and search path.",
	"schema change":                 "Keep schema changes out of ordinary transactions.",

	"name depends on the role or the search path":      "Write the name with its schema.",
	"search path or role changes within the statement": "Make that change in a statement of its own.",
}

func report(statements []statement, all bool) string {
	var out strings.Builder
	reported, unwritten := 0, 0
	for _, s := range statements {
		var notes []string
		if s.err != nil {
			notes = append(notes, fmt.Sprintf("Not analysed: %v.", s.err))
		}
		for _, reason := range s.Widened {
			notes = append(notes, strings.TrimSpace(fmt.Sprintf("It counts as reading and writing every table: %s.\n    %s", reason, remedies[reason])))
		}
		for i, read := range slices.Concat(s.Reads, s.Checks) {
			note := advise(read, i >= len(s.Reads))
			if note == "" {
				continue
			}
			if writer := writerOf(read, statements); writer != "" {
				note += "\n    It meets, for one: " + writer
			} else if !all {
				unwritten++
				continue
			}
			if !slices.Contains(notes, note) {
				notes = append(notes, note)
			}
		}
		if len(notes) > 0 {
			reported++
			fmt.Fprintf(&out, "%s\n  - %s\n\n", s.text, strings.Join(notes, "\n  - "))
		}
	}
	fmt.Fprintf(&out, "Statements to look at: %d of %d.\n", reported, len(statements))
	if unwritten > 0 {
		fmt.Fprintf(&out, "Wide reads of what none of them writes: %d. See them with -all.\n", unwritten)
	}
	return out.String()
}

// advise says what is wide about a read, and what would narrow it, or returns "".
func advise(read analyzer.Access, isCheck bool) string {
	who, modes, table := "It", "locking and cluster modes", read.Schema+"."+read.Table
	if isCheck {
		// Locking mode leaves most checks to the server's own locks.
		who, modes = "A constraint's check", "cluster mode, and at times in locking,"
	}
	switch {
	case read.Indexed, read.Schema == "pg_catalog":
		return ""
	case len(read.Equal) > 0:
		columns := make([]string, len(read.Equal))
		for i, column := range read.Equal {
			columns[i] = pgx.Identifier{column}.Sanitize()
		}
		return fmt.Sprintf("%s finds rows of %s by %s, with no index. In %s that covers the table.\n    CREATE INDEX ON %s (%s);",
			who, table, strings.Join(read.Equal, ", "), modes, pgx.Identifier{read.Schema, read.Table}.Sanitize(), strings.Join(columns, ", "))
	case isCheck:
		return "" // the statement cannot change how a constraint is checked
	case len(read.BoundedBy) > 0:
		return fmt.Sprintf("It finds rows of %s by %s, which no index serves by equality. In locking and cluster modes that covers the table.\n"+
			"    Add an equality on an indexed column, such as a tenant or a day. For an OR, index each side.", table, strings.Join(read.BoundedBy, ", "))
	}
	return fmt.Sprintf("It reads every row of %s: there is no condition on it that unskew can use.\n"+
		"    Compare a bare column with an argument or a constant, or move the read to a transaction that writes nothing.", table)
}

// writerOf returns a statement that writes something which read uses, or "".
func writerOf(read analyzer.Access, statements []statement) string {
	meets := func(write analyzer.Access) bool {
		return write.Schema == read.Schema && write.Table == read.Table &&
			(write.AddsOrRemoves || slices.ContainsFunc(write.Columns, func(column string) bool { return slices.Contains(read.Columns, column) }))
	}
	for _, s := range statements {
		if slices.ContainsFunc(s.Writes, meets) {
			return s.text
		}
	}
	return ""
}

func oneLine(sql string) string {
	const maxRunes = 200
	line := []rune(strings.Join(strings.Fields(sql), " "))
	if len(line) > maxRunes {
		return string(line[:maxRunes]) + "..."
	}
	return string(line)
}

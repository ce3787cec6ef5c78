package conflict

import (
	"cmp"
	"fmt"
	"strings"
)

// Explanation tells of a conflict in the application's terms.
type Explanation struct {
	// Transaction names the one that lost.
	Transaction string `json:"transaction"`
	// Mode is the unskew_mode that was in force.
	Mode string `json:"mode"`
	// Cause is a value of the cause label of unskew_aborts_total, such as
	// "dangerous_structure" or "concurrent_write".
	Cause string `json:"cause"`
	// Dependencies are in order along the structure: In to Pivot, then Pivot to Out.
	Dependencies []Dependency `json:"dependencies,omitempty"`
	// Action says in words what unskew did.
	Action string `json:"action"`
}

// Dependency says that From did not see a concurrent write by To.
type Dependency struct {
	From Side `json:"from"`
	To   Side `json:"to"`
	// BothWrote is set if From was writing the rows, not just reading them.
	BothWrote bool `json:"both_wrote,omitempty"`
	// Table is empty if it may be any, and Columns if it may be all.
	Table   string   `json:"table,omitempty"`
	Columns []string `json:"columns,omitempty"`
}

// Side is one transaction's part in a [Dependency]. It is zero if that is not
// known, as for another process's.
type Side struct {
	Transaction string `json:"transaction,omitempty"`
	// Self marks the transaction that lost.
	Self bool `json:"self,omitempty"`
	// Statement has placeholders for its literals.
	Statement string `json:"statement,omitempty"`
	// CallSite is file:line. It and Values are set only if they were asked for.
	CallSite string `json:"call_site,omitempty"`
	Values   string `json:"values,omitempty"`
}

// String gives a few lines, as in the Detail of the error.
func (e Explanation) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "Transaction %q: %s, in %s mode.\n", e.Transaction, strings.ReplaceAll(e.Cause, "_", " "), e.Mode)
	for _, d := range e.Dependencies {
		verb, what := "read", cmp.Or(d.Table, "any table")
		if d.BothWrote {
			verb = "wrote"
		}
		if len(d.Columns) > 0 {
			what += " (" + strings.Join(d.Columns, ", ") + ")"
		}
		fmt.Fprintf(&text, "- %s %s %s%s\n  while %s wrote it%s\n", d.From.who(), verb, what, d.From.where(), d.To.who(), d.To.where())
	}
	return text.String() + e.Action
}

func (s Side) who() string {
	switch {
	case s.Self:
		return "this transaction"
	case s.Transaction == "":
		return "another transaction"
	}
	return fmt.Sprintf("transaction %q", s.Transaction)
}

func (s Side) where() (text string) {
	if s.CallSite != "" {
		text += " at " + s.CallSite
	}
	if s.Statement != "" {
		text += ": " + s.Statement
	}
	if s.Values != "" {
		text += " with " + s.Values
	}
	return text
}

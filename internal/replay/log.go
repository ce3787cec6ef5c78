// Package replay keeps a transaction's commands until it ends, so that running it
// again is only moving a cursor back. Each answer that the caller has had leaves a
// digest, and a later run may go on only while its answers have the same ones. The
// caller then cannot tell it from the first.
package replay

import (
	"regexp"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

// Operation is the kind of a Command.
type Operation uint8

// The operations.
const (
	Execute Operation = iota
	Parse
	Describe
	Close
	Ping // a simple query with no statement in it
	Flush
	Sync
	Refuse
	CheckSyntax // of a whole script
)

// Command is one thing that pgx asked for.
type Command struct {
	Op   Operation
	Name []byte // of the prepared statement
	backend.Call
	Refusal *pgconn.PgError
	Site    string // where the application sent it, if that was asked for

	Inline      bool // its Parse came with it, and expects an answer
	Backslashes bool // as Statement was read

	// Of the latest run.
	Executes  *stmt.Statement // the PREPARE behind an EXECUTE
	Basis     *catalog.Basis  // nil unless it was planned under a current catalog
	Plan      *analyzer.Plan
	Traits    stmt.Traits
	Questions stmt.Questions
	Answers   *stmt.Answers
	// Unplanned is set if its mode did not wait for the catalog, so that Traits are a guess.
	Unplanned bool
	Sent      bool
	// Ran is set if the caller has, or will get, an answer with this Digest.
	Ran    bool
	Digest uint64
	// Relocked is set if it ran before the transaction started again behind some
	// advisory locks. It read no table, and its answer may differ freely.
	Relocked bool
	// answeredUnder is the Basis behind the caller's answer, unless that is an error.
	answeredUnder *catalog.Basis
}

// Log holds the open transaction's commands, then those still to run.
type Log struct {
	Commands []Command
	First    int // the transaction's first
	Next     int // the one in hand
	Seen     int // the caller has the answers to all before this one
	// PartlySeen is set if it also has a part of that one's.
	PartlySeen bool
	// Unrepeatable is set once the transaction cannot run again.
	Unrepeatable bool
	// Enabled lets it run again after the caller has seen some of it.
	Enabled bool
}

// Current returns the command in hand.
func (l *Log) Current() *Command { return &l.Commands[l.Next] }

// Earlier returns the transaction's commands before the one in hand.
func (l *Log) Earlier() []Command { return l.Commands[l.First:l.Next] }

// Recent yields the last few hundred of those that ran and have a plan.
func (l *Log) Recent(yield func(*Command) bool) {
	const enough = 256 // keeps a long transaction's failure cheap
	for i := max(l.First, l.Next-enough); i < l.Next; i++ {
		if c := &l.Commands[i]; c.Ran && c.Plan != nil && !yield(c) {
			return
		}
	}
}

// Replaying reports whether the caller has had an answer to the command in hand.
func (l *Log) Replaying() bool { return l.Next < l.Seen }

// IsSync reports whether there is a command i, and it is a Sync.
func (l *Log) IsSync(i int) bool { return i < len(l.Commands) && l.Commands[i].Op == Sync }

// Alone reports whether the command in hand is the last before a Sync.
func (l *Log) Alone() bool { return l.IsSync(l.Next + 1) }

// Answered takes the digest of an answer to c, and reports false if the caller has had another.
func (c *Command) Answered(digest uint64) bool {
	if c.Ran {
		return digest == c.Digest || c.Relocked
	}
	c.Ran, c.Digest, c.answeredUnder = true, digest, c.Basis
	return true
}

var movesSequence = regexp.MustCompile(`(?i)\b(next|set)val\b`)

// Draws reports whether c names a function that moves a sequence, as currval would later show.
func (c *Command) Draws() bool { return movesSequence.MatchString(c.Statement.Shape) }

// Excuse says which answers may differ in the next run. If this one has only read, those are the
// ones that owe nothing to the data, such as a clock's or a random number.
func (l *Log) Excuse(onlyRead bool) {
	const (
		reads = stmt.Touches | stmt.Expands | stmt.RunsRoutine | stmt.UnknownEffects
		keeps = stmt.LocalEffects | stmt.ScopeChanges | stmt.OpensCursor
	)
	for i := l.First; i < len(l.Commands); i++ {
		c := &l.Commands[i]
		if c.Relocked = false; onlyRead && c.Ran {
			c.Relocked = c.answeredUnder != nil && c.Traits&^stmt.Expands == 0 && !c.Draws()
			// What it has put in a setting or a temporary table, any later statement may show.
			onlyRead = !c.Traits.Has(reads) || !c.Traits.Has(keeps)
		}
	}
}

// CheckExcuses withdraws them if the command in hand has run under other definitions than before.
func (l *Log) CheckExcuses() {
	if c := l.Current(); c.answeredUnder != nil && (c.Basis == nil || c.Basis.Signature() != c.answeredUnder.Signature()) {
		l.Excuse(false)
	}
}

// maxReruns bounds the runs that the caller does not see.
const maxReruns = 64

// MayRerun reports whether tx may start again without the caller's knowledge.
func (l *Log) MayRerun(tx *txn.Txn, kind txn.Kind) bool {
	if l.Unrepeatable || l.PartlySeen || tx.Reruns >= maxReruns {
		return false
	}
	for i := l.First; i < l.Seen; i++ {
		// For an unplanned statement, the server is asked about effects instead.
		if c := &l.Commands[i]; c.Ran && (c.Traits.Has(stmt.ExplicitLocks) || c.Traits.Has(stmt.UnknownEffects) && !c.Unplanned) {
			return false
		}
	}
	sawData := l.SawData()
	if !sawData && (kind == txn.Restart || !tx.Explicit) {
		return true
	}
	// A closure whose reads have changed needs its own rerun, and they usually have.
	return l.Enabled && (!tx.Looped || !sawData || kind != txn.Conflict)
}

// MayReread is MayRerun for a run that has only read, which is harmless even if replay is off.
func (l *Log) MayReread(tx *txn.Txn) bool {
	enabled := *l
	enabled.Enabled = true
	return enabled.MayRerun(tx, txn.Restart)
}

// SawData reports whether the caller has had an answer that a replay must match.
func (l *Log) SawData() bool {
	for i := l.First; i < l.Seen; i++ {
		if c := &l.Commands[i]; c.Ran && c.Plan != nil {
			return true
		}
	}
	return false
}

// DropUnseen forgets the answers that the caller has not had.
func (l *Log) DropUnseen() {
	for i := l.Seen; i < len(l.Commands); i++ {
		l.Commands[i].Ran, l.Commands[i].answeredUnder = false, nil
	}
}

// Trim forgets the commands that cannot be needed again, and reports whether it did.
// All have been answered. An open transaction's are kept while they and their
// messages fit in limit bytes.
func (l *Log) Trim(open bool, messageBytes, limit int) bool {
	const commandSize = 256
	if open {
		// Statements keep their own copy of the text in the messages.
		if 2*messageBytes+commandSize*len(l.Commands) <= limit {
			return false
		}
		l.Unrepeatable = l.Unrepeatable || slices.ContainsFunc(l.Commands[l.First:], func(c Command) bool { return c.Ran })
	}
	if clear(l.Commands); cap(l.Commands) > 256 {
		l.Commands = nil
	}
	l.Commands, l.First, l.Next, l.Seen = l.Commands[:0], 0, 0, 0
	return true
}

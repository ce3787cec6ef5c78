// Package stmt holds the plain data that passes between the session and the
// analyzer, so that neither exposes the other's dependencies.
package stmt

import (
	"cmp"
	"strings"
)

// Kind says how the session must treat a statement.
type Kind uint8

const (
	// Query is any statement that runs in a transaction and may take its
	// snapshot. It is the zero value: what is not recognised gets a footprint.
	Query Kind = iota
	// Empty is only blanks and comments.
	Empty
	// Setting takes no snapshot and touches no table: SET, RESET, SHOW, LISTEN,
	// UNLISTEN, NOTIFY, CHECKPOINT. SET CONSTRAINTS is a Query.
	Setting
	// Lock is LOCK TABLE, which takes no snapshot.
	Lock
	// Unwrapped cannot run in a transaction block: VACUUM, CREATE INDEX
	// CONCURRENTLY, CREATE DATABASE, DISCARD ALL and the like.
	Unwrapped
	// Begin is BEGIN or START TRANSACTION.
	Begin
	// Commit is COMMIT or END.
	Commit
	// Rollback is ROLLBACK or ABORT.
	Rollback
	// Savepoint is SAVEPOINT name.
	Savepoint
	// Release is RELEASE [SAVEPOINT] name.
	Release
	// RollbackTo is ROLLBACK TO [SAVEPOINT] name.
	RollbackTo
	// SetTransaction changes the current transaction's modes: SET TRANSACTION,
	// or SET and RESET of transaction_isolation, _read_only or _deferrable.
	SetTransaction
	// Prepare is PREPARE name AS ...
	Prepare
	// Execute is EXECUTE name. EXECUTE inside another statement is a Query.
	Execute
	// Deallocate is DEALLOCATE name, or DEALLOCATE ALL when Name is empty.
	Deallocate
	// Refused would void the promise: two-phase commit, SET TRANSACTION SNAPSHOT.
	Refused
)

// Switch is a transaction mode that a statement may leave unsaid.
type Switch uint8

// The states of a Switch.
const (
	Unsaid Switch = iota
	On
	Off
)

// ParseSwitch reads a Boolean as the server does: any unambiguous prefix will do,
// in any case. It returns Unsaid for anything else.
func ParseSwitch(text string) Switch {
	text = strings.ToLower(text)
	abbreviates := func(word string) bool { return strings.HasPrefix(word, text) }
	switch {
	case text == "", text == "o":
	case text == "1", text == "on", abbreviates("true"), abbreviates("yes"):
		return On
	case text == "0", abbreviates("off"), abbreviates("false"), abbreviates("no"):
		return Off
	}
	return Unsaid
}

// Modes are the modes of a transaction.
type Modes struct {
	// Fixed is On for REPEATABLE READ and SERIALIZABLE, and Off for the levels below.
	// unskew chooses the level, but never one below what was asked for.
	Fixed      Switch
	ReadOnly   Switch
	Deferrable Switch
}

// FixesSnapshot reports whether an isolation level, as the server spells it, is above READ COMMITTED.
func FixesSnapshot(level string) bool { return !strings.HasPrefix(level, "read ") }

// Then returns the modes once later has been set too.
func (m Modes) Then(later Modes) Modes {
	return Modes{cmp.Or(later.Fixed, m.Fixed), cmp.Or(later.ReadOnly, m.ReadOnly), cmp.Or(later.Deferrable, m.Deferrable)}
}

// SQL returns all but the isolation level, to follow BEGIN or SET TRANSACTION.
func (m Modes) SQL() string {
	return [...]string{"", " READ ONLY", " READ WRITE"}[m.ReadOnly] + [...]string{"", " DEFERRABLE", " NOT DEFERRABLE"}[m.Deferrable]
}

// LongestTime is the length past which MeansNow is false.
const LongestTime = 48

// MeansNow reports whether the server may read text as a time relative to the start of the transaction.
func MeansNow(text string) bool {
	if len(text) > LongestTime || !strings.ContainsAny(text, "oOyY") {
		return false
	}
	for word := range strings.FieldsFuncSeq(strings.ToLower(text), func(c rune) bool { return c < 'a' || c > 'z' }) {
		if word == "now" || word == "today" || word == "tomorrow" || word == "yesterday" {
			return true
		}
	}
	return false
}

// Statement is one SQL statement. It is immutable and shared.
type Statement struct {
	Kind Kind
	// Text is the statement's part of the source, with the comments around it
	// and without its semicolon.
	Text string
	// Offset counts the source's characters before Text.
	Offset int
	// End is the byte in Text after its last token: where a clause is spliced in.
	End int
	// ListEnd is where the outermost select list seems to end, or 0.
	ListEnd int

	// Shape is Text without comments, and with placeholders for its literals.
	// It holds none of the caller's values, so it can be shown. Statements that
	// differ only in their literals have the same Shape.
	Shape string
	// Literals are what the placeholders in Shape stand for, in order.
	Literals []Literal
	// Unparsable, if not empty, says why Text must not be given to the parser.
	Unparsable string

	// Name is the savepoint or prepared statement, folded and cut as the server does.
	Name string
	// Modes belong to Begin and SetTransaction.
	Modes Modes
	// Chain marks COMMIT or ROLLBACK ... AND CHAIN.
	Chain bool
	// Tag is the command tag of a Begin or SetTransaction.
	Tag string
	// Refusal says why a statement is Refused.
	Refusal string

	// ChangesScope marks a Setting or Unwrapped statement that may change the
	// search path, the role, the temporary tables or the default isolation level.
	ChangesScope bool
	// ChangesSchema marks an Unwrapped statement that may change the catalog.
	ChangesSchema bool
	// DiscardsSession marks DISCARD ALL, which drops prepared statements.
	DiscardsSession bool
	// CopiesIn marks COPY ... FROM STDIN.
	CopiesIn bool
	// EndsBlock marks PREPARE TRANSACTION, which ends its block even if it fails.
	EndsBlock bool
	// NeedsBlock marks DECLARE without HOLD, which fails outside a transaction block.
	NeedsBlock bool
	// ProtocolMatters marks a statement that the server may answer differently in
	// a simple query: with the rows of a rule, in a cursor's format, with columns
	// described only after it has run, with an error for a parameter, or with no
	// portal of its own in pg_cursors.
	ProtocolMatters bool
}

// LiteralKind is the lexical class of a literal, which decides its type.
type LiteralKind uint8

// The kinds of Literal.
const (
	// Opaque is a literal whose value was not decoded.
	Opaque LiteralKind = iota
	// Number is an unsigned integer or decimal constant, as written.
	Number
	// String is a quoted constant with its quoting undone.
	String
)

// Literal is a constant written in the SQL.
type Literal struct {
	Kind  LiteralKind
	Value string
	// At is the byte offset of its token in the statement's Text.
	At int
}

// Datum is a value as it crosses the wire: a bound argument or a returned field.
type Datum struct {
	// Bytes is nil for NULL. It is valid only during the call it is passed to.
	Bytes []byte
	// Type is the type's OID, or 0 if the server was left to infer it.
	Type   uint32
	Binary bool
}

// TemporaryColumn is a column of a temporary table.
type TemporaryColumn struct {
	Name string
	// Type is 0 if the column is generated.
	Type   uint32
	Typmod int32
}

// Scope is the session state that decides what a statement means.
type Scope struct {
	// Role is the OID of current_user.
	Role uint32
	// Schemas is the effective search path, implicit schemas included.
	Schemas []string
	// Temporary maps the session's temporary relations and types to whether each
	// is a plain table, whose use cannot reach anything shared.
	Temporary map[string]bool
	// TemporaryColumns has the columns, in order, of the plain ones that the role may read.
	TemporaryColumns map[string][]TemporaryColumn
	// TemporaryChild is set when one of them inherits from a shared table.
	TemporaryChild bool
	// ForeignEncoding is set when client_encoding or server_encoding is not UTF8.
	ForeignEncoding bool
	// Key is equal for two scopes exactly when the fields above are.
	Key string
	// FixedByDefault is set when default_transaction_isolation is above READ COMMITTED.
	FixedByDefault bool
}

// Traits is what a statement may do besides reading and writing rows.
type Traits uint32

const (
	// Touches is set when the statement may read or write a shared table.
	Touches Traits = 1 << iota
	// Writes is set when it may write one.
	Writes
	// UnknownEffects marks dynamic SQL and whatever else cannot be analysed. It
	// may also have changed the catalog, the scope or the prepared statements.
	UnknownEffects
	// Unrepeatable marks effects that a rollback does not undo, such as session
	// advisory locks, COPY, and volatile functions in untrusted languages.
	// Drawing from a sequence does not count.
	Unrepeatable
	// ExplicitLocks marks FOR UPDATE and its kin, and transaction advisory locks.
	ExplicitLocks
	// ChangesSchema marks DDL on shared objects. Until its transaction ends, the
	// shared catalog no longer describes what this session sees.
	ChangesSchema
	// ChangesStorage marks TRUNCATE and the like: definitions stay as they are,
	// but older snapshots no longer see the rows.
	ChangesStorage
	// ChangesScope marks a possible change to the session's Scope, or to the
	// transaction's isolation level or access mode.
	ChangesScope
	// UnknownName is set when a name was not found: the catalog may be stale.
	UnknownName
	// LocalEffects marks what a commit makes lasting outside shared tables:
	// writes to temporary objects, notifications, set_config, held cursors.
	LocalEffects
	// Speculates marks ON CONFLICT, which acts on a key that it finds taken.
	Speculates
	// CatchesErrors marks a routine that may go on after a constraint has failed.
	CatchesErrors
	// Defers marks a routine that may run after the statement has ended, from a
	// deferred trigger or a cursor.
	Defers
	// Expands marks a view, a routine, a domain or a text search configuration, which can be replaced with no table changing.
	Expands
	// RunsRoutine marks a routine, which at READ COMMITTED may take snapshots of its own.
	RunsRoutine
	// Rechecks marks locks on the rows that it reads. At READ COMMITTED the server
	// looks again at one that has changed since the statement's snapshot.
	Rechecks
	// SessionLocks marks advisory locks that outlive the transaction.
	SessionLocks
	// OpensCursor marks a query that may be read on after the statement has ended, and
	// Resumes what may do that, or run deferred triggers.
	OpensCursor
	Resumes
	// DefersChecks marks a constraint that may be checked as late as COMMIT.
	DefersChecks
	// Asked marks an execution whose footprint rests on an earlier query.
	Asked
	// Anchored marks what would change if the server's transaction began anew, such as now().
	Anchored
)

// The traits that may leave a Scope, or the catalog, out of date.
const (
	ScopeChanges  = ChangesScope | UnknownEffects
	SchemaChanges = ChangesSchema | ChangesStorage | UnknownEffects
)

// Has reports whether t has any of the given traits.
func (t Traits) Has(some Traits) bool { return t&some != 0 }

// Outcome is what the server said of one execution. The zero value knows
// nothing, and suits a statement that failed or has not run yet.
type Outcome struct {
	// Succeeded is set when the statement ran to its end and Rows is its count.
	Succeeded bool
	Rows      int64
	// Returned holds the hidden RETURNING fields of every row, row after row. It
	// is nil if they were not asked for or there were too many rows.
	Returned []Datum
	// Answers is nil unless the server was asked something first.
	Answers *Answers
	// Rechecked is set if it ran at READ COMMITTED, and asks which reads were under locks.
	Rechecked bool
	// FindsAll takes the place of Rows, for a guess that a row is found for each key.
	FindsAll bool
}

// MaxReturnedRows caps the rows that sharpen one write.
const MaxReturnedRows = 256

// Declaration is a user's word for the tables that a function touches.
type Declaration struct {
	// Function, Reads and Writes are SQL names, with or without a schema.
	Function string
	Reads    []string
	Writes   []string
}

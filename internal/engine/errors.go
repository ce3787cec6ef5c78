package engine

import (
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/presence"
)

// The SQLSTATEs that the engine raises or acts on.
const (
	codeConnectionFailure    = "08006"
	codeNotSupported         = "0A000"
	codeInvalidText          = "22P02"
	codeForeignKeyViolation  = "23503"
	codeUniqueViolation      = "23505"
	codeExclusionViolation   = "23P01"
	codeActiveTransaction    = "25001"
	codeReadOnly             = "25006"
	codeNoActiveTransaction  = "25P01"
	codeInFailedTransaction  = "25P02"
	codeNoSuchStatement      = "26000"
	codeInvalidTermination   = "2D000"
	codeNoSuchSchema         = "3F000"
	codeSerializationFailure = "40001"
	codeDeadlock             = "40P01"
	codeNoPrivilege          = "42501"
	codeSyntax               = "42601"
	codeNoSuchColumn         = "42703"
	codeNoSuchTable          = "42P01"
	codeDuplicateColumn      = "42701"
	codeDuplicateObject      = "42710"
	codeDuplicateFunction    = "42723"
	codeDuplicateSchema      = "42P06"
	codeDuplicateTable       = "42P07"
	codePrerequisite         = "55000"
	codeLockNotAvailable     = "55P03"
	codeCanceled             = "57014"
)

func newError(code, message string) *pgconn.PgError {
	return &pgconn.PgError{Severity: "ERROR", SeverityUnlocalized: "ERROR", Code: code, Message: message}
}

func newWarning(code, message string) *pgconn.PgError {
	return &pgconn.PgError{Severity: "WARNING", SeverityUnlocalized: "WARNING", Code: code, Message: message}
}

// newConflict words its message as the server does, for callers that match text.
func newConflict(reason string) *pgconn.PgError {
	e := newError(codeSerializationFailure, "could not serialize access due to "+reason)
	e.Hint = "Run the transaction again, for example with retry.Tx."
	return e
}

func newRefusal(reason string) *pgconn.PgError {
	e := newError(codeNotSupported, "unskew: "+reason)
	e.Hint = bypassHint
	return e
}

const bypassHint = "driver.Bypass runs it untouched, without unskew's protection."

// The server's own words, for what the engine answers in its place.
var (
	errManyStatements = newError(codeSyntax, "cannot insert multiple commands into a prepared statement")
	errInFailed       = newError(codeInFailedTransaction, "current transaction is aborted, commands ignored until end of transaction block")
	warnAlreadyBegun  = newWarning(codeActiveTransaction, "there is already a transaction in progress")
	warnNotBegun      = newWarning(codeNoActiveTransaction, "there is no transaction in progress")
)

var (
	errModeChanged   = newConflict("a change of unskew's mode")
	errSchemaChanged = newConflict("a concurrent change to the schema")
)

// presenceError says why no mode would have a transaction.
func presenceError(err error) *pgconn.PgError {
	switch {
	case errors.Is(err, presence.ErrBusy):
		return newError(codeSerializationFailure, err.Error())
	case errors.Is(err, presence.ErrRefused), errors.Is(err, guard.ErrMissing), errors.Is(err, guard.ErrUnusable):
		return newError(codePrerequisite, err.Error())
	}
	// FATAL has pgx close the connection, which takes it out of its pool.
	return &pgconn.PgError{Severity: "FATAL", SeverityUnlocalized: "FATAL", Code: codeConnectionFailure, Message: err.Error()}
}

// errPromoted ends a connection, and has a retry loop go on with another.
var errPromoted = &pgconn.PgError{
	Severity: "FATAL", SeverityUnlocalized: "FATAL", Code: codeSerializationFailure,
	Message: "unskew: the standby has been promoted, so this connection must be replaced",
}

// errEscaped ends a connection on which a statement did what only the engine may.
var errEscaped = errors.New("unskew: a statement began or ended a transaction without unskew's knowledge")

var errUnsupportedMessage = newRefusal("named portals, row limits and fast-path function calls are not supported")

func errOutsideBlock(what string) *pgconn.PgError {
	return newError(codeNoActiveTransaction, what+" can only be used in transaction blocks")
}

func errNoSuchStatement(name string) *pgconn.PgError {
	return newError(codeNoSuchStatement, fmt.Sprintf("prepared statement %q does not exist", name))
}

func errUnreadablePrepared(name string) *pgconn.PgError {
	return newRefusal(fmt.Sprintf("cannot tell what prepared statement %q does when it is run this way", name))
}

func isFatal(e *pgconn.PgError) bool {
	severity := e.SeverityUnlocalized
	if severity == "" {
		severity = e.Severity
	}
	return severity == "FATAL" || severity == "PANIC"
}

func isServerError(err error) bool {
	_, ok := err.(*pgconn.PgError)
	return ok
}

func isConflict(e *pgconn.PgError) bool {
	return e.Code == codeSerializationFailure || e.Code == codeDeadlock
}

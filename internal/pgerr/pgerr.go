// Package pgerr makes and sorts errors in the server's own form.
package pgerr

import (
	"cmp"

	"github.com/jackc/pgx/v5/pgconn"
)

// The SQLSTATEs that unskew raises or acts on.
const (
	ConnectionFailure    = "08006"
	NotSupported         = "0A000"
	InvalidText          = "22P02"
	ForeignKeyViolation  = "23503"
	UniqueViolation      = "23505"
	ExclusionViolation   = "23P01"
	ActiveTransaction    = "25001"
	ReadOnly             = "25006"
	NoActiveTransaction  = "25P01"
	InFailedTransaction  = "25P02"
	NoSuchStatement      = "26000"
	InvalidTermination   = "2D000"
	NoSuchSavepoint      = "3B001"
	NoSuchSchema         = "3F000"
	SerializationFailure = "40001"
	Deadlock             = "40P01"
	NoPrivilege          = "42501"
	Syntax               = "42601"
	NoSuchColumn         = "42703"
	NoSuchTable          = "42P01"
	DuplicateColumn      = "42701"
	DuplicateObject      = "42710"
	DuplicateFunction    = "42723"
	DuplicateSchema      = "42P06"
	DuplicateTable       = "42P07"
	Prerequisite         = "55000"
	LockNotAvailable     = "55P03"
	Canceled             = "57014"
)

// BypassHint goes with what unskew will not run.
const BypassHint = "driver.Bypass runs it untouched, without unskew's protection."

// New returns an error that fails one statement.
func New(code, message string) *pgconn.PgError { return withSeverity("ERROR", code, message) }

// Warning returns a notice.
func Warning(code, message string) *pgconn.PgError { return withSeverity("WARNING", code, message) }

// Fatal returns an error that has pgx close the connection, which takes it out of its pool.
func Fatal(code, message string) *pgconn.PgError { return withSeverity("FATAL", code, message) }

func withSeverity(severity, code, message string) *pgconn.PgError {
	return &pgconn.PgError{Severity: severity, SeverityUnlocalized: severity, Code: code, Message: message}
}

// Conflict words its message as the server does, for callers that match text.
func Conflict(reason string) *pgconn.PgError {
	e := New(SerializationFailure, "could not serialize access due to "+reason)
	e.Hint = "Run the transaction again, for example with retry.Tx."
	return e
}

// Refusal is for what unskew cannot protect.
func Refusal(reason string) *pgconn.PgError {
	e := New(NotSupported, "unskew: "+reason)
	e.Hint = BypassHint
	return e
}

// IsFatal reports whether e ends the connection.
func IsFatal(e *pgconn.PgError) bool {
	severity := cmp.Or(e.SeverityUnlocalized, e.Severity)
	return severity == "FATAL" || severity == "PANIC"
}

// IsConflict reports whether e is worth a retry.
func IsConflict(e *pgconn.PgError) bool { return e.Code == SerializationFailure || e.Code == Deadlock }

// IsServerVerdict tells SERIALIZABLE's own refusals from those of concurrent writes.
func IsServerVerdict(e *pgconn.PgError) bool { return e.File == "predicate.c" }

// IsDuplicate reports whether e is a unique or exclusion violation.
func IsDuplicate(e *pgconn.PgError) bool {
	return e.Code == UniqueViolation || e.Code == ExclusionViolation
}

// IsSchema reports whether e could come of SQL written for definitions that have changed.
func IsSchema(e *pgconn.PgError) bool {
	return e.Code == NoSuchColumn || e.Code == NoSuchTable || e.Code == NoPrivilege || e.Code == NotSupported
}

// Assert returns a query that fails with InvalidText unless condition holds.
func Assert(condition, complaint string) string {
	return "SELECT (CASE WHEN " + condition + " THEN NULL ELSE 'unskew: " + complaint + "' END)::pg_catalog.int4"
}

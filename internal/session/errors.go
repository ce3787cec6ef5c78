package session

import (
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/pgerr"
)

// The server's own words, for what unskew answers in its place.
var (
	errManyStatements = pgerr.New(pgerr.Syntax, "cannot insert multiple commands into a prepared statement")
	errInFailed       = pgerr.New(pgerr.InFailedTransaction, "current transaction is aborted, commands ignored until end of transaction block")
	warnAlreadyBegun  = pgerr.Warning(pgerr.ActiveTransaction, "there is already a transaction in progress")
	warnNotBegun      = pgerr.Warning(pgerr.NoActiveTransaction, "there is no transaction in progress")
)

// errPromoted ends a connection, and has a retry loop go on with another.
var errPromoted = pgerr.Fatal(pgerr.SerializationFailure, "unskew: the standby has been promoted, so this connection must be replaced")

// errEscaped ends a connection on which a statement did what only unskew may.
var errEscaped = errors.New("unskew: a statement began or ended a transaction without unskew's knowledge")

var errUnsupportedMessage = pgerr.Refusal("named portals, row limits and fast-path function calls are not supported")

func errOutsideBlock(what string) *pgconn.PgError {
	return pgerr.New(pgerr.NoActiveTransaction, what+" can only be used in transaction blocks")
}

func errNoSuchStatement(name string) *pgconn.PgError {
	return pgerr.New(pgerr.NoSuchStatement, fmt.Sprintf("prepared statement %q does not exist", name))
}

func errUnreadablePrepared(name string) *pgconn.PgError {
	return pgerr.Refusal(fmt.Sprintf("cannot tell what prepared statement %q does when it is run this way", name))
}

func errNoSuchSavepoint(name string) *pgconn.PgError {
	return pgerr.New(pgerr.NoSuchSavepoint, `savepoint "`+name+`" does not exist`)
}

package retry

import (
	"database/sql"
	"errors"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// ErrCommitUnknown means that COMMIT may have reached the server, and no answer
// came back. The transaction is never retried: look at the data to learn whether
// it committed. Test for it with errors.Is; the cause is wrapped too.
var ErrCommitUnknown = errors.New("retry: the transaction may or may not have committed")

// errGaveUp keeps an enclosing loop from multiplying the attempts of this one.
var errGaveUp = errors.New("retry: gave up")

const (
	codeSerializationFailure = "40001"
	codeCompletionUnknown    = "40003"
	codeDeadlockDetected     = "40P01"
	codeInFailedTransaction  = "25P02"
	classConnectionException = "08"
)

// IsRetryable reports whether err is, or wraps, a serialization failure (40001)
// or a deadlock (40P01), after which the whole transaction may be run again. It
// is false for an error that also wraps [ErrCommitUnknown].
func IsRetryable(err error) bool {
	code := sqlState(err)
	return (code == codeSerializationFailure || code == codeDeadlockDetected) && !errors.Is(err, ErrCommitUnknown)
}

func sqlState(err error) string {
	var coded interface{ SQLState() string }
	if errors.As(err, &coded) {
		return coded.SQLState()
	}
	return ""
}

// isAftermath reports whether err says only that an earlier error had aborted
// the transaction.
func isAftermath(err error) bool {
	return sqlState(err) == codeInFailedTransaction || errors.Is(err, pgx.ErrTxCommitRollback)
}

// isTxDone reports whether err says that the transaction had already ended.
func isTxDone(err error) bool {
	return errors.Is(err, sql.ErrTxDone) || errors.Is(err, pgx.ErrTxClosed)
}

// provesRollback reports whether an error from Commit shows that nothing was
// committed. A FATAL error does not, as it can arrive after the commit record is
// written, and neither does a pooler's report of a lost server.
func provesRollback(err error) bool {
	if IsRetryable(err) || isAftermath(err) {
		return true
	}
	var pgErr *pgconn.PgError
	return errors.As(err, &pgErr) &&
		(pgErr.SeverityUnlocalized == "ERROR" || pgErr.Severity == "ERROR") &&
		pgErr.Code != codeCompletionUnknown && !strings.HasPrefix(pgErr.Code, classConnectionException)
}

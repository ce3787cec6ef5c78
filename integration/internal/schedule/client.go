package schedule

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// Session runs one transaction at a time, and gets one request at a time. Requests and
// replies survive encoding/json, so it may live in another process.
type Session interface {
	Do(ctx context.Context, request Request) Reply
}

// Client is a session with a connection to itself.
type Client interface {
	Session
	Close() error
}

// Dialer opens a client.
type Dialer func(ctx context.Context) (Client, error)

// Op is what a request asks for.
type Op string

const (
	OpBegin    Op = "begin"
	OpQuery    Op = "query"
	OpExec     Op = "exec"
	OpCommit   Op = "commit"
	OpRollback Op = "rollback"
)

// TxOptions is what a transaction asks of BEGIN.
type TxOptions struct {
	Isolation sql.IsolationLevel
	ReadOnly  bool
}

// Request is one call on a session. Outside OpBegin and its end, a statement goes
// to the connection as it is.
type Request struct {
	Op      Op
	SQL     string
	Args    []Arg
	Options TxOptions
}

// Values returns the arguments as a driver takes them.
func (r Request) Values() []any {
	values := make([]any, len(r.Args))
	for i, arg := range r.Args {
		values[i] = arg.value()
	}
	return values
}

// Reply is the outcome of a request.
type Reply struct {
	Rows  [][]string // of OpQuery, each as FormatRow gives it
	Count int64      // of OpExec
	Error string     // empty on success
	Code  string     // the SQLSTATE, if the error has one
	Lost  bool       // the error leaves open what the server did
}

// FormatRow renders the values of a row.
func FormatRow(values []any) []string {
	row := make([]string, len(values))
	for i, value := range values {
		switch v := value.(type) {
		case nil:
			row[i] = "NULL"
		case []byte:
			row[i] = string(v)
		default:
			row[i] = fmt.Sprint(v)
		}
	}
	return row
}

// ErrorReply is the reply to a request that ended with err, which may be nil.
func ErrorReply(err error) Reply {
	var server *pgconn.PgError
	switch {
	case err == nil:
		return Reply{}
	case errors.As(err, &server):
		lost := server.Severity != "ERROR" || server.Code == "40003" || strings.HasPrefix(server.Code, "08")
		return Reply{Error: err.Error(), Code: server.Code, Lost: lost}
	case errors.Is(err, pgx.ErrTxCommitRollback):
		return Reply{Error: err.Error(), Code: "25P02"}
	}
	return Reply{Error: err.Error(), Lost: true}
}

// Failed tells that the reply is an error.
func (r Reply) Failed() bool { return r.Error != "" }

func (r Reply) conflict() bool { return r.Code == "40001" || r.Code == "40P01" }

// Contended tells that the error is a conflict, or a lock that could not be had.
func (r Reply) Contended() bool { return r.conflict() || r.Code == "55P03" }

// Class returns the first two characters of the SQLSTATE.
func (r Reply) Class() string { return r.Code[:min(2, len(r.Code))] }

// unordered drops what depends on the order in which the server visits rows. That
// includes which of several violations it reports.
func (r Reply) unordered() Reply {
	r.Rows, r.Code = slices.Clone(r.Rows), r.Class()
	slices.SortFunc(r.Rows, slices.Compare)
	return r
}

// violation tells that a constraint or a view's CHECK OPTION failed.
func (r Reply) violation() bool { return strings.HasPrefix(r.Code, "23") || r.Code == "44000" }

func (r Reply) first() string {
	if len(r.Rows) == 0 || len(r.Rows[0]) == 0 {
		return ""
	}
	return r.Rows[0][0]
}

// answer is what a serial order has to reproduce.
func (r Reply) answer() string {
	if r.Failed() {
		return "error " + r.Code
	}
	if r.Rows != nil {
		return fmt.Sprintf("%q", r.Rows)
	}
	return fmt.Sprint(r.Count)
}

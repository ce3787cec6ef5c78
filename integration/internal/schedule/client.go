package schedule

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// Client is one connection. Requests and replies survive encoding/json, so it may
// live in another process. It gets one request at a time.
type Client interface {
	Do(ctx context.Context, request Request) Reply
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

// Request is one call on a client. Outside OpBegin and its end, a statement goes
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

// Arg is an argument that keeps its Go type through JSON. The zero Arg is NULL.
type Arg struct {
	Int   *int64   `json:",omitempty"`
	Float *float64 `json:",omitempty"`
	Text  *string  `json:",omitempty"`
	Ints  []int64  `json:",omitempty"`
}

// NewArg takes nil, an int, a float64, a string or a non-empty []int64.
func NewArg(value any) (Arg, error) {
	switch v := value.(type) {
	case nil:
		return Arg{}, nil
	case int:
		n := int64(v)
		return Arg{Int: &n}, nil
	case float64:
		return Arg{Float: &v}, nil
	case string:
		return Arg{Text: &v}, nil
	case []int64:
		if len(v) > 0 {
			return Arg{Ints: v}, nil
		}
	}
	return Arg{}, fmt.Errorf("cannot send %#v as an argument", value)
}

func (a Arg) value() any {
	switch {
	case a.Int != nil:
		return *a.Int
	case a.Float != nil:
		return *a.Float
	case a.Text != nil:
		return *a.Text
	case a.Ints != nil:
		return a.Ints
	}
	return nil
}

// Reply is the outcome of a request.
type Reply struct {
	Rows  [][]string // of OpQuery, each value as Format gives it
	Count int64      // of OpExec
	Error string     // empty on success
	Code  string     // the SQLSTATE, if the error was a *pgconn.PgError
}

// Format renders a value of a row.
func Format(value any) string {
	switch v := value.(type) {
	case nil:
		return "NULL"
	case []byte:
		return string(v)
	}
	return fmt.Sprint(value)
}

// ErrorReply is the reply to a request that ended with err, which may be nil.
func ErrorReply(err error) Reply {
	if err == nil {
		return Reply{}
	}
	reply := Reply{Error: err.Error()}
	var pgErr *pgconn.PgError
	if errors.As(err, &pgErr) {
		reply.Code = pgErr.Code
	}
	return reply
}

func (r Reply) failed() bool { return r.Error != "" }

func (r Reply) conflict() bool { return r.Code == "40001" || r.Code == "40P01" }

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
	if r.failed() {
		return "error " + r.Code
	}
	if r.Rows != nil {
		return fmt.Sprintf("%q", r.Rows)
	}
	return fmt.Sprint(r.Count)
}

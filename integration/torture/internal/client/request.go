package client

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// Action is what a Request does.
type Action uint8

const (
	// Run runs the statement in the open transaction, or else by itself.
	Run Action = iota
	Begin
	BeginReadOnly
	Commit
	Rollback
)

// Request is one call on a session. It can travel as JSON.
type Request struct {
	Action Action
	Statement
}

// Statement is SQL whose columns, if it has any, are integers or text.
type Statement struct {
	SQL  string
	Args []Arg
	// Query asks for the rows in place of their count.
	Query bool
}

func (s Statement) String() string {
	if len(s.Args) == 0 {
		return s.SQL
	}
	return fmt.Sprintf("%s with %v", s.SQL, s.Args)
}

func (s Statement) values() []any {
	values := make([]any, len(s.Args))
	for i, arg := range s.Args {
		values[i] = arg.value()
	}
	return values
}

// GoType is the type in which an argument is handed to the driver.
type GoType uint8

const (
	String GoType = iota
	Nil
	Int
	Float
	Bool
	Time
)

// Arg is an argument in PostgreSQL's text form. It stays a string if it does not parse As.
type Arg struct {
	Text string
	As   GoType
}

// IntArg returns an integer argument.
func IntArg(n int64) Arg { return Arg{strconv.FormatInt(n, 10), Int} }

func (a Arg) String() string { return fmt.Sprintf("%#v", a.value()) }

func (a Arg) value() (value any) {
	var err error
	switch a.As {
	case Nil:
		return nil
	case Int:
		value, err = strconv.ParseInt(a.Text, 10, 64)
	case Float:
		value, err = strconv.ParseFloat(a.Text, 64)
	case Bool:
		value, err = strconv.ParseBool(a.Text)
	case Time:
		value, err = time.Parse(time.RFC3339, a.Text)
	}
	if value == nil || err != nil {
		return a.Text
	}
	return value
}

// Null stands for NULL in a row, and Separator parts its columns.
const Null, Separator = "NULL", "|"

// Reply is the answer to a Request.
type Reply struct {
	Rows  []string
	Count int64
	// Error is empty on success. Code is its SQLSTATE, if it has one.
	Error, Code string
	// Lost is set if the error leaves open what the server did.
	Lost bool
}

// Failed reports whether the reply is an error.
func (r Reply) Failed() bool { return r.Error != "" }

// Conflict reports whether the error is the work of a concurrent transaction.
func (r Reply) Conflict() bool { return r.Code == "40001" || r.Code == "40P01" || r.Code == "55P03" }

// ReplyTo returns the reply for an error, which may be nil.
func ReplyTo(err error) Reply {
	var server *pgconn.PgError
	switch {
	case err == nil:
		return Reply{}
	case errors.Is(err, pgx.ErrTxCommitRollback):
		return Reply{Error: err.Error(), Code: "25P02"}
	case errors.As(err, &server):
		lost := server.Severity != "ERROR" || server.Code == "40003" || strings.HasPrefix(server.Code, "08")
		return Reply{Error: err.Error(), Code: server.Code, Lost: lost}
	}
	return Reply{Error: err.Error(), Lost: true}
}

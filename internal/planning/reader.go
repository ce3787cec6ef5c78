package planning

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

// reader reads the catalog in the session's open transaction.
type reader Planner

func (r *reader) InTransaction() bool { return true }

func (r *reader) Exchange(statements []catalog.Statement) ([]catalog.Rows, error) {
	if r.readFailure != nil && !txn.FailsStatement(r.readFailure) {
		return nil, r.readFailure
	}
	r.server.NewBatch()
	results := make([]catalog.Rows, len(statements))
	for i, statement := range statements {
		s := backend.Statement{SQL: statement.SQL, Prepare: backend.Always, Row: func(row [][]byte) { results[i] = append(results[i], row) }}
		for _, arg := range statement.Args {
			s.Args = append(s.Args, stmt.Datum{Bytes: []byte(arg)})
		}
		r.server.Add(s)
	}
	r.readFailure = r.server.Exchange()
	return results, r.readFailure
}

func (r *reader) source(_ context.Context, work func(catalog.Conn) error) error {
	return work(r)
}

// take returns the failure that has left the transaction or the connection unusable, if any.
func (r *reader) take() (err error) {
	err, r.readFailure = r.readFailure, nil
	return err
}

// explain turns a failure to read the catalog into that of the statement in hand.
func (r *reader) explain(err error) error {
	var refusal *pgconn.PgError
	if failure := r.take(); failure != nil || err == nil {
		return failure
	} else if errors.As(err, &refusal) {
		return refusal
	}
	return txn.SchemaChanged(txn.Conflict)
}

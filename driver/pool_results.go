package driver

import (
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// leasedRows releases its connection wherever pgx closes the rows.
type leasedRows struct {
	pgx.Rows
	lease *lease
}

func (r *leasedRows) Close() {
	r.Rows.Close()
	r.lease.release()
}

func (r *leasedRows) Next() bool {
	more := r.Rows.Next()
	if !more {
		r.Close()
	}
	return more
}

func (r *leasedRows) Scan(dest ...any) error {
	err := r.Rows.Scan(dest...)
	if err != nil {
		r.Close()
	}
	return err
}

func (r *leasedRows) Values() ([]any, error) {
	values, err := r.Rows.Values()
	if err != nil {
		r.Close()
	}
	return values, err
}

type leasedRow struct {
	row   pgx.Row
	lease *lease
}

func (r leasedRow) Scan(dest ...any) error {
	defer r.lease.release()
	return r.row.Scan(dest...)
}

// leasedResults holds the lease, unless the batch began a transaction that does.
type leasedResults struct {
	pgx.BatchResults
	lease *lease
	tx    pgx.Tx
}

func (r *leasedResults) Close() error {
	defer r.lease.release()
	return r.BatchResults.Close()
}

func (r *leasedResults) Tx() pgx.Tx { return r.tx }

// failedRows is the rows, or the row, of a query that did not start.
type failedRows struct{ err error }

func (failedRows) Close()                                       {}
func (r failedRows) Err() error                                 { return r.err }
func (failedRows) CommandTag() pgconn.CommandTag                { return pgconn.CommandTag{} }
func (failedRows) FieldDescriptions() []pgconn.FieldDescription { return nil }
func (failedRows) Next() bool                                   { return false }
func (r failedRows) Scan(...any) error                          { return r.err }
func (r failedRows) Values() ([]any, error)                     { return nil, r.err }
func (failedRows) RawValues() [][]byte                          { return nil }
func (failedRows) Conn() *pgx.Conn                              { return nil }
func (failedRows) TypeMap() *pgtype.Map                         { return nil }

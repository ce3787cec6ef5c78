package engine

import (
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/wire"
)

// returnedRows collects the hidden RETURNING fields of one statement.
type returnedRows struct {
	rows   int
	fields []byte // as they came: a length, then the bytes
	datums []stmt.Datum
}

// maxReturnedBytes keeps long values from being collected.
const maxReturnedBytes = 1 << 20

func (h *returnedRows) reset() { h.rows, h.fields = 0, reuse(h.fields) }

// strip appends a DataRow or RowDescription without its hidden fields, or
// nothing if it has no others.
func (h *returnedRows) strip(dst []byte, m wire.Message, r *request) []byte {
	visible := m.Width() - len(r.hidden)
	narrowed, hidden := wire.AppendNarrowed(dst, m, max(visible, 0))
	if m.Type() == wire.DataRow {
		if h.rows++; len(h.fields)+len(hidden.Rest) > maxReturnedBytes || visible < 0 {
			h.rows += stmt.MaxReturnedRows
		}
		if h.rows <= stmt.MaxReturnedRows {
			h.fields = append(h.fields, hidden.Rest...)
		}
	}
	if visible <= 0 {
		return narrowed[:len(dst)]
	}
	return narrowed
}

// data returns the fields for an Outcome.
func (h *returnedRows) data(r *request) []stmt.Datum {
	if h.rows == 0 || h.rows > stmt.MaxReturnedRows {
		return nil
	}
	h.datums = h.datums[:0]
	fields := wire.Cursor{Rest: h.fields}
	for range h.rows {
		for _, oid := range r.hidden {
			if !r.hiddenBinary && (oid == pgtype.Float4OID || oid == pgtype.Float8OID) {
				return nil // extra_float_digits may have rounded it
			}
			h.datums = append(h.datums, stmt.Datum{Bytes: fields.Field(), Type: oid, Binary: r.hiddenBinary})
		}
	}
	return h.datums
}

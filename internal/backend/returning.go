package backend

import (
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/wire"
)

// Returned collects the hidden RETURNING fields of one statement.
type Returned struct {
	rows   int
	fields []byte // as they came: a length, then the bytes
	datums []stmt.Datum
}

// maxReturnedBytes keeps long values from being collected.
const maxReturnedBytes = 1 << 20

// Reset is called before each statement.
func (h *Returned) Reset() { h.rows, h.fields = 0, wire.Reuse(h.fields) }

// Strip appends a DataRow or RowDescription without its hidden fields, or
// nothing if it has no others.
func (h *Returned) Strip(dst []byte, m wire.Message, r *Request) []byte {
	visible := m.Width() - len(r.Hidden)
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

// Data returns the fields for an Outcome.
func (h *Returned) Data(r *Request) []stmt.Datum {
	if h.rows == 0 || h.rows > stmt.MaxReturnedRows {
		return nil
	}
	h.datums = h.datums[:0]
	fields := wire.Cursor{Rest: h.fields}
	for range h.rows {
		for _, oid := range r.Hidden {
			if !r.HiddenBinary && (oid == pgtype.Float4OID || oid == pgtype.Float8OID) {
				return nil // extra_float_digits may have rounded it
			}
			h.datums = append(h.datums, stmt.Datum{Bytes: fields.Field(), Type: oid, Binary: r.HiddenBinary})
		}
	}
	return h.datums
}

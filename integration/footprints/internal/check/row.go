package check

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/unskew/unskew/conflict"
)

// maxRows is the size of the largest table whose rows are compared.
const maxRows = 300

var errTooLarge = errors.New("a table is too large to compare")

type row struct {
	table  *table
	ctid   string
	text   string
	values [][]byte
}

func (r row) String() string { return r.table.name + r.text }

// rowText prints a row without a cast, which a schema can redefine.
const rowText = "pg_catalog.format('%s', ROW(checked.*))"

// read returns the rows that the session sees now. They are never nil.
func (s *Session) read(ctx context.Context, t *table) ([]row, error) {
	result, err := s.exec(ctx, fmt.Sprintf("SELECT ctid, %s, * FROM ONLY %s checked LIMIT %d", rowText, t.name, maxRows+1))
	if err != nil {
		return nil, err
	}
	if len(result.Rows) > maxRows {
		return nil, errTooLarge
	}
	rows := make([]row, len(result.Rows))
	for i, r := range result.Rows {
		rows[i] = row{t, string(r[0]), string(r[1]), r[2:]}
	}
	return rows, nil
}

// committed returns a table's rows outside any script. It must not be called in a transaction.
func (s *Session) committed(ctx context.Context, t *table) (_ []row, err error) {
	if t.rows == nil {
		t.rows, err = s.read(ctx, t)
	}
	return t.rows, err
}

// without returns the multiset difference of a and b, by content.
func without(a, b []row) (rest []row) {
	counts := map[string]int{}
	for _, r := range b {
		counts[r.text]++
	}
	for _, r := range a {
		if counts[r.text]--; counts[r.text] < 0 {
			rest = append(rest, r)
		}
	}
	return rest
}

// box confines each column that footprints can confine to the row's value, or to its tokens.
func (r row) box() (box conflict.Box) {
	for i, c := range r.table.columns {
		if c.Encode == nil || i >= len(r.values) {
			continue
		}
		if v, sure := c.Encode(r.values[i]); sure {
			box = append(box, conflict.Bound{Column: c.Number, Spans: []conflict.Span{conflict.Point(v)}})
		}
		if tokens, sure := c.Tokens(r.values[i]); sure {
			box = append(box, tokens)
		}
	}
	slices.SortFunc(box, func(a, b conflict.Bound) int { return cmp.Compare(a.Column, b.Column) })
	return box
}

// differences returns each column in which two rows of one family differ.
func differences(a, b row) (columns []conflict.Columns) {
	for i, c := range a.table.columns {
		j := slices.IndexFunc(b.table.columns, func(d column) bool { return d.name == c.name })
		if j < 0 || i >= len(a.values) || j >= len(b.values) || literal(a.values[i]) != literal(b.values[j]) {
			columns = append(columns, c.Number.Set())
		}
	}
	return columns
}

func overlapsAny(a conflict.Access, lists ...[]conflict.Access) bool {
	return slices.ContainsFunc(lists, func(list []conflict.Access) bool { return slices.ContainsFunc(list, a.Overlaps) })
}

package template

import (
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

// Seal is for a read that locks rows by unique key, and whose rows the statement counts.
type Seal struct {
	Key []conflict.Column
	// Sorted are the columns that put several rows in order, before they are locked.
	Sorted conflict.Columns
	// Shared are never under the lock.
	Shared conflict.Columns
	// Single is set if one row may be counted twice, so that only one key can be vouched for.
	Single bool
}

// apply marks a read that has found a row for each of its keys.
func (s *Seal) apply(read *conflict.Access, outcome stmt.Outcome) {
	keys, found := int64(0), outcome.Rows
	if outcome.FindsAll {
		found = stmt.MaxReturnedRows
	}
	for _, box := range read.Region {
		n := int64(1)
		for _, column := range s.Key {
			points := box.Points(column)
			if n *= int64(len(points)); n == 0 || n > found || points[0].Lo == conflict.Null {
				return
			}
		}
		keys += n
	}
	switch {
	case keys != found && !outcome.FindsAll || keys == 0:
	case keys == 1:
		read.Locked, read.Manner = ^s.Shared, conflict.Seals
	case !s.Single:
		read.Locked, read.Manner = ^(s.Sorted | s.Shared), conflict.Seals
	}
}

// IsSteady reports whether a concurrent commit can hardly spoil the statement at READ
// COMMITTED, since it reads only rows that it locks by key.
func (t *Template) IsSteady() bool {
	for i := range t.Accesses {
		if a := &t.Accesses[i]; a.Mode != Write && a.Seal == nil && a.Locked != conflict.AllColumns {
			return false
		}
	}
	return true
}

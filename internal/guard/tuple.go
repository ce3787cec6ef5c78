package guard

import (
	"slices"

	"github.com/unskew/unskew/conflict"
)

// maxTuples bounds the values of one key that are guarded or locked one by one.
const maxTuples = 256

// tuple is one value for each column of a key.
type tuple = []conflict.Value

func distinct(tuples []tuple) []tuple {
	slices.SortFunc(tuples, slices.Compare)
	return slices.CompactFunc(tuples, slices.Equal)
}

// pins reports whether box allows the columns few enough values to list.
func pins(box conflict.Box, columns []conflict.Column) bool {
	n := 1
	for _, column := range columns {
		if n *= len(box.Points(column)); n == 0 || n > maxTuples {
			return false
		}
	}
	return true
}

// appendTuples lists the values of columns that box pins.
func appendTuples(dst []tuple, box conflict.Box, columns []conflict.Column) []tuple {
	n := 1
	for _, column := range columns {
		n *= len(box.Points(column))
	}
	for i := range n {
		t := make(tuple, len(columns))
		for j, column := range columns {
			spans := box.Points(column)
			t[j], i = spans[i%len(spans)].Lo, i/len(spans)
		}
		dst = append(dst, t)
	}
	return dst
}

// tuplesOf lists the values of columns in a region, if they are few enough.
func tuplesOf(region conflict.Region, columns []conflict.Column) (tuples []tuple, ok bool) {
	if len(columns) == 0 {
		return []tuple{nil}, true
	}
	for _, box := range region {
		if !pins(box, columns) || len(tuples) > maxTuples {
			return nil, false
		}
		tuples = appendTuples(tuples, box, columns)
	}
	return distinct(tuples), len(tuples) > 0
}

func setOf(columns []conflict.Column) conflict.Columns {
	set := conflict.Existence
	for _, column := range columns {
		set |= column.Set()
	}
	return set
}

func columnsOf(a conflict.Access) conflict.Columns {
	if a.Columns == 0 {
		return conflict.AllColumns
	}
	return a.Columns
}

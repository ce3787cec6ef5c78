package catalog

import (
	"slices"

	"github.com/unskew/unskew/conflict"
)

// The system catalogs that footprints name.
const (
	// Definitions stands for all that DDL changes. Its NameColumn holds a schema and
	// a name, joined by a dot.
	Definitions conflict.TableID = 1259
	NameColumn  conflict.Column  = 2
	// LargeObjects stands for their data and their metadata.
	LargeObjects conflict.TableID = 2613
)

// Naming returns the access to the definitions with those names, if there are any.
func Naming(names []string, statement string) []conflict.Access {
	if len(names) == 0 {
		return nil
	}
	var spans []conflict.Span
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		spans = append(spans, conflict.Point(conflict.Least+conflict.Value(name)))
	}
	return []conflict.Access{{
		Table: Definitions, Columns: conflict.AllColumns, Region: conflict.Region{{{Column: NameColumn, Spans: spans}}}, Statement: statement,
	}}
}

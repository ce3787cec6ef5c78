package catalog

import "github.com/unskew/unskew/conflict"

// The system catalogs that footprints name.
const (
	// Definitions stands for all that DDL changes. Its NameColumn holds a schema and
	// a name, joined by a dot.
	Definitions conflict.TableID = 1259
	NameColumn  conflict.Column  = 2
	// LargeObjects stands for their data and their metadata.
	LargeObjects conflict.TableID = 2613
)

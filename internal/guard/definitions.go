package guard

import (
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
)

// Definitions have guards that need no arming, as DDL is rare enough to pay for
// them always. Their numbers are those of key 0, which no armed key has.
var (
	anyDefinition   = Key{Table: catalog.Definitions}.guardOf(nil)
	definitionsName = Key{Table: catalog.Definitions, Columns: []conflict.Column{catalog.NameColumn}, Unique: true}
)

// definitionGuards returns the guard rows of the names in a, if it lists them.
func definitionGuards(a conflict.Access) (ids []int32, listed bool) {
	names, listed := tuplesOf(a.Region, definitionsName.Columns)
	for _, name := range names {
		ids = definitionsName.guardOf(name).appendStripes(ids)
	}
	return ids, listed
}

// writesAnything reports whether a write is too wide for any guard but that for everything.
func writesAnything(a conflict.Access) bool {
	if a.Table == catalog.Definitions {
		_, listed := definitionGuards(a)
		return !listed
	}
	return a.Table == conflict.AllTables
}

func (p *Planner) readDefinitions(a conflict.Access) {
	ids, listed := definitionGuards(a)
	if !listed {
		ids = anyDefinition.appendStripes(nil)
	}
	p.locks, p.guarded = append(p.locks, ids...), append(p.guarded, a)
}

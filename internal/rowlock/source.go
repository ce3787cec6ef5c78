package rowlock

import (
	"strconv"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// Source is the rows that give a join its keys.
type Source struct {
	Table  *catalog.Relation
	Column *catalog.Column
	// Region holds them, unless there are None.
	Region conflict.Region
	None   bool
	// Through, if not nil, is a column in which they have a key of Earlier.
	Through *catalog.Column
	Earlier *Source
}

// Query returns a query for at least those keys, which gives up one row past
// stmt.MaxReturnedRows. Its SQL is empty if it would have to read the whole of a shared table.
func (s *Source) Query(snap *catalog.Snapshot, scope *stmt.Scope) stmt.Companion {
	f := filter{snap: snap, scope: scope}
	return stmt.Companion{SQL: s.sql(&f), Args: f.args}
}

var keyTypes = map[uint32]string{
	pgtype.Int2OID: "int2", pgtype.Int4OID: "int4", pgtype.Int8OID: "int8",
	pgtype.TextOID: "text", pgtype.VarcharOID: "varchar", pgtype.UUIDOID: "uuid",
}

var keyLimit = " LIMIT " + strconv.Itoa(stmt.MaxReturnedRows+1)

func (s *Source) sql(f *filter) string {
	if s.Table.Schema == catalog.TemporarySchema {
		// The table may come back with another type, which a prepared query cannot return.
		return "SELECT " + quote(s.Column.Name) + "::pg_catalog." + keyTypes[s.Column.Type] +
			" FROM pg_temp." + quote(s.Table.Name) + keyLimit
	}
	var conditions []string
	f.table = s.Table
	if s.None {
		conditions = []string{"false"}
	} else if condition := f.region(s.Region); condition != everyRow {
		conditions = []string{condition}
	}
	if s.Through != nil {
		earlier := s.Earlier.sql(f)
		if earlier == "" || !canName(f.scope, s.Through.Name) {
			return ""
		}
		conditions = append(conditions, quote(s.Through.Name)+" OPERATOR(pg_catalog.=) ANY (ARRAY("+earlier+"))")
	}
	name, ok := Name(f.scope, s.Table)
	if !ok || conditions == nil || !canName(f.scope, s.Column.Name) {
		return ""
	}
	return "SELECT " + quote(s.Column.Name) + " FROM " + name + " WHERE " + join(conditions, " AND ") + keyLimit
}

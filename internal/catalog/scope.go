package catalog

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"

	"github.com/unskew/unskew/internal/stmt"
)

// ScopeSQL asks a session for its Scope; ParseScope reads the one row. Like any
// SELECT, it takes the snapshot of the transaction that it runs in.
//
// It runs under the application's settings, so every function, operator and
// type in it is qualified, and names travel as hex so that client_encoding
// cannot garble them. Temporary objects are found through pg_depend, which has
// an index on their schema where pg_class and pg_type have none.
//
// A temporary table is plain unless it has triggers, rules, row security or
// relatives, or anything attached to it uses a user function, operator or type.
// Built-in objects leave no trace in pg_depend, so its columns, defaults and checks
// are also searched for those that run SQL or look at definitions.
const ScopeSQL = scopeStartSQL + `
 CASE WHEN pg_catalog.pg_my_temp_schema() OPERATOR(pg_catalog.<>) 0::pg_catalog.oid THEN (
  SELECT pg_catalog.json_object_agg(
   pg_catalog.encode(pg_catalog.convert_to(COALESCE(c.relname, t.typname)::pg_catalog.text, pg_catalog.getdatabaseencoding()), 'hex'),
   COALESCE(c.relkind OPERATOR(pg_catalog.=) 'r'
    AND NOT (c.relhastriggers OR c.relhasrules OR c.relrowsecurity OR c.relhassubclass)
    AND NOT EXISTS (SELECT FROM pg_catalog.pg_inherits i WHERE i.inhrelid OPERATOR(pg_catalog.=) c.oid)
    AND NOT EXISTS (
     SELECT FROM (
      SELECT d.classid, d.objid UNION ALL
      SELECT p.classid, p.objid FROM pg_catalog.pg_depend p
      WHERE p.refclassid OPERATOR(pg_catalog.=) d.classid AND p.refobjid OPERATOR(pg_catalog.=) d.objid
       AND p.deptype OPERATOR(pg_catalog.=) ANY ('{a,i}')
       AND p.classid OPERATOR(pg_catalog.<>) 1247::pg_catalog.oid) part
     JOIN pg_catalog.pg_depend u ON u.classid OPERATOR(pg_catalog.=) part.classid AND u.objid OPERATOR(pg_catalog.=) part.objid
     WHERE u.refobjid OPERATOR(pg_catalog.>=) 16384::pg_catalog.oid
      AND u.refclassid OPERATOR(pg_catalog.=) ANY ('{1247,1255,2616,2617}'::pg_catalog.oid[]))
    AND NOT EXISTS (
     SELECT FROM (
      SELECT pg_catalog.pg_get_expr(a.adbin, a.adrelid) FROM pg_catalog.pg_attrdef a WHERE a.adrelid OPERATOR(pg_catalog.=) c.oid UNION ALL
      SELECT pg_catalog.format_type(f.atttypid, NULL) FROM pg_catalog.pg_attribute f WHERE f.attrelid OPERATOR(pg_catalog.=) c.oid UNION ALL
      SELECT pg_catalog.pg_get_expr(k.conbin, k.conrelid) FROM pg_catalog.pg_constraint k WHERE k.conrelid OPERATOR(pg_catalog.=) c.oid) x(expr)
     WHERE x.expr OPERATOR(pg_catalog.~) '_to_xml|ts_stat|ts_rewrite|set_config|advisory|(lo_|pg_|has_|to_reg)[a-z0-9_]+[(]|^reg'), false))
  FROM pg_catalog.pg_depend d
  LEFT JOIN pg_catalog.pg_class c ON d.classid OPERATOR(pg_catalog.=) 1259::pg_catalog.oid AND c.oid OPERATOR(pg_catalog.=) d.objid
  LEFT JOIN pg_catalog.pg_type t ON d.classid OPERATOR(pg_catalog.=) 1247::pg_catalog.oid AND t.oid OPERATOR(pg_catalog.=) d.objid
  WHERE d.refclassid OPERATOR(pg_catalog.=) 2615::pg_catalog.oid AND d.refobjid OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema()
   AND COALESCE(c.relname, t.typname) IS NOT NULL)::pg_catalog.text END,
 pg_catalog.current_setting('client_encoding'),
 pg_catalog.current_setting('server_encoding'),
 CASE WHEN pg_catalog.pg_my_temp_schema() OPERATOR(pg_catalog.<>) 0::pg_catalog.oid THEN EXISTS (
  SELECT FROM pg_catalog.pg_depend d JOIN pg_catalog.pg_inherits i ON i.inhrelid OPERATOR(pg_catalog.=) d.objid
  JOIN pg_catalog.pg_class p ON p.oid OPERATOR(pg_catalog.=) i.inhparent
  WHERE d.refclassid OPERATOR(pg_catalog.=) 2615::pg_catalog.oid AND d.refobjid OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema()
   AND p.relpersistence OPERATOR(pg_catalog.<>) 't') END::pg_catalog.text,
 pg_catalog.current_setting('default_transaction_isolation'),
 CASE WHEN pg_catalog.pg_my_temp_schema() OPERATOR(pg_catalog.<>) 0::pg_catalog.oid THEN (
  SELECT pg_catalog.json_agg(pg_catalog.json_build_object(
   'Table', pg_catalog.encode(pg_catalog.convert_to(c.relname::pg_catalog.text, pg_catalog.getdatabaseencoding()), 'hex'),
   'Name', pg_catalog.encode(pg_catalog.convert_to(a.attname::pg_catalog.text, pg_catalog.getdatabaseencoding()), 'hex'),
   'Type', CASE WHEN a.attgenerated OPERATOR(pg_catalog.=) '' THEN a.atttypid::pg_catalog.int8 END, 'Typmod', a.atttypmod,
   'Collation', a.attcollation::pg_catalog.int8) ORDER BY a.attnum)
  FROM pg_catalog.pg_depend d JOIN pg_catalog.pg_class c ON c.oid OPERATOR(pg_catalog.=) d.objid
  JOIN pg_catalog.pg_attribute a ON a.attrelid OPERATOR(pg_catalog.=) c.oid AND a.attnum OPERATOR(pg_catalog.>) 0::pg_catalog.int2 AND NOT a.attisdropped
  WHERE d.refclassid OPERATOR(pg_catalog.=) 2615::pg_catalog.oid AND d.refobjid OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema()
   AND d.classid OPERATOR(pg_catalog.=) 1259::pg_catalog.oid AND pg_catalog.has_table_privilege(c.oid, 'SELECT'::pg_catalog.text))::pg_catalog.text END`

const scopeStartSQL = `SELECT
 (SELECT r.oid FROM pg_catalog.pg_roles r WHERE r.rolname OPERATOR(pg_catalog.=) CURRENT_USER)::pg_catalog.text,
 pg_catalog.to_json(ARRAY(
  SELECT pg_catalog.encode(pg_catalog.convert_to(s.name::pg_catalog.text, pg_catalog.getdatabaseencoding()), 'hex')
  FROM pg_catalog.unnest(pg_catalog.current_schemas(true)) WITH ORDINALITY s(name, n) ORDER BY s.n))::pg_catalog.text,`

// PlainScopeSQL is ScopeSQL for a session that has never had a temporary object, and is
// far quicker to plan. For any other it gives no row.
const PlainScopeSQL = scopeStartSQL + ` NULL, pg_catalog.current_setting('client_encoding'), pg_catalog.current_setting('server_encoding'), NULL,
 pg_catalog.current_setting('default_transaction_isolation'), NULL WHERE pg_catalog.pg_my_temp_schema() OPERATOR(pg_catalog.=) 0::pg_catalog.oid`

// ParseScope reads the row of ScopeSQL.
func ParseScope(row [][]byte) (*stmt.Scope, error) {
	const fields = 8
	if len(row) != fields {
		return nil, fmt.Errorf("reading the session's scope: got %d fields, want %d", len(row), fields)
	}
	role, err := strconv.ParseUint(string(row[0]), 10, 32)
	if err != nil {
		return nil, fmt.Errorf("reading the session's role: %w", err)
	}
	scope := &stmt.Scope{
		Role:            uint32(role),
		ForeignEncoding: string(row[3]) != "UTF8" || string(row[4]) != "UTF8",
		TemporaryChild:  string(row[5]) == "true",
		FixedByDefault:  stmt.FixesSnapshot(string(row[6])),
	}

	var schemas []hexName
	if err := json.Unmarshal(row[1], &schemas); err != nil {
		return nil, fmt.Errorf("reading the session's search path: %w", err)
	}
	var temporary map[hexName]bool
	if row[2] != nil {
		if err := json.Unmarshal(row[2], &temporary); err != nil {
			return nil, fmt.Errorf("reading the session's temporary objects: %w", err)
		}
	}
	if len(temporary) > 0 {
		scope.Temporary = make(map[string]bool, len(temporary))
	}
	for name, plain := range temporary {
		scope.Temporary[string(name)] = plain
	}
	if err := parseTemporaryColumns(scope, row[7]); err != nil {
		return nil, fmt.Errorf("reading the columns of the session's temporary tables: %w", err)
	}
	for _, schema := range schemas {
		// Sessions share plans only if their own pg_temp_N stays out of the key.
		if strings.HasPrefix(string(schema), TemporarySchema+"_") {
			schema = TemporarySchema
		}
		scope.Schemas = append(scope.Schemas, string(schema))
	}
	// fmt prints a map in the order of its keys.
	scope.Key = fmt.Sprintf("%d %t %t %q %#v %#v", scope.Role, scope.ForeignEncoding, scope.TemporaryChild, scope.Schemas, scope.Temporary, scope.TemporaryColumns)
	return scope, nil
}

func parseTemporaryColumns(scope *stmt.Scope, field []byte) error {
	// Names in another encoding cannot be compared with those in a statement.
	if field == nil || scope.ForeignEncoding {
		return nil
	}
	var columns []struct {
		Table, Name     hexName
		Type, Collation uint32
		Typmod          int32
	}
	if err := json.Unmarshal(field, &columns); err != nil {
		return err
	}
	scope.TemporaryColumns = map[string][]stmt.TemporaryColumn{}
	for _, c := range columns {
		if table := string(c.Table); scope.Temporary[table] {
			scope.TemporaryColumns[table] = append(scope.TemporaryColumns[table], stmt.TemporaryColumn{Name: string(c.Name), Type: c.Type, Typmod: c.Typmod})
		}
	}
	for _, c := range columns {
		if !IsBuiltin(c.Collation) { // it may be nondeterministic, and others may drop it with its column
			delete(scope.TemporaryColumns, string(c.Table))
		}
	}
	return nil
}

// hexName is a name that the server sent as hex digits.
type hexName string

func (n *hexName) UnmarshalText(text []byte) error {
	name, err := hex.AppendDecode(nil, text)
	*n = hexName(name)
	return err
}

package catalog

import "strings"

// kind is what a key names.
type kind uint8

const (
	// relationKind, functionKind and typeKind are objects, by OID.
	relationKind kind = iota
	functionKind
	typeKind
	// The stamps of the next three are also their content.

	// nameKind is what a schema has under a name.
	nameKind
	// schemasKind is the schemas that have a type or a function of a name.
	schemasKind
	// privilegesKind is what a role may do with a relation.
	privilegesKind

	// globalsKind is the objects that take effect without being named.
	globalsKind
	// pathsKind changes when a search path may come to mean other schemas.
	pathsKind
)

// key names one part of the catalog.
type key struct {
	kind         kind
	oid, role    uint32
	schema, name string
}

// Users cannot give a schema a name that starts with pg_.
const permanentSchemaSQL = `NOT (starts_with(nspname, 'pg_temp_') OR starts_with(nspname, 'pg_toast_temp_'))`

func notTemporarySQL(namespace string) string {
	return `(SELECT ` + permanentSchemaSQL + ` FROM pg_namespace WHERE oid = ` + namespace + `)`
}

// dependenciesSQL lists what an object's deparsed text may name. That text changes when
// they are renamed, although the object's own row does not.
func dependenciesSQL(class, object string) string {
	return `(SELECT string_agg(CASE u.refclassid
 WHEN 'pg_class'::regclass THEN concat(u.refobjid::regclass, (SELECT attname FROM pg_attribute WHERE attrelid = u.refobjid AND attnum = u.refobjsubid))
 WHEN 'pg_type'::regclass THEN concat(u.refobjid::regtype, (SELECT sum(xmin::text::int8) FROM pg_enum WHERE enumtypid = u.refobjid))
 WHEN 'pg_proc'::regclass THEN u.refobjid::regprocedure::text
 WHEN 'pg_operator'::regclass THEN u.refobjid::regoperator::text END, ' ' ORDER BY u.refobjid, u.refobjsubid)
 FROM pg_depend u WHERE u.classid = ` + class + ` AND u.objid = ` + object + ` AND u.deptype = 'n' AND u.refobjid >= 16384)`
}

// digestSQL hashes the rows of several queries of one column each, in any order.
func digestSQL(parts ...string) string {
	return `(SELECT sum(hashtextextended(part COLLATE "C", 0))::text FROM (` + strings.Join(parts, "\nUNION ALL ") + `) parts(part))`
}

// xminsSQL lists some rows of a catalog, for which the transaction that wrote each
// stands for its content. That will not do for pg_class and pg_index, whose rows
// ANALYZE, CLUSTER and temporary children write too.
func xminsSQL(id, from string) string { return `SELECT concat(` + id + `, '@', x.xmin) FROM ` + from }

// stampSQL gives the stamp of a key k: text that changes whenever loading the key
// would give another result. It reads only by index, and locks no user's table.
// Temporary objects, VACUUM and ANALYZE leave stamps alone.
var stampSQL = [...]string{
	relationKind: `(SELECT concat(ROW(relname, relkind, relfilenode, relpersistence, relowner, relacl, reloptions, relrowsecurity, relforcerowsecurity),
 (SELECT ROW(nspname, nspacl)::text FROM pg_namespace WHERE oid = relnamespace), ` + digestSQL(
		`SELECT concat(attnum, '@', xmin, CASE WHEN atttypid >= 16384 THEN (SELECT xmin FROM pg_type WHERE oid = atttypid) END) FROM pg_attribute WHERE attrelid = k.id AND attnum > 0`,
		xminsSQL("oid", "pg_type x WHERE oid = c.reltype"),
		xminsSQL("oid", "pg_attrdef x WHERE adrelid = k.id"),
		xminsSQL("oid", "pg_constraint x WHERE conrelid = k.id"),
		xminsSQL("oid", "pg_trigger x WHERE tgrelid = k.id"),
		xminsSQL("oid", "pg_rewrite x WHERE ev_class = k.id"),
		xminsSQL("oid", "pg_policy x WHERE polrelid = k.id"),
		xminsSQL("inhparent", "pg_inherits x WHERE inhrelid = k.id"),
		xminsSQL("inhrelid", "pg_inherits x WHERE inhparent = k.id AND (SELECT relpersistence <> 't' FROM pg_class WHERE oid = inhrelid)"),
		`SELECT ROW(indexrelid, indisvalid, indisprimary, indimmediate)::text FROM pg_index WHERE indrelid = k.id`,
		`SELECT concat(`+dependenciesSQL("d.classid", "d.objid")+`, (SELECT 'cycles' FROM pg_sequence WHERE seqrelid = d.objid AND seqcycle)) FROM (
	 SELECT DISTINCT classid, objid FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid = k.id AND deptype IN ('a', 'i')
	  AND classid NOT IN ('pg_type'::regclass, 'pg_statistic_ext'::regclass, 'pg_publication_rel'::regclass)
	 UNION ALL SELECT 'pg_class'::regclass, k.id WHERE c.relkind = 'p') d`) + `)
 FROM pg_class c WHERE c.oid = k.id)`,
	functionKind: `(SELECT concat_ws(' ', xmin, pronamespace::regnamespace, ` + dependenciesSQL("'pg_proc'::regclass", "k.id") + `) FROM pg_proc WHERE oid = k.id)`,
	typeKind: `(SELECT concat_ws(' ', xmin, typnamespace::regnamespace, ` + digestSQL(
		xminsSQL("oid", "pg_enum x WHERE enumtypid = k.id"),
		xminsSQL("attnum", "pg_attribute x WHERE attrelid = t.typrelid AND attnum > 0"),
		xminsSQL("oid", "pg_opclass x WHERE oid >= 16384 AND opcintype = k.id"),
		xminsSQL("oid, "+dependenciesSQL("'pg_constraint'::regclass", "x.oid"), "pg_constraint x WHERE contypid = k.id")) + `)
 FROM pg_type t WHERE oid = k.id)`,
	nameKind: `(SELECT NULLIF(concat(
  (SELECT concat(oid, ' ', relkind, ' ', CASE relkind WHEN 'S' THEN (SELECT concat(seqcycle::int) FROM pg_sequence WHERE seqrelid = c.oid)
    ELSE (SELECT indrelid::text FROM pg_index WHERE indexrelid = c.oid) END) FROM pg_class c WHERE relname = k.name AND relnamespace = n.oid), '/',
  (SELECT oid FROM pg_type WHERE typname = k.name AND typnamespace = n.oid), '/',
  (SELECT string_agg(oid::text, ' ' ORDER BY oid) FROM pg_proc WHERE proname = k.name AND pronamespace::int8 = n.oid::int8 AND oid::int8 >= 16384)), '//')
 FROM pg_namespace n WHERE nspname = k.schema AND ` + permanentSchemaSQL + `)`,
	schemasKind: `ARRAY(SELECT nspname FROM pg_namespace WHERE ` + permanentSchemaSQL + ` AND oid = ANY (ARRAY(
 SELECT typnamespace FROM pg_type WHERE typname = k.name UNION ALL SELECT pronamespace FROM pg_proc WHERE proname = k.name)) ORDER BY oid)::text`,
	privilegesKind: `(SELECT concat(has_schema_privilege(k.role, relnamespace, 'USAGE') IS TRUE, has_table_privilege(k.role, k.id, 'SELECT') IS TRUE,
 has_any_column_privilege(k.role, k.id, 'UPDATE') IS TRUE,
 relrowsecurity AND NOT EXISTS (SELECT FROM pg_roles WHERE oid = k.role AND (rolsuper OR rolbypassrls))
  AND (relforcerowsecurity OR pg_has_role(k.role, relowner, 'USAGE') IS NOT TRUE),
 CASE WHEN NOT has_table_privilege(k.role, k.id, 'SELECT') THEN ARRAY(SELECT attname FROM pg_attribute
  WHERE attrelid = k.id AND attnum > 0 AND NOT attisdropped AND has_column_privilege(k.role, k.id, attnum, 'SELECT') ORDER BY attnum) END)
 FROM pg_class WHERE oid = k.id)`,
	globalsKind: digestSQL(
		xminsSQL("oid, oprnamespace::regnamespace", "pg_operator x WHERE oid >= 16384 AND "+notTemporarySQL("oprnamespace")),
		xminsSQL("oid", "pg_cast x WHERE "+permanentCastSQL),
		xminsSQL("oid", "pg_opclass x WHERE oid >= 16384"),
		xminsSQL("oid", "pg_amop x WHERE oid >= 16384"),
		xminsSQL("oid", "pg_amproc x WHERE oid >= 16384"),
		xminsSQL("oid", "pg_collation x WHERE oid >= 16384"),
		xminsSQL("oid", "pg_ts_config x"),
		xminsSQL("oid", "pg_ts_dict x"),
		xminsSQL("mapcfg", "pg_ts_config_map x"),
		xminsSQL("oid", "pg_event_trigger x WHERE oid >= 16384")),
	pathsKind: digestSQL(
		xminsSQL("oid", "pg_namespace x WHERE "+permanentSchemaSQL),
		xminsSQL("member", "pg_auth_members x"),
		`SELECT ROW(oid, rolsuper, rolinherit)::text FROM pg_roles WHERE rolsuper OR NOT rolinherit`,
		`SELECT datdba::text FROM pg_database WHERE datname = current_database()`),
}

var permanentCastSQL = `x.oid >= 16384 AND NOT EXISTS (SELECT FROM pg_type WHERE oid IN (castsource, casttarget) AND NOT ` + notTemporarySQL("typnamespace") + `)`

var stampStatements = func() (statements [len(stampSQL)]string) {
	for kind, sql := range stampSQL {
		statements[kind] = "SELECT n, " + sql + " FROM unnest($1::int[], $2::oid[], $3::oid[], $4::name[], $5::name[]) k(n, id, role, schema, name)"
	}
	return statements
}()

// stampQueries returns the stamps of keys, and the queries that fill them in.
func stampQueries(keys []key) (stamps []string, queries []query) {
	stamps = make([]string, len(keys))
	for wanted, sql := range stampStatements {
		var places, oids, roles []uint32
		var schemas, names []string
		for i, k := range keys {
			if k.kind == kind(wanted) {
				places, oids, roles = append(places, uint32(i)), append(oids, k.oid), append(roles, k.role)
				schemas, names = append(schemas, k.schema), append(names, k.name)
			}
		}
		if places != nil {
			queries = append(queries, newQuery(sql, intoPlaces(stamps), oidArray(places), oidArray(oids), oidArray(roles), textArray(schemas), textArray(names)))
		}
	}
	return stamps, queries
}

// compareStamps reports, for each entry, whether conn still shows what was loaded.
func compareStamps(conn Conn, entries []*entry) ([]bool, error) {
	var keys []key
	for _, e := range entries {
		keys = append(keys, e.keys...)
	}
	stamps, queries := stampQueries(keys)
	if err := run(conn, queries...); err != nil {
		return nil, err
	}
	same := make([]bool, len(entries))
	for i, e := range entries {
		same[i], stamps = digest(stamps[:len(e.keys)]) == e.stamp, stamps[len(e.keys):]
	}
	return same, nil
}

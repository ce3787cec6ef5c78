package catalog

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"
)

// temporarySchemasSQL lists the temporary schemas of all sessions. Users cannot
// give a schema a name that starts with pg_.
const temporarySchemasSQL = `(SELECT oid FROM pg_namespace WHERE starts_with(nspname, 'pg_temp_') OR starts_with(nspname, 'pg_toast_temp_'))`

// versionSQL sums a hash of each catalog row that a Snapshot depends on. For
// most, the transaction that wrote the row stands for its content. The rest are
// hashed by content: ANALYZE and temporary children rewrite rows of pg_class,
// some servers update pg_index in place, and pg_roles is a view.
const versionSQL = `
WITH temp_schema AS MATERIALIZED ` + temporarySchemasSQL + `,
 temp_relation AS MATERIALIZED (SELECT oid FROM pg_class WHERE oid >= 16384 AND relpersistence = 't'),
 temp_type AS MATERIALIZED (SELECT oid FROM pg_type WHERE oid >= 16384 AND typnamespace IN (TABLE temp_schema))
SELECT concat_ws('/',
 (SELECT sum(hashoidextended(id, writer::text::int8 * 4096 + part)) FROM (
  SELECT attrelid, xmin, attnum::int FROM pg_attribute WHERE attrelid >= 16384 AND attnum > 0 AND attrelid NOT IN (TABLE temp_relation)
  UNION ALL SELECT oid, xmin, 2001 FROM pg_namespace WHERE oid NOT IN (TABLE temp_schema)
  UNION ALL SELECT oid, xmin, 2002 FROM pg_type WHERE oid >= 16384 AND typnamespace NOT IN (TABLE temp_schema)
  UNION ALL SELECT oid, xmin, 2003 FROM pg_proc WHERE oid >= 16384 AND pronamespace NOT IN (TABLE temp_schema)
  UNION ALL SELECT oid, xmin, 2004 FROM pg_operator WHERE oid >= 16384 AND oprnamespace NOT IN (TABLE temp_schema)
  UNION ALL SELECT oid, xmin, 2005 FROM pg_constraint WHERE oid >= 16384 AND connamespace NOT IN (TABLE temp_schema)
  UNION ALL SELECT oid, xmin, 2006 FROM pg_collation WHERE oid >= 16384 AND collnamespace NOT IN (TABLE temp_schema)
  UNION ALL SELECT oid, xmin, 2007 FROM pg_attrdef WHERE adrelid NOT IN (TABLE temp_relation)
  UNION ALL SELECT oid, xmin, 2008 FROM pg_trigger WHERE tgrelid NOT IN (TABLE temp_relation)
  UNION ALL SELECT oid, xmin, 2009 FROM pg_rewrite WHERE oid >= 16384 AND ev_class NOT IN (TABLE temp_relation)
  UNION ALL SELECT oid, xmin, 2010 FROM pg_policy WHERE polrelid NOT IN (TABLE temp_relation)
  UNION ALL SELECT inhrelid, xmin, 2011 FROM pg_inherits WHERE inhrelid NOT IN (TABLE temp_relation)
  UNION ALL SELECT oid, xmin, 2012 FROM pg_enum WHERE enumtypid NOT IN (TABLE temp_type)
  UNION ALL SELECT oid, xmin, 2013 FROM pg_cast
   WHERE oid >= 16384 AND castsource NOT IN (TABLE temp_type) AND casttarget NOT IN (TABLE temp_type)
  UNION ALL SELECT oid, xmin, 2014 FROM pg_opclass WHERE oid >= 16384
  UNION ALL SELECT oid, xmin, 2015 FROM pg_amop WHERE oid >= 16384
  UNION ALL SELECT oid, xmin, 2016 FROM pg_amproc WHERE oid >= 16384
  UNION ALL SELECT oid, xmin, 2017 FROM pg_event_trigger
  UNION ALL SELECT oid, xmin, 2018 FROM pg_language
  UNION ALL SELECT objid, xmin, 2019 FROM pg_depend WHERE refclassid = 'pg_extension'::regclass AND deptype = 'e'
  UNION ALL SELECT member, xmin, 2020 FROM pg_auth_members
  UNION ALL SELECT seqrelid, xmin, 2021 FROM pg_sequence WHERE seqcycle AND seqrelid NOT IN (TABLE temp_relation)
 ) written(id, writer, part)),
 (SELECT sum(hashtextextended(content, 0)) FROM (
  SELECT ROW(oid, relname, relnamespace, relkind, relfilenode, relpersistence, relowner, relacl, reloptions,
    relrowsecurity, relforcerowsecurity)::text COLLATE "C"
   FROM pg_class WHERE oid >= 16384 AND relpersistence <> 't' AND relkind <> 't'
  UNION ALL SELECT ROW(indexrelid, indisvalid, indisprimary, indimmediate)::text
   FROM pg_index WHERE indexrelid >= 16384 AND indrelid NOT IN (TABLE temp_relation)
  UNION ALL SELECT ROW(oid, rolsuper, rolbypassrls, rolinherit)::text FROM pg_roles WHERE rolsuper OR rolbypassrls OR NOT rolinherit
  UNION ALL SELECT ROW(oid, datname, datdba)::text FROM pg_database WHERE datname = current_database()
 ) described(content)))`

// Version returns a string that changes whenever Load would give another
// result for some role. Temporary objects, VACUUM and ANALYZE leave it alone.
// It takes one round trip, and no lock on a user's table.
func Version(ctx context.Context, pg *pgconn.PgConn) (string, error) {
	if err := checkIdle(pg); err != nil {
		return "", err
	}
	defer rollBack(ctx, pg)
	var version string
	if err := run(ctx, pg, begin, versionInto(&version), commit); err != nil {
		return "", fmt.Errorf("checking the catalog's version: %w", err)
	}
	return version, nil
}

func versionInto(version *string) query {
	return query{versionSQL, func(r *row) { *version = r.text() }}
}

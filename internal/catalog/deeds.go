package catalog

import "github.com/unskew/unskew/conflict"

// Deeds is the server's account of what an open transaction has done. Whatever a
// rollback to a savepoint or an exception handler has undone is missing from it.
type Deeds struct {
	// Wrote is unset if it has changed no row at all, even one that it then undid.
	Wrote bool
	// Redefined is set if it may have changed a system catalog.
	Redefined bool
	// Unfinished is set if COMMIT may still run a trigger or a cursor.
	Unfinished bool
	// Written are the tables whose rows it may have changed. It may hold AllTables.
	Written []conflict.TableID
	// Created are the tables that nobody else can see yet.
	Created []conflict.TableID
	// Outdated is set if a table that it used has other storage than its snapshot shows.
	Outdated bool
}

// The counters of written rows may include the session's earlier transactions. They
// alone tell of a large object that is made or dropped, which leaves no lock.
const deedsSQL = `SELECT txid_current_if_assigned() IS NOT NULL,
 txid_current_if_assigned() IS NOT NULL AND (NOT current_setting('track_counts')::bool OR EXISTS (SELECT FROM pg_class
  WHERE oid < 16384 AND relkind = 'r' AND relname NOT IN ('pg_largeobject', 'pg_largeobject_metadata', 'pg_statistic')
  AND ` + writtenSQL + `)),
 EXISTS (SELECT FROM pg_cursor() WHERE is_holdable),
 EXISTS (SELECT FROM unnest('{2613,2995}'::oid[]) oid WHERE ` + writtenSQL + `)`

const writtenSQL = `pg_stat_get_xact_tuples_inserted(oid) + pg_stat_get_xact_tuples_updated(oid) + pg_stat_get_xact_tuples_deleted(oid) > 0`

// A relation that is newer than the snapshot has no row in pg_class. One is the transaction's
// own if the row that ties it to its type, which nothing updates, has not been committed.
const locksSQL = `SELECT COALESCE(pg_partition_root(relation)::oid, relation), writes,
 relkind = 'r' AND NOT relispartition AND (relhassubclass OR EXISTS (SELECT FROM pg_inherits WHERE inhrelid = relation)),
 relpersistence <> 't' AND relfilenode <> 0 AND relfilenode <> pg_relation_filenode(relation),
 writes AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = relation AND tgdeferrable AND tgfoid::int8 >= 16384),
 writes AND NOT relispartition AND (SELECT bool_and(CASE WHEN age(xmin) <= 0 THEN txid_status(txid_current_if_assigned() - age(xmin)) = 'in progress' ELSE false END)
  FROM pg_depend WHERE classid = 'pg_type'::regclass AND objid = reltype AND deptype = 'i')
  AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = relation),
 relpersistence = 't'
FROM (SELECT relation, bool_or(mode IN ('RowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock')) writes
 FROM pg_lock_status() WHERE pid = pg_backend_pid() AND (relation >= 16384 OR relation IN (2613, 2995)) GROUP BY relation) l
LEFT JOIN pg_class c ON c.oid = relation
WHERE c.oid IS NULL OR relkind IN ('r', 'p', 'v', 'm', 'f')`

// AskDeeds asks about conn's open transaction.
func AskDeeds(conn Conn) (d Deeds, err error) {
	err = run(conn, newQuery(deedsSQL, func(r *row) {
		d.Wrote, d.Redefined, d.Unfinished = r.flag(), r.flag(), r.flag()
		if r.flag() {
			d.Written = append(d.Written, LargeObjects)
		}
	}), newQuery(locksSQL, func(r *row) {
		oid, writes, inherits := r.oid(), r.flag(), r.flag()
		d.Outdated, d.Unfinished = r.flag() || d.Outdated, r.flag() || d.Unfinished
		table, created, temporary := conflict.TableID(oid), r.flag(), r.flag()
		switch {
		case temporary:
			return
		case IsBuiltin(oid):
			table = LargeObjects
		case inherits:
			table = conflict.AllTables // its family is not worth working out here
		}
		if created && !inherits {
			d.Created = append(d.Created, table)
		}
		if writes {
			d.Written = append(d.Written, table)
		}
	}))
	return d, err
}

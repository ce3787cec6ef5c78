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

// The counters of written rows may include the session's earlier transactions.
const deedsSQL = `SELECT txid_current_if_assigned() IS NOT NULL,
 txid_current_if_assigned() IS NOT NULL AND (NOT current_setting('track_counts')::bool OR EXISTS (SELECT FROM pg_class
  WHERE oid < 16384 AND relkind = 'r' AND relname NOT IN ('pg_largeobject', 'pg_largeobject_metadata', 'pg_statistic')
  AND pg_stat_get_xact_tuples_inserted(oid) + pg_stat_get_xact_tuples_updated(oid) + pg_stat_get_xact_tuples_deleted(oid) > 0)),
 EXISTS (SELECT FROM pg_cursor() WHERE is_holdable)`

// A relation that is newer than the snapshot has no row in pg_class.
const locksSQL = `SELECT COALESCE(pg_partition_root(relation)::oid, relation), writes,
 relkind = 'r' AND NOT relispartition AND (relhassubclass OR EXISTS (SELECT FROM pg_inherits WHERE inhrelid = relation)),
 relfilenode <> 0 AND relfilenode <> pg_relation_filenode(relation),
 writes AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = relation AND tgdeferrable AND tgfoid::int8 >= 16384),
 writes AND NOT relispartition AND (SELECT age(xmin) <= 0 FROM pg_attribute WHERE attrelid = relation AND attnum = -1)
  AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = relation)
FROM (SELECT relation, bool_or(mode IN ('RowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock')) writes
 FROM pg_lock_status() WHERE pid = pg_backend_pid() AND (relation >= 16384 OR relation IN (2613, 2995)) GROUP BY relation) l
LEFT JOIN pg_class c ON c.oid = relation
WHERE c.oid IS NULL OR relpersistence <> 't' AND relkind IN ('r', 'p', 'v', 'm', 'f')`

// AskDeeds asks about conn's open transaction.
func AskDeeds(conn Conn) (d Deeds, err error) {
	err = run(conn, newQuery(deedsSQL, func(r *row) {
		d.Wrote, d.Redefined, d.Unfinished = r.flag(), r.flag(), r.flag()
	}), newQuery(locksSQL, func(r *row) {
		oid, writes, inherits := r.oid(), r.flag(), r.flag()
		d.Outdated, d.Unfinished = r.flag() || d.Outdated, r.flag() || d.Unfinished
		table := conflict.TableID(oid)
		switch {
		case IsBuiltin(oid):
			table = LargeObjects
		case inherits:
			table = conflict.AllTables // its family is not worth working out here
		}
		if r.flag() && !inherits {
			d.Created = append(d.Created, table)
		}
		if writes {
			d.Written = append(d.Written, table)
		}
	}))
	return d, err
}

package locking

import (
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/footprint"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/keylock"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

func (r *run) AddChecks() error {
	tx := r.Tx
	if !r.writer {
		r.checkReader()
		return nil
	}
	r.handOver()
	if err := r.settleSession(); err != nil {
		return err
	}
	// A run that may have changed the catalog, or that has an old snapshot of it, cannot check it.
	outside := r.isFixedWriter() || tx.Traits.Has(stmt.SchemaChanges)
	var digests []digest
	var err error
	if !outside {
		if digests, err = r.knownDigests(false); err != nil {
			return err
		}
	}
	f := tx.Footprint.Whole()
	locks, err := r.writeLocks(f)
	if err != nil {
		return err
	}
	if tx.Traits.Has(stmt.Defers) && (slices.ContainsFunc(f.Reads, isOfAll) || slices.ContainsFunc(f.Probes, isOfAll)) {
		locks = append(locks, keylock.ReadAll) // for what deferred triggers read under a later scope
	}
	if r.take(locks, func() conflict.Footprint { return conflict.Footprint{Writes: f.Writes} }); outside {
		// Only once it has its locks can no DDL commit.
		if err = r.Server.Exchange(); err == nil {
			_, err = r.knownDigests(true)
		}
		return err
	}
	if len(digests) == 0 {
		return nil
	}
	var sum int64
	objects := make([]object, len(digests))
	for i, d := range digests {
		objects[i], sum = d.object, sum+d.value
	}
	r.Server.Add(backend.Statement{
		SQL: checkDigestSQL, Failed: r.checkFailed,
		Args: []stmt.Datum{arrayOf(objects), {Bytes: strconv.AppendInt(nil, sum, 10), Type: pgtype.Int8OID}},
	})
	return nil
}

func isOfAll(a conflict.Access) bool { return a.Table == conflict.AllTables }

const alteredSQL = `SELECT pg_catalog.string_agg(relation::pg_catalog.text, ' ') FROM pg_catalog.pg_locks
	WHERE pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() AND mode OPERATOR(pg_catalog.=) 'AccessExclusiveLock'`

func (r *run) writeLocks(f conflict.Footprint) (locks keylock.Set, err error) {
	if !r.Tx.Traits.Has(stmt.SchemaChanges) {
		return r.appendWrites(nil, r.Schema.Peek(), f.Writes), nil
	}
	// Those who wait for a table that it has to itself may hold their locks already. Whoever
	// has read that table holds keylock.Unheld.
	row, err := r.Server.Query(alteredSQL)
	if err != nil {
		return nil, err
	}
	altered := strings.Fields(string(row[0]))
	r.Schema.Invalidate()
	r.Schema.Latest(func(cat *catalog.Snapshot) {
		writes := slices.DeleteFunc(slices.Clone(f.Writes), func(w conflict.Access) bool {
			family := cat.Family(w.Table)
			return slices.Contains(altered, strconv.FormatUint(uint64(w.Table), 10)) &&
				!slices.ContainsFunc(family, func(m *catalog.Relation) bool {
					return !slices.Contains(altered, strconv.FormatUint(uint64(m.OID), 10))
				})
		})
		if locks = r.appendWrites(nil, cat, writes); len(writes) < len(f.Writes) {
			locks = append(locks, keylock.ReadAll, keylock.Unheld.Exclusive())
		}
	})
	if footprint.Defines(f) || slices.ContainsFunc(f.Writes, isOfAll) {
		locks = append(locks, keylock.ReadAll)
	}
	return locks, nil
}

// appendWrites turns from values to tables, and then to the database, as the locks grow too many.
func (r *run) appendWrites(dst keylock.Set, cat *catalog.Snapshot, writes []conflict.Access) keylock.Set {
	start := len(dst)
	for _, room := range [...]int{valueLocks, 0} {
		dst = dst[:start]
		for _, w := range writes {
			if w.Table == conflict.AllTables || cat.Table(w.Table) == nil && !catalog.IsBuiltin(uint32(w.Table)) {
				return append(dst[:start], keylock.WriteAll...)
			}
			if dst = r.tableIn(cat, w.Table).AppendWrite(dst, w, room); len(dst)-start > 4*maxLocks {
				if dst = append(dst[:start], dst[start:].Normal()...); len(dst)-start > maxLocks {
					break
				}
			}
		}
		if dst = append(dst[:start], dst[start:].Normal()...); len(dst)-start <= maxLocks/2 || room == 0 && len(dst)-start <= maxLocks {
			if cat.Err() == nil {
				return dst
			}
		}
	}
	return append(dst[:start], keylock.WriteAll...)
}

// checkReader has the server confirm that a run on a snapshot has seen nothing newer.
func (r *run) checkReader() {
	tx := r.Tx
	if tx.Bare && !r.WantsFixed() {
		return // its snapshot came after its tables' locks
	}
	if check, needed := guard.StorageCheck(r.Schema.Peek(), r.Schema.Scope(), tx.Footprint.Current().Reads); needed {
		r.Server.Add(backend.Statement{SQL: check.SQL, Args: check.Args, Failed: r.checkFailed})
	}
	if tx.Explicit && tx.Traits.Has(stmt.Expands|stmt.ChangesScope) {
		check := guard.DefinitionCheck(r.Schema.Bases())
		r.Server.Add(backend.Statement{SQL: check.SQL, Args: check.Args, Failed: r.checkFailed})
	}
}

func (r *run) checkFailed(e *pgconn.PgError) error {
	if e.Code != pgerr.InvalidText && !pgerr.IsSchema(e) {
		return nil
	}
	return r.schemaChanged()
}

func (r *run) schemaChanged() error {
	r.Schema.Invalidate()
	for basis := range r.Schema.Bases() {
		basis.Memo.Store(new([]digest))
	}
	return txn.SchemaChanged(txn.Collision)
}

package guard

import (
	"encoding/binary"
	"iter"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/rowlock"
	"github.com/unskew/unskew/internal/stmt"
)

// Statement is SQL with typed arguments.
type Statement struct {
	SQL  string
	Args []stmt.Datum
}

const equals = " OPERATOR(pg_catalog.=) "

// assertSQL is a query that fails with SQLSTATE 22P02 unless condition holds. A
// lock can silently lock nothing, and only an error stops the COMMIT behind it.
func assertSQL(condition, problem string) string {
	return "SELECT (CASE WHEN " + condition + " THEN NULL ELSE 'unskew: " + problem + "' END)::pg_catalog.int4"
}

// idInSQL hides the array from the planner, which then settles on one plan.
func idInSQL(parameter string) string {
	return "id" + equals + "ANY ((SELECT " + parameter + ")::pg_catalog.int4[])"
}

var (
	updateSQL = updateSQLSetting("epoch")
	renewSQL  = updateSQLSetting("pg_catalog.txid_current()")
)

func updateSQLSetting(epoch string) string {
	return "WITH updated AS (UPDATE unskew.guard SET epoch = " + epoch + " WHERE " +
		"(SELECT CASE WHEN $3 THEN pg_catalog.pg_advisory_xact_lock_shared" + announceKeys + " IS NOT NULL ELSE true END) AND " + idInSQL("$1") +
		" AND (id OPERATOR(pg_catalog.>=) " + strconv.Itoa(Stripes) + " OR epoch" + equals + "$2) RETURNING 1) " +
		assertSQL("pg_catalog.count(*)"+equals+"pg_catalog.cardinality($1)", "the layout of the guards has changed") + " FROM updated"
}

func updateStatement(ids []int32, epoch int64, renew, sharesLock bool) Statement {
	s := Statement{updateSQL, []stmt.Datum{arrayDatum(ids), intDatum(epoch), {Bytes: []byte(strconv.FormatBool(sharesLock)), Type: pgtype.BoolOID}}}
	if renew {
		s.SQL = renewSQL
	}
	return s
}

// strength gives the locking clause. Shared locks need not wait, as only an
// update stands in their way, and that fails them if it commits.
func (p *Planner) strength() (_ rowlock.Strength, nowait bool) {
	if p.ForUpdateOnly {
		return rowlock.Update, false
	}
	return rowlock.Share, true
}

const missingGuard = "a guard row is missing"

func (p *Planner) allLocked(parameter string) string {
	strength, nowait := p.strength()
	return "(SELECT pg_catalog.count(*) FROM (SELECT FROM unskew.guard WHERE " + idInSQL(parameter) + strength.Clause(nowait) +
		") AS locked)" + equals + "pg_catalog.cardinality(" + parameter + ")"
}

func (p *Planner) lockStatement(ids []int32) Statement {
	return Statement{assertSQL(p.allLocked("$1"), missingGuard), []stmt.Datum{arrayDatum(ids)}}
}

func (p *Planner) rowsQuery(key Key, tuples []tuple) (Statement, bool) {
	if len(tuples) > maxTuples {
		return Statement{}, false
	}
	strength, nowait := p.strength()
	sql, args, ok := rowlock.Keys(p.Catalog, p.Scope, key.Table, key.Columns, tuples, strength, nowait)
	return Statement{sql, args}, ok
}

// rowsStatement locks rows, and the fallback guards as well if some are absent.
func (p *Planner) rowsStatement(rows Statement, count int, fallback []int32) Statement {
	condition := "CASE WHEN (" + rows.SQL + ")" + equals + strconv.Itoa(count) +
		" THEN true ELSE " + p.allLocked("$"+strconv.Itoa(len(rows.Args)+1)) + " END"
	return Statement{assertSQL(condition, missingGuard), append(rows.Args, arrayDatum(fallback))}
}

// maxStorageChecks keeps a table of many partitions from slowing every read.
const maxStorageChecks = 64

// StorageCheck returns a statement for a transaction that takes no locks. It fails
// with SQLSTATE 22P02 if a table that was read has been truncated, rewritten or
// swapped since cat, which must predate the snapshot.
func StorageCheck(cat *catalog.Snapshot, scope *stmt.Scope, reads []conflict.Access) (s Statement, needed bool) {
	if cat == nil {
		return s, false
	}
	var tables []conflict.TableID
	var conditions []string
	for _, a := range reads {
		family := cat.Family(a.Table)
		if slices.Contains(tables, a.Table) || len(conditions)/2+len(family) > maxStorageChecks {
			continue
		}
		tables = append(tables, a.Table)
		for _, r := range family {
			if r.System || r.FileNode == 0 {
				continue
			}
			next := func(d stmt.Datum) string {
				s.Args = append(s.Args, d)
				return "$" + strconv.Itoa(len(s.Args))
			}
			relation := ""
			if scope != nil && scope.Role == cat.Role && cat.Privileges(r).Usage {
				if name, ok := rowlock.Name(scope, r); ok {
					relation = "pg_catalog.to_regclass(" + next(stmt.Datum{Bytes: []byte(name), Type: pgtype.TextOID}) + ")"
				}
			}
			if relation == "" {
				relation = next(oidDatum(r.OID))
			}
			conditions = append(conditions, "pg_catalog.pg_relation_filenode("+relation+")"+equals+next(oidDatum(r.FileNode)))
			// A name can come back to its table, so the snapshot must agree with cat too.
			conditions = append(conditions, "EXISTS (SELECT FROM pg_catalog.pg_class WHERE oid"+equals+next(oidDatum(r.OID))+
				" AND relname"+equals+next(stmt.Datum{Bytes: []byte(r.Name), Type: pgtype.NameOID})+
				" AND relnamespace"+equals+next(oidDatum(r.SchemaOID))+")")
		}
	}
	s.SQL = assertSQL(strings.Join(conditions, " AND "), "a table was truncated, rewritten or swapped")
	return s, len(conditions) > 0
}

// definitionSQL looks at the transaction that has replaced each row which the snapshot
// shows, if there is one. Its number lacks the high bits, which those of the snapshot supply.
var definitionSQL = strings.NewReplacer(" = ", equals, " + ", " OPERATOR(pg_catalog.+) ", " - ", " OPERATOR(pg_catalog.-) ", "@", "pg_catalog.").Replace(
	assertSQL(`NOT EXISTS (SELECT FROM (
 SELECT xmax FROM @pg_class WHERE oid = ANY ($1::@oid[])
 UNION ALL SELECT xmax FROM @pg_rewrite WHERE ev_class = ANY ($1::@oid[])
 UNION ALL SELECT xmax FROM @pg_namespace WHERE oid = ANY (ARRAY(SELECT relnamespace FROM @pg_class WHERE oid = ANY ($1::@oid[])))
 UNION ALL SELECT xmax FROM @pg_ts_config_map WHERE mapcfg OPERATOR(pg_catalog.>=) 16384::@oid
 UNION ALL SELECT xmax FROM @pg_proc WHERE oid = ANY ($2::@oid[])) r(replacer), @txid_current_snapshot() snapshot,
 LATERAL (SELECT @txid_snapshot_xmax(snapshot) +
  (replacer::@text::@int8 - @txid_snapshot_xmax(snapshot))::@bit(32)::@int4) w(id)
WHERE CASE WHEN replacer::@text = '0' OR @txid_visible_in_snapshot(id, snapshot) THEN false ELSE @txid_status(id) = 'committed' END)`,
		"a definition has changed"))

// DefinitionCheck returns a statement for a transaction that takes no locks. It fails
// with SQLSTATE 22P02 if a relation or function behind its plans has been changed by a
// commit that its snapshot does not hold.
func DefinitionCheck(bases iter.Seq[*catalog.Basis]) Statement {
	var relations, functions []int32
	for basis := range bases {
		r, f := basis.Objects()
		for _, oid := range r {
			relations = append(relations, int32(oid))
		}
		for _, oid := range f {
			functions = append(functions, int32(oid))
		}
	}
	return Statement{definitionSQL, []stmt.Datum{arrayDatum(relations), arrayDatum(functions)}}
}

func intDatum(n int64) stmt.Datum {
	return stmt.Datum{Bytes: binary.BigEndian.AppendUint64(nil, uint64(n)), Type: pgtype.Int8OID, Binary: true}
}

func oidDatum(oid uint32) stmt.Datum {
	return stmt.Datum{Bytes: binary.BigEndian.AppendUint32(nil, oid), Type: pgtype.OIDOID, Binary: true}
}

func arrayDatum(ids []int32) stmt.Datum {
	const dimensions, hasNulls, lowerBound, elementSize = 1, 0, 1, 4
	b := make([]byte, 0, 20+8*len(ids))
	for _, field := range [...]int{dimensions, hasNulls, pgtype.Int4OID, len(ids), lowerBound} {
		b = binary.BigEndian.AppendUint32(b, uint32(field))
	}
	for _, id := range ids {
		b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, elementSize), uint32(id))
	}
	return stmt.Datum{Bytes: b, Type: pgtype.Int4ArrayOID, Binary: true}
}

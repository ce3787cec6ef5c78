package stale

import (
	"cmp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/footprint"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/rowlock"
	"github.com/unskew/unskew/internal/stmt"
)

// footprintBefore is that of the statements before the one in hand, in any mode.
func (j *Judge) footprintBefore() (f conflict.Footprint) {
	for c := range j.log.Recent {
		j.planner.AddFootprint(&f, c, stmt.Outcome{})
	}
	return f
}

// checkedBy is the footprint of c, or of all that came before if c only runs deferred checks.
func (j *Judge) checkedBy(c *replay.Command) conflict.Footprint {
	if f := j.planner.Footprint(c); len(f.Probes) > 0 {
		return f
	}
	return j.footprintBefore()
}

// probesBehind returns the checks that may have raised a unique or exclusion violation.
func (j *Judge) probesBehind(e *pgconn.PgError, c *replay.Command) []conflict.Access {
	cat := j.planner.Peek()
	return slices.DeleteFunc(j.checkedBy(c).Probes, func(probe conflict.Access) bool {
		return footprint.OfDrawnKey(probe) || probe.Table != conflict.AllTables && !isNamedBy(e, cat, probe.Table)
	})
}

func tableIn(e *pgconn.PgError) string { return pgx.Identifier{e.SchemaName, e.TableName}.Sanitize() }

func isNamedBy(e *pgconn.PgError, cat *catalog.Snapshot, table conflict.TableID) bool {
	return cat == nil || slices.ContainsFunc(cat.Family(table), func(r *catalog.Relation) bool {
		return r.Name == e.TableName && r.Schema == e.SchemaName
	})
}

// await returns what look does, or the zero value if the caller gives up first.
func await[T any](j *Judge, look func() T) (answer T) {
	answers := make(chan T, 1)
	if _ = j.server.Await(func() { answers <- look() }); len(answers) > 0 {
		answer = <-answers
	}
	return answer
}

// parentOf returns the table that a violated foreign key refers to, or nil.
func (j *Judge) parentOf(e *pgconn.PgError) *catalog.Relation {
	answer := await(j, func() [][][]byte {
		rows, _ := j.witness.ask(`SELECT confrelid FROM pg_catalog.pg_constraint JOIN pg_catalog.pg_class c ON c.oid = conrelid
			JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace WHERE conname = $1 AND relname = $2 AND nspname = $3`,
			stmt.Datum{Bytes: []byte(e.ConstraintName)}, stmt.Datum{Bytes: []byte(e.TableName)}, stmt.Datum{Bytes: []byte(e.SchemaName)})
		return rows
	})
	if len(answer) == 0 {
		return nil
	}
	return j.planner.Peek().RelationByOID(uint32(numberOf(answer[0][0])))
}

// lookAt counts the rows of each access as they are now, and returns the worst that
// judge makes of those which have recent ones. The table named otherwise, if
// any, stands in for those that are not known.
func (j *Judge) lookAt(accesses []conflict.Access, otherwise string, judge func(conflict.Access, rowlock.Rows, rowCount) staleness) (how staleness) {
	cat := j.planner.Peek()
	for i, access := range accesses {
		rows, ok := rowlock.Select(cat, j.planner.Scope(), access)
		if !ok && otherwise != "" {
			rows, ok = rowlock.Rows{From: otherwise + " WHERE true"}, true
		}
		var now rowCount
		if ok = ok && i < maxLookups; ok {
			now, ok = j.countNow(rows)
		}
		if !ok {
			return max(how, j.ifAnyCommit())
		}
		if now.recent > 0 {
			how = max(how, judge(access, rows, now))
		}
	}
	return how
}

func (j *Judge) countNow(rows rowlock.Rows) (rowCount, bool) {
	since := j.snapshot
	now := await(j, func() *rowCount {
		if now, err := j.witness.count(rows, since); err == nil {
			return &now
		}
		return nil
	})
	return *cmp.Or(now, &rowCount{}), now != nil
}

func (j *Judge) ifAnyCommit() staleness {
	if since := j.snapshot; await(j, func() bool { return j.witness.anyCommit(since) }) {
		return maybeStale
	}
	return notStale
}

// clashStaleness judges a duplicate key. A blind insert would get it at any level,
// so it counts only if the run had looked for the key.
func (j *Judge) clashStaleness(e *pgconn.PgError, c *replay.Command) staleness {
	reads := j.footprintBefore().Reads
	if c.Traits.Has(stmt.Expands | stmt.UnknownEffects) {
		reads = append(reads, j.checkedBy(c).Reads...)
	}
	probes := slices.DeleteFunc(j.probesBehind(e, c), func(probe conflict.Access) bool { return !slices.ContainsFunc(reads, probe.Overlaps) })
	return j.lookAt(probes, tableIn(e), func(_ conflict.Access, rows rowlock.Rows, now rowCount) staleness {
		if rows.Keys > 0 && now.unseen > 0 && j.tx.Looped {
			return surelyStale
		}
		return maybeStale // the row may only have been updated
	})
}

// referenceStaleness judges a parent that was not found, or a child that was.
func (j *Judge) referenceStaleness(e *pgconn.PgError, c *replay.Command) staleness {
	cat, f := j.planner.Peek(), j.checkedBy(c)
	parent := j.parentOf(e)
	isParent := func(a conflict.Access) bool { return parent != nil && a.Table == parent.Table }
	removes := slices.ContainsFunc(f.Writes, isParent)
	probes := slices.DeleteFunc(f.Probes, func(probe conflict.Access) bool {
		return probe.Table != conflict.AllTables && !isParent(probe) && (!removes || !isNamedBy(e, cat, probe.Table))
	})
	return j.lookAt(probes, "", func(probe conflict.Access, rows rowlock.Rows, now rowCount) staleness {
		switch {
		case rows.Keys == 0:
		case isParent(probe) && !removes && now.rows < rows.Keys:
			return notStale // one is still missing
		case isParent(probe) && !removes:
			return surelyStale
		case now.unseen == now.rows && slices.ContainsFunc(j.footprintBefore().Reads, probe.Overlaps):
			return surelyStale // it had looked for children, and these were not there
		}
		return maybeStale
	})
}

// namesByCode has the catalogs, and their columns, that hold the name which an error says is taken.
var namesByCode = map[string][]string{
	pgerr.DuplicateTable:    {"pg_class relname"},
	pgerr.DuplicateColumn:   {"pg_attribute attname"},
	pgerr.DuplicateSchema:   {"pg_namespace nspname"},
	pgerr.DuplicateFunction: {"pg_proc proname"},
	pgerr.DuplicateObject: {
		"pg_type typname", "pg_constraint conname", "pg_trigger tgname", "pg_policy polname", "pg_enum enumlabel",
		"pg_extension extname", "pg_rewrite rulename", "pg_statistic_ext stxname", "pg_collation collname", "pg_publication pubname",
	},
}

// nameStaleness looks for a new object whose name is in the message, in whatever language.
func (j *Judge) nameStaleness(e *pgconn.PgError) (how staleness) {
	xmin, _, _ := j.snapshot.parts()
	var parts []string
	for _, place := range namesByCode[e.Code] {
		table, column, _ := strings.Cut(place, " ")
		parts = append(parts, "SELECT xmin, "+column+" FROM pg_catalog."+table)
	}
	now, ok := j.countNow(rowlock.Rows{
		From: "(" + strings.Join(parts, " UNION ALL ") + ") o(xmin, name) WHERE " + writtenSince(xmin) +
			` AND $1 ~ ('(^|\W)' || pg_catalog.regexp_replace(name, '\W', '.', 'g') || '(\W|$)')`,
		Args: []stmt.Datum{{Bytes: []byte(e.Message)}},
	})
	switch {
	case !ok:
		return j.ifAnyCommit()
	case now.unseen > 0:
		return surelyStale
	case now.recent > 0:
		return maybeStale
	}
	return notStale
}

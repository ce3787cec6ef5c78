package engine

import (
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/rowlock"
	"github.com/unskew/unskew/internal/stmt"
)

// Constraints and the system catalogs see past the snapshot, and queries do not. So
// code that is right at READ COMMITTED can get an error, or miss the row that caused
// one, only because its snapshot is old. That is a conflict.

// staleness is how sure it is that a newer snapshot would make a difference.
type staleness uint8

const (
	notStale staleness = iota
	maybeStale
	surelyStale
)

const (
	// maxGuesses bounds the runs that are spent on errors which were only maybeStale.
	maxGuesses = 3
	maxDoubts  = 64
	// maxLookups bounds the queries that one error costs.
	maxLookups = 8
)

var (
	errStaleCheck = newConflict("a concurrent change to what a failed statement checked")
	errUnseenRow  = newConflict("a concurrent insert of a key that its snapshot cannot see")
)

// doubts is the errors that a transaction has run again for. One that comes back is genuine.
type doubts struct {
	errors  []string
	guesses int
}

func identityOf(e *pgconn.PgError) string { return e.Code + e.Message + e.Detail }

func (d *doubts) settled(e *pgconn.PgError) bool {
	return len(d.errors) >= maxDoubts || slices.Contains(d.errors, identityOf(e))
}

// admit reports whether e is worth another run, and if so counts it.
func (d *doubts) admit(e *pgconn.PgError, how staleness) bool {
	if how == notStale || how == maybeStale && d.guesses >= maxGuesses {
		return false
	}
	if d.errors = append(d.errors, identityOf(e)); how == maybeStale {
		d.guesses++
	}
	return true
}

// duplicate is a unique or exclusion violation that a savepoint lets the caller outlive.
type duplicate struct {
	err    *pgconn.PgError
	probes []conflict.Access
	// repeats counts how often in a row the run has had it. checked is set once
	// the snapshot has been searched for its row.
	repeats int
	checked bool
}

// namesByCode has the catalogs, and their columns, that hold the name which an error says is taken.
var namesByCode = map[string][]string{
	codeDuplicateTable:    {"pg_class relname"},
	codeDuplicateColumn:   {"pg_attribute attname"},
	codeDuplicateSchema:   {"pg_namespace nspname"},
	codeDuplicateFunction: {"pg_proc proname"},
	codeDuplicateObject: {
		"pg_type typname", "pg_constraint conname", "pg_trigger tgname", "pg_policy polname", "pg_enum enumlabel",
		"pg_extension extname", "pg_rewrite rulename", "pg_statistic_ext stxname", "pg_collation collname", "pg_publication pubname",
	},
}

// classifyStale is classify for an error that is no conflict on its face.
func (s *Session) classifyStale(e *pgconn.PgError, c *command) (*pgconn.PgError, setback) {
	tx := s.tx
	if tx.serverSnapshot == "" || tx.term == nil || e.Routine == "exec_stmt_raise" {
		return e, final
	}
	clash := (e.Code == codeUniqueViolation || e.Code == codeExclusionViolation) && e.SchemaName != "pg_catalog"
	if clash && tx.footprint.InSavepoint() {
		if tx.duplicate == nil || identityOf(tx.duplicate.err) != identityOf(e) {
			tx.duplicate = &duplicate{err: e, probes: s.probesBehind(e, c)}
		}
		tx.duplicate.repeats++
		tx.duplicate.checked = false
	}
	// A lone plain statement has the snapshot that it would have at any level.
	lone := !tx.explicit && s.next == tx.first && !c.traits.Has(stmt.Expands|stmt.UnknownEffects|stmt.ExplicitLocks|stmt.ChangesSchema)
	if lone || s.next < s.seen || tx.lessons.doubts.settled(e) {
		return e, final
	}
	retried, replays := tx.record != nil, s.mayRerun(collision)
	how := notStale
	switch {
	case clash && (retried || replays):
		how = s.clashStaleness(e, c)
	case clash:
	case e.Code == codeForeignKeyViolation:
		how = s.referenceStaleness(e, c)
	case e.Code == codeUniqueViolation:
		how = surelyStale // only a race gets past the server's own check of a name
	case namesByCode[e.Code] != nil:
		how = s.nameStaleness(e)
	case retried && c.traits.Has(schemaChanges) && tx.traits.Has(stmt.ExplicitLocks|stmt.Unrepeatable) && isObjectError(e):
		// The holder of the lock that it waited for may have made this very change.
		how = s.ifAnyCommit()
	}
	// A guess must not cost the caller its error, or what a savepoint would have kept.
	harmless := replays && !tx.footprint.InSavepoint()
	switch {
	case how == maybeStale && !retried && !harmless, !tx.lessons.doubts.admit(e, how):
		return e, final
	case how == maybeStale && !retried:
		return e, collision // it is reported as it is, should the replay differ
	}
	return errStaleCheck, collision
}

func isObjectError(e *pgconn.PgError) bool {
	return strings.HasPrefix(e.Code, "42") && e.Code != codeSyntax && e.Code != codeNoPrivilege || e.Code == codeNoSuchSchema
}

// footprintBefore is that of the statements before the one in hand, in any mode.
func (s *Session) footprintBefore() (f conflict.Footprint) {
	for i := max(s.tx.first, s.next-maxCommandsStudied); i < s.next; i++ {
		if c := &s.work[i]; c.ran && c.plan != nil {
			s.footprintOf(&f, c, stmt.Outcome{})
		}
	}
	return f
}

// checkedBy is the footprint of c, or of all that came before if c only runs deferred checks.
func (s *Session) checkedBy(c *command) (f conflict.Footprint) {
	if c.op == opExecute && c.plan != nil {
		s.footprintOf(&f, c, stmt.Outcome{})
	}
	if len(f.Probes) == 0 {
		return s.footprintBefore()
	}
	return f
}

// probesBehind returns the checks that may have raised a unique or exclusion violation.
func (s *Session) probesBehind(e *pgconn.PgError, c *command) []conflict.Access {
	cat := s.peek()
	return slices.DeleteFunc(s.checkedBy(c).Probes, func(probe conflict.Access) bool {
		return ofDrawnKey(probe) || probe.Table != conflict.AllTables && !isNamedBy(e, cat, probe.Table)
	})
}

func tableIn(e *pgconn.PgError) string { return pgx.Identifier{e.SchemaName, e.TableName}.Sanitize() }

func isNamedBy(e *pgconn.PgError, cat *catalog.Snapshot, table conflict.TableID) bool {
	return cat == nil || slices.ContainsFunc(cat.Family(table), func(r *catalog.Relation) bool {
		return r.Name == e.TableName && r.Schema == e.SchemaName
	})
}

// parentOf returns the table that a violated foreign key refers to, or nil.
func (s *Session) parentOf(e *pgconn.PgError) *catalog.Relation {
	w, found := witness{s.db.control}, make(chan int, 1)
	args := []stmt.Datum{{Bytes: []byte(e.ConstraintName)}, {Bytes: []byte(e.TableName)}, {Bytes: []byte(e.SchemaName)}}
	_ = s.await(func() {
		answer, _ := w.ask(`SELECT confrelid FROM pg_catalog.pg_constraint JOIN pg_catalog.pg_class c ON c.oid = conrelid
			JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace WHERE conname = $1 AND relname = $2 AND nspname = $3`, args...)
		if len(answer) > 0 {
			found <- numberOf(answer[0][0])
		}
	})
	if len(found) == 0 {
		return nil
	}
	return s.peek().RelationByOID(uint32(<-found))
}

// lookAt counts the rows of each access as they are now, and returns the worst that
// judge makes of those which have recent ones. The table named otherwise, if
// any, stands in for those that are not known.
func (s *Session) lookAt(accesses []conflict.Access, otherwise string, judge func(conflict.Access, rowlock.Rows, census) staleness) (how staleness) {
	cat := s.peek()
	for i, access := range accesses {
		rows, ok := rowlock.Select(cat, s.scope, access)
		if !ok && otherwise != "" {
			rows, ok = rowlock.Rows{From: otherwise + " WHERE true"}, true
		}
		var now census
		if ok = ok && i < maxLookups; ok {
			now, ok = s.countNow(rows)
		}
		if !ok {
			return max(how, s.ifAnyCommit())
		}
		if now.recent > 0 {
			how = max(how, judge(access, rows, now))
		}
	}
	return how
}

func (s *Session) countNow(rows rowlock.Rows) (census, bool) {
	w, since, answer := witness{s.db.control}, s.tx.serverSnapshot, make(chan census, 1)
	_ = s.await(func() {
		if now, err := w.count(rows, since); err == nil {
			answer <- now
		}
	})
	if len(answer) == 0 {
		return census{}, false
	}
	return <-answer, true
}

func (s *Session) ifAnyCommit() staleness {
	w, since, some := witness{s.db.control}, s.tx.serverSnapshot, make(chan bool, 1)
	if _ = s.await(func() { some <- w.anyCommit(since) }); len(some) > 0 && <-some {
		return maybeStale
	}
	return notStale
}

// clashStaleness judges a duplicate key. A blind insert would get it at any level,
// so it counts only if the run had looked for the key.
func (s *Session) clashStaleness(e *pgconn.PgError, c *command) staleness {
	reads := s.footprintBefore().Reads
	if c.traits.Has(stmt.Expands | stmt.UnknownEffects) {
		reads = append(reads, s.checkedBy(c).Reads...)
	}
	probes := slices.DeleteFunc(s.probesBehind(e, c), func(probe conflict.Access) bool { return !slices.ContainsFunc(reads, probe.Overlaps) })
	return s.lookAt(probes, tableIn(e), func(_ conflict.Access, rows rowlock.Rows, now census) staleness {
		if rows.Keys > 0 && now.unseen > 0 && s.tx.record != nil {
			return surelyStale
		}
		return maybeStale // the row may only have been updated
	})
}

// referenceStaleness judges a parent that was not found, or a child that was.
func (s *Session) referenceStaleness(e *pgconn.PgError, c *command) staleness {
	cat, f := s.peek(), s.checkedBy(c)
	parent := s.parentOf(e)
	isParent := func(a conflict.Access) bool { return parent != nil && a.Table == parent.Table }
	removes := slices.ContainsFunc(f.Writes, isParent)
	probes := slices.DeleteFunc(f.Probes, func(probe conflict.Access) bool {
		return probe.Table != conflict.AllTables && !isParent(probe) && (!removes || !isNamedBy(e, cat, probe.Table))
	})
	return s.lookAt(probes, "", func(probe conflict.Access, rows rowlock.Rows, now census) staleness {
		switch {
		case rows.Keys == 0:
		case isParent(probe) && !removes && now.rows < rows.Keys:
			return notStale // one is still missing
		case isParent(probe) && !removes:
			return surelyStale
		case now.unseen == now.rows && slices.ContainsFunc(s.footprintBefore().Reads, probe.Overlaps):
			return surelyStale // it had looked for children, and these were not there
		}
		return maybeStale
	})
}

// nameStaleness looks for a new object whose name is in the message, in whatever language.
func (s *Session) nameStaleness(e *pgconn.PgError) (how staleness) {
	xmin, _, _ := s.tx.serverSnapshot.parts()
	var parts []string
	for _, place := range namesByCode[e.Code] {
		table, column, _ := strings.Cut(place, " ")
		parts = append(parts, "SELECT xmin, "+column+" FROM pg_catalog."+table)
	}
	now, ok := s.countNow(rowlock.Rows{
		From: "(" + strings.Join(parts, " UNION ALL ") + ") o(xmin, name) WHERE " + writtenSince(xmin) +
			` AND $1 ~ ('(^|\W)' || pg_catalog.regexp_replace(name, '\W', '.', 'g') || '(\W|$)')`,
		Args: []stmt.Datum{{Bytes: []byte(e.Message)}},
	})
	switch {
	case !ok:
		return s.ifAnyCommit()
	case now.unseen > 0:
		return surelyStale
	case now.recent > 0:
		return maybeStale
	}
	return notStale
}

// countInSnapshot counts rows of the table that e names, if the session may read it.
func (s *Session) countInSnapshot(rows rowlock.Rows, e *pgconn.PgError) (n int, counted bool, err error) {
	if !rows.Readable {
		row, err := s.ask(`SELECT CASE WHEN pg_catalog.has_schema_privilege($1::pg_catalog.text, 'USAGE')
			THEN pg_catalog.has_table_privilege($2::pg_catalog.text, 'SELECT') AND NOT pg_catalog.row_security_active($2::pg_catalog.text) END`,
			stmt.Datum{Bytes: []byte(e.SchemaName)}, stmt.Datum{Bytes: []byte(tableIn(e))})
		if err != nil || string(row[0]) != "t" || !strings.HasPrefix(rows.From, tableIn(e)) {
			return 0, false, err
		}
	}
	row, err := s.ask("SELECT pg_catalog.count(*) FROM "+rows.From, rows.Args...)
	if err != nil {
		return 0, false, err
	}
	return numberOf(row[0]), true, nil
}

// checkDuplicate stops c from looking for the row behind a duplicate key in a
// snapshot that lacks it. A caller that never looks is left alone.
func (s *Session) checkDuplicate(c *command) error {
	tx := s.tx
	d := tx.duplicate
	if d == nil || d.checked || tx.failed || c.plan == nil || s.next < s.seen {
		return nil
	}
	var own conflict.Footprint
	s.footprintOf(&own, c, stmt.Outcome{})
	if !slices.ContainsFunc(own.Reads, func(read conflict.Access) bool { return slices.ContainsFunc(d.probes, read.Overlaps) }) {
		return nil
	}
	d.checked = true
	var failure error
	how := s.lookAt(d.probes, tableIn(d.err), func(_ conflict.Access, rows rowlock.Rows, now census) staleness {
		var seen int
		counted := false
		if failure == nil {
			seen, counted, failure = s.countInSnapshot(rows, d.err)
		}
		switch exact := rows.Keys > 0; {
		case counted && exact && seen >= now.rows:
			return notStale
		case counted && exact:
			return surelyStale
		case now.unseen > 0 && (d.repeats > 1 || seen < now.rows && !tx.lessons.doubts.settled(d.err)):
			return surelyStale // and not just updated
		}
		return maybeStale
	})
	if failure != nil {
		return failure
	}
	// To meet one duplicate again and again, and look for it each time, is to wait for its row.
	const loopingAt = 8
	guess := how == maybeStale && tx.record != nil && !tx.lessons.doubts.settled(d.err)
	if (how == surelyStale || guess) && tx.lessons.doubts.admit(d.err, how) || how == maybeStale && d.repeats >= loopingAt {
		return errUnseenRow
	}
	return nil
}

package planner

import (
	"slices"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// At READ COMMITTED the server picks rows on the statement's snapshot, locks each, and
// goes on with its latest version if that still passes. This file works out which columns
// a scan therefore reads only under a lock. It does so for a table that is named directly:
//
//   - The columns that neither pick nor sort rows.
//   - All, if it found a row for every unique key that it asked for.
//   - All, under SKIP LOCKED, which vouches only for the rows that it returns.
//   - Existence too, if it picks by unique key the rows that SKIP LOCKED has returned.
//   - All, for the row that ON CONFLICT DO UPDATE meets.
//
// A column that a subquery uses never counts, as a recheck may keep that subquery's old rows.
// Nothing does if an expression with effects may run on the older version too.
//
// The second and third need a recheck that can be trusted. One is not if it has an
// outer join or NOT EXISTS, as the server takes a row that had no match to have none still,
// or a lateral item, whose old row the server uses again.

// picking is the state of the walk before the clauses that pick a query's rows.
type picking struct{ effects, staleJoins int }

func (p *planner) startPicking() picking { return picking{p.effects, p.staleJoins} }

// lockTarget follows the FROM and WHERE of an UPDATE or a DELETE.
func (p *planner) lockTarget(t *target, before picking, facts *fact) {
	p.result.Traits |= stmt.Rechecks
	if p.repeatsEffects = p.repeatsEffects || p.effects != before.effects; !t.isDirect() || t.base.whole {
		p.opaqueRecheck = true
		return
	}
	s := t.base
	s.locked = ^(s.columns | conflict.Existence)
	if p.staleJoins != before.staleJoins {
		return
	}
	if key := p.keyOfScan(s); key != nil && t.counted {
		s.seal = &template.Seal{Key: key}
	}
	if facts == nil {
		return
	}
	for _, f := range (projection{planner: p}).conjuncts(nil, facts, map[*fact]bool{}) {
		if f.kind == claim && f.v.scan == s && f.scan.relation == s.relation &&
			slices.ContainsFunc(uniqueKeys(s.relation), func(key []conflict.Column) bool { return slices.Equal(key, []conflict.Column{f.v.column}) }) {
			s.locked |= conflict.Existence
		}
	}
}

// isDirect reports whether the statement names the table, and no rule takes part.
func (t *target) isDirect() bool {
	return t.table != nil && t.through[0] == t.table && len(t.table.Rules) == 0 && keepsLocks(t.table)
}

func keepsLocks(r *catalog.Relation) bool {
	isForeign := func(member *catalog.Relation) bool { return member.Kind == catalog.ForeignTable }
	return !r.System && (r.Kind == catalog.Table || r.Kind == catalog.PartitionedTable) && !slices.ContainsFunc(r.Descendants(), isForeign)
}

// lockedScans returns the tables that a SELECT locks against every update, each with
// whether it skips rows.
func lockedScans(l *level, clauses []*node) map[*scan]bool {
	scans := map[*scan]bool{}
	for _, it := range l.tables {
		if len(it.scans) != 1 || !keepsLocks(it.scans[0].relation) {
			continue
		}
		locks, skips := false, true
		for _, n := range clauses {
			clause := n.GetLockingClause()
			named := func(of *node) bool { return of.GetRangeVar().GetRelname() == it.name }
			if len(clause.GetLockedRels()) == 0 || slices.ContainsFunc(clause.GetLockedRels(), named) {
				locks = locks || clause.GetStrength() != pg_query.LockClauseStrength_LCS_FORKEYSHARE
				skips = skips && clause.GetWaitPolicy() == pg_query.LockWaitPolicy_LockWaitSkip
			}
		}
		if locks {
			scans[it.scans[0]] = skips
		}
	}
	return scans
}

// lockRows follows the FROM and WHERE of a SELECT, and returns what follows the rest of it.
func (p *planner) lockRows(l *level, q *pg_query.SelectStmt, before picking) func(out *item) {
	if len(q.GetLockingClause()) == 0 {
		return func(*item) {}
	}
	scans, trusted := lockedScans(l, q.GetLockingClause()), p.staleJoins == before.staleJoins
	picked := map[*scan]conflict.Columns{}
	for s := range scans {
		picked[s] = s.columns | conflict.Existence
	}
	// What a query above does with the columns may be pushed down to pick rows.
	outermost, counted := q == p.outermost.query, p.outermost.counted
	return func(out *item) {
		p.repeatsEffects = p.repeatsEffects || p.effects != before.effects
		for s, skips := range scans {
			var sorted conflict.Columns
			if len(q.GetSortClause()) > 0 {
				sorted = p.sortedBy(l, q, out, s)
			}
			switch {
			case skips && trusted:
				s.locked = conflict.AllColumns
				claimColumns(out, s)
			case outermost:
				s.locked = ^(picked[s] | sorted)
				if key := p.keyOfScan(s); key != nil && counted && trusted && len(l.tables) == 1 {
					computes := func(n *node) bool { return n.GetResTarget().GetVal().GetColumnRef() == nil }
					s.seal = &template.Seal{Key: key, Sorted: sorted, Single: sorted&conflict.Existence != 0 ||
						slices.ContainsFunc(q.GetTargetList(), computes)}
				}
			}
		}
	}
}

// sortedBy returns the columns of s that may decide the order. Existence is among
// them if the sort keys are not plain columns, so that they are not known.
func (p *planner) sortedBy(l *level, q *pg_query.SelectStmt, out *item, s *scan) (columns conflict.Columns) {
	for _, n := range q.GetSortClause() {
		ref := n.GetSortBy().GetNode().GetColumnRef()
		if ref == nil {
			return s.columns | conflict.Existence
		}
		var c *column
		if parts := names(ref.GetFields()); len(parts) == 1 {
			c = out.find(parts[0])
		}
		if c == nil {
			found := p.reference(l, ref)
			c = &found
		}
		if len(c.origins) != 1 || out.uncertain() {
			return s.columns | conflict.Existence
		}
		if c.origins[0].scan == s {
			columns |= c.origins[0].column.Number.Set()
		}
	}
	return columns
}

// claimColumns marks the results that are columns of rows which s has locked.
func claimColumns(out *item, s *scan) {
	for i := range out.columns {
		if c := &out.columns[i]; len(c.origins) == 1 && c.origins[0].scan == s && c.term.variable != nil {
			c.term.claimed = &c.origins[0]
		}
	}
}

// claims returns the fact that a column equals the same column of a row that SKIP LOCKED has returned.
func claims(column, value term) *fact {
	if v := column.variable; v != nil && v.scan != nil && value.claimed != nil && value.claimed.column.Number == v.column {
		return &fact{kind: claim, v: v, scan: value.claimed.scan}
	}
	return nil
}

// keyOfScan returns a unique key whose values the scan lists, or nil.
func (p *planner) keyOfScan(s *scan) []conflict.Column {
	rows := p.rowsOf(s)
	for _, key := range uniqueKeys(s.relation) {
		if !slices.ContainsFunc(key, func(c conflict.Column) bool { return !rows.Pins(c) }) {
			return key
		}
	}
	return nil
}

// uniqueKeys lists the columns in which no two rows of the table's family are ever equal.
func uniqueKeys(r *catalog.Relation) (keys [][]conflict.Column) {
	if len(r.Parents) > 0 || len(r.Children) > 0 && r.Kind != catalog.PartitionedTable {
		return nil
	}
	for _, index := range r.Indexes {
		var key []conflict.Column
		for _, part := range index.Keys {
			if c := r.Column(part.Column); c != nil && comparesPlainly(part) && !slices.Contains(key, c.Number) {
				key = append(key, c.Number)
			}
		}
		if index.Unique && index.Valid && !index.Deferrable && index.Predicate == "" && len(key) == len(index.Keys) {
			keys = append(keys, key)
		}
	}
	return keys
}

// check records a constraint's probe. One that has passed keeps a lock, or the row that
// it made, unless the row in its way was only stepped round.
func (p *planner) check(r *catalog.Relation, columns conflict.Columns, rows *template.Cond, keeps bool) {
	if a := p.access(template.Probe, r, columns, rows); keeps {
		a.Locked = conflict.AllColumns
	}
}

// rechecking walks what may run on a row's older version, and then again on its latest.
func (p *planner) rechecking(walk func()) {
	effects := p.effects
	walk()
	p.repeatsEffects = p.repeatsEffects || p.effects != effects
}

// settleLocks drops what was said of locks that may go before the transaction ends, or be
// taken long after the statement. If a recheck could repeat an effect, any change to a row counts.
func (p *planner) settleLocks() {
	repeats := p.repeatsEffects || p.opaqueRecheck && p.result.Traits.Has(stmt.RunsRoutine)
	if !repeats && !p.result.Traits.Has(stmt.CatchesErrors|stmt.OpensCursor) {
		return
	}
	for i := range p.result.Accesses {
		a := &p.result.Accesses[i]
		a.Locked, a.Seal, a.WholeRows = 0, nil, repeats && a.Mode == template.Read
	}
}

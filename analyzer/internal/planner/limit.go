package planner

import (
	"slices"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/syntax"
	"github.com/unskew/unskew/analyzer/internal/template"
)

// endAtLastRow bounds the read of ORDER BY ... LIMIT by the last row's first sort key, which
// a hidden column gives. The query must be the statement itself, and must not group, lock,
// have effects or a window. The key must be a table's column, whose encoding keeps its order.
func (p *planner) endAtLastRow(l *level, q *pg_query.SelectStmt, out *item, limit term) {
	if q != p.outermost.query || !p.outermost.counted || !p.frame.own || limit.value == nil || len(q.GetSortClause()) == 0 ||
		len(q.GetGroupClause())+len(q.GetDistinctClause())+len(q.GetLockingClause()) > 0 || q.GetHavingClause() != nil ||
		l.aggregated || l.windowed || out.uncertain() || q.GetIntoClause() != nil || !p.listEndsAsLexed(q) {
		return
	}
	sort := q.GetSortClause()[0].GetSortBy()
	ref := sort.GetNode().GetColumnRef()
	if ref == nil || sort.GetSortbyDir() == pg_query.SortByDir_SORTBY_USING {
		return
	}
	key := p.reference(&level{outer: l, visible: []*item{out}}, ref).term.variable
	if key == nil || key.scan == nil || !key.typ.Ordered() || key.scan.whole || p.rowsOf(key.scan).Pins(key.column) ||
		p.Scope.ForeignEncoding && key.typ.IsText() {
		return
	}
	for _, it := range l.tables {
		i := slices.IndexFunc(it.columns, func(c column) bool { return c.term.variable == key })
		if i < 0 || len(it.scans) != 1 || it.scans[0] != key.scan || it.name == "" || !p.canSpell(it.name+it.columns[i].name) {
			continue
		}
		if slices.ContainsFunc(l.tables, func(other *item) bool { return other != it && other.name == it.name }) {
			return // tables of two schemas
		}
		key.scan.last = &template.Cond{Op: template.UpToLast, Column: key.column, Type: key.typ, Values: []*template.Value{limit.value}}
		if sort.GetSortbyDir() == pg_query.SortByDir_SORTBY_DESC {
			key.scan.last.Op = template.DownToLast
		}
		limit.infer(template.Counts, false)
		r := &p.result
		r.Returning, r.ReturningTypes = ", "+quote(it.name)+"."+quote(it.columns[i].name)+" AS unskew_last", []uint32{key.typ.OID}
		r.Width, r.InList = 1, true
		return
	}
}

// listEndsAsLexed reports whether the lexer has found the end of the select list.
func (p *planner) listEndsAsLexed(q *pg_query.SelectStmt) bool {
	targets, end := q.GetTargetList(), p.Statement.ListEnd
	if len(targets) == 0 || len(q.GetFromClause()) == 0 || end <= int(targets[len(targets)-1].GetResTarget().GetLocation()) {
		return false
	}
	first := q.GetFromClause()[0]
	for first.GetJoinExpr() != nil {
		first = first.GetJoinExpr().GetLarg()
	}
	at := int(first.GetRangeVar().GetLocation())
	if at <= end {
		return false
	}
	between, err := syntax.Tokens(p.Statement.Text[end:at], false)
	return err == nil && !slices.ContainsFunc(between[1:], func(t syntax.Token) bool { return !t.IsAny("only", "(") })
}

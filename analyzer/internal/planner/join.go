package planner

import (
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// A table that is reached through a join has no bound of its own. The server can be asked
// for the join's keys just before the statement, and they bound it, provided that:
//
//   - Each of its rows that matters equals, in an integer, uuid or text, a row of the source.
//     Text is compared directly, so that the collations agree, and the client can be sent any.
//   - Both are read on the statement's snapshot: not by a routine or a cursor, nor in a
//     statement that a rule makes into several.
//   - The role may read the whole source, which an index leads to by constants or by
//     the keys of another join. So asking can neither fail nor take long.
//
// What is asked is a read too, and never under a lock. So a source under SKIP LOCKED,
// which has read only the rows that it took, is not asked.

// maxJoins bounds the questions that one statement costs.
const maxJoins = 6

// askForJoins bounds the scans that it can by the keys of their joins.
func (p *planner) askForJoins() {
	if p.result.Traits.Has(stmt.OpensCursor) || p.Catalog.Role != p.Scope.Role || p.metRule() {
		return
	}
	for grew := true; grew; {
		grew = false
		for _, s := range p.scans {
			if s.onSnapshot && !s.whole && s.joined == nil && !s.isSource && p.keyOfScan(s) == nil && len(p.result.Joins) < maxJoins {
				grew = p.askForJoin(s) || grew
			}
		}
	}
}

// metRule reports whether a rule takes part, whose actions may change a source after it was asked.
func (p *planner) metRule() bool {
	for t := range p.done {
		if t.kind == "rule" {
			return true
		}
	}
	return false
}

// isKeyType tells the types whose values the server may be asked for.
func isKeyType(oid uint32) bool { return integerWidth(oid) > 0 || isText(oid) || oid == pgtype.UUIDOID }

func (p *planner) askForJoin(s *scan) bool {
	all := allOf(s.facts...)
	if all == nil {
		return false
	}
	j := projection{planner: p, onto: s}
	facts := j.conjuncts(nil, all, map[*fact]bool{})
	j = j.knowing(facts)
	for _, f := range facts {
		if f.kind != sameness {
			continue
		}
		for _, v := range [...]*variable{f.v, f.w} {
			columns, source := j.columns(v), v
			for source.from != nil {
				source = source.from
			}
			if isText(source.typ.OID) {
				// Only the other side of this comparison will do.
				columns = slices.DeleteFunc([]*variable{f.v, f.w}, func(c *variable) bool { return c.scan != s || p.Scope.ForeignEncoding })
			}
			if len(columns) > 0 && source.scan != s && !p.rowsOf(s).Pins(columns[0].column) && p.canAsk(source) {
				p.ask(s, columns[0], source)
				return true
			}
		}
	}
	return false
}

func (p *planner) canAsk(v *variable) bool {
	s := v.scan
	if s == nil || !s.onSnapshot || s.whole || s.locked == conflict.AllColumns || !slices.Contains(p.scans, s) ||
		!keepsLocks(s.relation) || len(s.relation.Parents) > 0 || !isKeyType(v.typ.OID) {
		return false
	}
	may := p.Catalog.Privileges(s.relation)
	return may.Usage && may.Select && !may.RowSecurity && !s.relation.ColumnByNumber(v.column).Virtual &&
		slices.ContainsFunc(s.relation.Indexes, func(index *catalog.Index) bool {
			first := s.relation.Column(index.Keys[0].Column)
			return first != nil && index.Valid && index.Predicate == "" && (p.rowsOf(s).Pins(first.Number) || s.joined != nil && s.joined.Column == first.Number)
		})
}

func (p *planner) ask(s *scan, column, source *variable) {
	from := source.scan
	from.isSource = true
	join := template.Join{Table: from.relation, Column: from.relation.ColumnByNumber(source.column), Rows: p.rowsOf(from)}
	if from.joined != nil {
		join.Through, join.Earlier = from.relation.ColumnByNumber(from.joined.Column), int(from.joined.Index)
	}
	s.joined = &template.Cond{Op: template.Joined, Column: column.column, Type: source.typ, Index: int32(len(p.result.Joins))}
	p.result.Joins = append(p.result.Joins, join)
	rows := both(join.Rows, from.joined)
	p.needsRows = false
	p.access(template.Read, from.relation, rows.Filtered()|source.column.Set()|conflict.Existence, rows).IfAsked = true
}

// derived returns it with new variables, whose values are some of the old ones' or NULL.
func (it *item) derived(renamed map[*variable]*variable) *item {
	out := it.renewed(renamed)
	for old, v := range renamed {
		v.from = old
	}
	return out
}

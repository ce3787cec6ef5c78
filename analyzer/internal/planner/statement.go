package planner

import (
	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/ddl"
	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

type rangeVar = pg_query.RangeVar

// statement walks any statement. counted says that the server reports its row count.
func (p *planner) statement(n *node, counted bool) {
	switch s := n.GetNode().(type) {
	case *pg_query.Node_SelectStmt, *pg_query.Node_InsertStmt, *pg_query.Node_UpdateStmt,
		*pg_query.Node_DeleteStmt, *pg_query.Node_MergeStmt:
		outer := p.outermost
		if p.outermost.query, p.outermost.counted = n.GetSelectStmt(), counted; p.caller.inlines {
			p.outermost.query = nil
		}
		p.useAll(p.rows(nil, n, counted))
		p.outermost = outer
		if into := intoClause(n.GetSelectStmt()); into != nil {
			p.utility(ddl.SelectInto(into))
		}
	case *pg_query.Node_ExplainStmt:
		// Even without ANALYZE, the server calls functions as it plans.
		p.statement(s.ExplainStmt.GetQuery(), false)
	case *pg_query.Node_DeclareCursorStmt:
		const withHold = 0x20
		p.result.Traits |= stmt.OpensCursor
		if s.DeclareCursorStmt.GetOptions()&withHold != 0 {
			p.result.Traits |= stmt.LocalEffects
		}
		p.underAnyPath(func() { p.statement(s.DeclareCursorStmt.GetQuery(), false) })
		if p.followsPath {
			p.result.Traits |= stmt.Defers
		}
	case *pg_query.Node_FetchStmt, *pg_query.Node_ClosePortalStmt:
		// The reads counted when the cursor was opened. A held one keeps its place.
		p.result.Traits |= stmt.Unrepeatable | stmt.Resumes
	case *pg_query.Node_ConstraintsSetStmt:
		// A new transaction on the server would not have the setting.
		p.result.Traits |= stmt.Resumes | stmt.Anchored
		p.utility(ddl.Classify(n))
	case *pg_query.Node_CopyStmt:
		p.copy(s.CopyStmt)
	case *pg_query.Node_CallStmt:
		p.call(new(level), s.CallStmt.GetFunccall())
	case *pg_query.Node_DoStmt:
		p.anonymousBlock(s.DoStmt)
	case *pg_query.Node_ExecuteStmt:
		p.execute(s.ExecuteStmt, n == p.Tree)
	case *pg_query.Node_NotifyStmt, *pg_query.Node_ListenStmt, *pg_query.Node_UnlistenStmt, *pg_query.Node_VariableSetStmt:
		p.result.Traits |= stmt.LocalEffects
		p.changesSettings = p.changesSettings || n.GetVariableSetStmt() != nil
		p.effects++
		p.utility(ddl.Classify(n))
	default:
		p.utility(ddl.Classify(n))
	}
}

func intoClause(q *pg_query.SelectStmt) *pg_query.IntoClause {
	for q.GetLarg() != nil {
		q = q.GetLarg()
	}
	return q.GetIntoClause()
}

// rows walks a statement that may give rows, and returns their columns.
func (p *planner) rows(outer *level, n *node, counted bool) *item {
	switch s := n.GetNode().(type) {
	case *pg_query.Node_SelectStmt:
		return p.query(outer, s.SelectStmt).item
	case *pg_query.Node_InsertStmt:
		return p.insert(outer, s.InsertStmt, counted)
	case *pg_query.Node_UpdateStmt:
		return p.update(outer, s.UpdateStmt, counted)
	case *pg_query.Node_DeleteStmt:
		return p.delete(outer, s.DeleteStmt, counted)
	case *pg_query.Node_MergeStmt:
		p.merge(outer, s.MergeStmt, counted)
	default:
		p.widen(unknownSyntax)
	}
	return &item{ragged: true}
}

func (p *planner) execute(execute *pg_query.ExecuteStmt, topLevel bool) {
	if !topLevel || p.Prepared == "" {
		p.widen(unknownPrepared)
		return
	}
	tree := p.parse(p.Prepared)
	if tree == nil {
		return
	}
	arguments := p.expressions(new(level), execute.GetParams())
	inner := &frame{scope: p.Scope}
	// A statement from a Parse message has types that its text does not show.
	if prepare := tree.GetPrepareStmt(); prepare != nil {
		tree = prepare.GetQuery()
		declared := prepare.GetArgtypes()
		for i := range min(len(declared), len(arguments)) {
			arguments[i] = p.castWith(arguments[i], declared[i].GetTypeName(), nil) // modifiers are ignored
		}
		inner.parameter = func(n int32) term {
			switch i := int(n) - 1; {
			case i < 0 || i >= len(arguments) || arguments[i].value == nil:
				return term{}
			case i < len(declared):
				return term{value: arguments[i].value}
			default:
				return p.parameter(-n, &parameterUse{value: new(template.Value), supplied: arguments[i].value})
			}
		}
	}
	p.within(inner, func() { p.statement(tree, true) })
}

func (p *planner) copy(c *pg_query.CopyStmt) {
	p.result.Traits |= stmt.Unrepeatable
	listed := names(c.GetAttlist())
	switch {
	case c.GetQuery() != nil:
		p.statement(c.GetQuery(), false)
	case c.GetIsFrom():
		t := p.target(c.GetRelation(), catalog.OnInsert, false)
		p.expression(levelOf(nil, t.item), c.GetWhereClause())
		p.allDefaults(t) // the DEFAULT option may ask for any of them
		if len(listed) == 0 {
			listed = t.columnNames()
		}
		p.write(t, p.insertion(t, wholeColumns(listed), [][]term{make([]term, len(listed))}, nil, false))
		p.unread(t)
	default:
		s := p.rangeVar(nil, c.GetRelation())
		if len(listed) == 0 {
			p.useAll(s.item)
		}
		for _, name := range listed {
			column := p.field(nil, s.item, name)
			p.use(&column)
		}
	}
}

package planner

import (
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5/pgtype"
	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

// term is what is known of an expression's value. The zero term knows nothing.
type term struct {
	// variable has the same encoded value. typ is the expression's own type.
	variable *variable
	typ      pgvalue.Type
	// value is set for a constant.
	value *template.Value
	// untyped is set for a parameter that takes its type from where it is used.
	untyped *parameterUse
	// random marks a UUID that has just been made.
	random bool
	// sequence, if not 0, has just given the value. If it cycles, it may have before.
	sequence uint32
	cycles   bool
	// claimed is set for a column of a row that SKIP LOCKED has returned, or an array of those.
	claimed *origin
	tokens  *tokened
	spelt   spelt
}

func (t term) sameType(u term) bool { return t.variable != nil && u.variable != nil && t.typ == u.typ }

// commonWith returns t as the type that it shares with u, if both are integers.
func (t term) commonWith(u term) term {
	if t.variable == nil || u.variable == nil || integerWidth(t.typ.OID) == 0 || integerWidth(u.typ.OID) == 0 {
		return term{}
	}
	if integerWidth(u.typ.OID) > integerWidth(t.typ.OID) {
		t.typ = u.typ
	}
	return t
}

func integerWidth(oid uint32) int {
	return slices.Index([]uint32{pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID}, oid) + 1
}

func (p *planner) expressions(l *level, list []*node) []term {
	terms := make([]term, len(list))
	for i, n := range list {
		terms[i] = p.expression(l, n)
	}
	return terms
}

// expression records all that evaluating n may touch. n may be nil.
func (p *planner) expression(l *level, n *node) term {
	switch e := n.GetNode().(type) {
	case nil:
	case *pg_query.Node_ColumnRef:
		c := p.reference(l, e.ColumnRef)
		p.use(&c)
		return c.term
	case *pg_query.Node_AConst:
		return term{value: p.constant(e.AConst)}
	case *pg_query.Node_ParamRef:
		if p.frame.parameter != nil {
			p.walkedParameters[int(e.ParamRef.GetLocation())] = true
			return p.frame.parameter(e.ParamRef.GetNumber())
		}
		return p.frame.arguments["$"+strconv.Itoa(int(e.ParamRef.GetNumber()))]
	case *pg_query.Node_TypeCast:
		return p.cast(p.expression(l, e.TypeCast.GetArg()), e.TypeCast.GetTypeName())
	case *pg_query.Node_AArrayExpr:
		if elements, ok := constants(p.expressions(l, e.AArrayExpr.GetElements())); ok {
			return term{value: &template.Value{Source: template.Array, Operands: elements}}
		}
	case *pg_query.Node_FuncCall:
		return p.call(l, e.FuncCall)
	case *pg_query.Node_AExpr:
		if x := e.AExpr; x.GetKind() == pg_query.A_Expr_Kind_AEXPR_OP && x.GetLexpr() == nil {
			return p.prefix(names(x.GetName()), p.expression(l, x.GetRexpr()))
		}
		_, value := p.operation(l, e.AExpr, true)
		return value
	case *pg_query.Node_SubLink:
		_, value := p.sublink(l, e.SubLink)
		return value
	case *pg_query.Node_SqlvalueFunction:
		if e.SqlvalueFunction.GetOp() < pg_query.SQLValueFunctionOp_SVFOP_CURRENT_ROLE {
			p.result.Traits |= stmt.Anchored
		} else if isCurrentUser(e.SqlvalueFunction) {
			return p.setting("")
		}
	case *pg_query.Node_CaseExpr:
		if e.CaseExpr.GetArg() != nil {
			p.operator([]string{"="}, p.expression(l, e.CaseExpr.GetArg()), term{})
		}
		p.expressions(l, e.CaseExpr.GetArgs())
		p.expression(l, e.CaseExpr.GetDefresult())
	case *pg_query.Node_AIndirection:
		p.expression(l, e.AIndirection.GetArg())
		p.indirection(l, e.AIndirection.GetIndirection())
	case *pg_query.Node_SortBy:
		p.sortOperator(e.SortBy)
		p.expression(l, e.SortBy.GetNode())
	case *pg_query.Node_WindowDef:
		p.window(l, e.WindowDef)
	default:
		operands, typeName, ok := plainOperands(n)
		if !ok || p.predatesJSONSyntax() && (n.GetJsonArrayConstructor() != nil || n.GetJsonObjectConstructor() != nil) {
			p.widen(unknownSyntax)
		}
		p.expressions(l, operands)
		if typeName != nil {
			p.cast(term{}, typeName)
		}
	}
	return term{}
}

// predatesJSONSyntax reports whether the server takes for calls of functions, which
// may be a user's, what the parser takes for json_array and json_object.
func (p *planner) predatesJSONSyntax() bool { return p.Catalog.ServerVersion() < 160000 }

// plainOperands lists the nodes that do nothing but evaluate their operands, and
// perhaps convert the result.
func plainOperands(n *node) (operands []*node, to *pg_query.TypeName, ok bool) {
	switch e := n.GetNode().(type) {
	case *pg_query.Node_SetToDefault, *pg_query.Node_CurrentOfExpr:
	case *pg_query.Node_List:
		operands = e.List.GetItems()
	case *pg_query.Node_BoolExpr:
		operands = e.BoolExpr.GetArgs()
	case *pg_query.Node_NullTest:
		operands = []*node{e.NullTest.GetArg()}
	case *pg_query.Node_BooleanTest:
		operands = []*node{e.BooleanTest.GetArg()}
	case *pg_query.Node_CaseWhen:
		operands = []*node{e.CaseWhen.GetExpr(), e.CaseWhen.GetResult()}
	case *pg_query.Node_CoalesceExpr:
		operands = e.CoalesceExpr.GetArgs()
	case *pg_query.Node_MinMaxExpr:
		operands = e.MinMaxExpr.GetArgs()
	case *pg_query.Node_RowExpr:
		operands = e.RowExpr.GetArgs()
	case *pg_query.Node_CollateClause:
		operands = []*node{e.CollateClause.GetArg()}
	case *pg_query.Node_NamedArgExpr:
		operands = []*node{e.NamedArgExpr.GetArg()}
	case *pg_query.Node_GroupingFunc:
		operands = e.GroupingFunc.GetArgs()
	case *pg_query.Node_ResTarget:
		operands = []*node{e.ResTarget.GetVal()}
	case *pg_query.Node_ColumnDef:
		to = e.ColumnDef.GetTypeName()
	case *pg_query.Node_XmlExpr:
		operands = slices.Concat(e.XmlExpr.GetNamedArgs(), e.XmlExpr.GetArgs())
	case *pg_query.Node_XmlSerialize:
		operands, to = []*node{e.XmlSerialize.GetExpr()}, e.XmlSerialize.GetTypeName()
	case *pg_query.Node_RangeTableFuncCol:
		c := e.RangeTableFuncCol
		operands, to = []*node{c.GetColexpr(), c.GetColdefexpr()}, c.GetTypeName()
	case *pg_query.Node_JsonIsPredicate:
		operands = []*node{e.JsonIsPredicate.GetExpr()}
	case *pg_query.Node_JsonValueExpr:
		operands = []*node{e.JsonValueExpr.GetRawExpr()}
	case *pg_query.Node_JsonKeyValue:
		operands = []*node{e.JsonKeyValue.GetKey(), e.JsonKeyValue.GetValue().GetRawExpr()}
	case *pg_query.Node_JsonObjectConstructor:
		operands, to = e.JsonObjectConstructor.GetExprs(), e.JsonObjectConstructor.GetOutput().GetTypeName()
	case *pg_query.Node_JsonArrayConstructor:
		operands, to = e.JsonArrayConstructor.GetExprs(), e.JsonArrayConstructor.GetOutput().GetTypeName()
	default:
		return nil, nil, false
	}
	return operands, to, true
}

func (p *planner) indirection(l *level, steps []*node) {
	for _, step := range steps {
		if field := step.GetString_(); field != nil {
			p.fieldCall(l, field.GetSval())
		}
		p.expression(l, step.GetAIndices().GetLidx())
		p.expression(l, step.GetAIndices().GetUidx())
	}
}

func (p *planner) window(l *level, w *pg_query.WindowDef) {
	p.expressions(l, slices.Concat(w.GetPartitionClause(), w.GetOrderClause(), []*node{w.GetStartOffset(), w.GetEndOffset()}))
}

func (p *planner) sortOperator(s *pg_query.SortBy) {
	if len(s.GetUseOp()) > 0 {
		p.operator(names(s.GetUseOp()), term{}, term{})
	}
}

func (p *planner) prefix(name []string, operand term) term {
	if p.operator(name, term{}, operand) == "-" && operand.value != nil && operand.untyped == nil {
		return term{value: negated(operand.value)}
	}
	return term{}
}

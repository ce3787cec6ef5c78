package planner

import (
	"slices"

	"github.com/jackc/pgx/v5/pgtype"
	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/template"
)

// predicate walks n and returns what holds when it is want, rather than the
// opposite or NULL.
func (p *planner) predicate(l *level, n *node, want bool) *fact {
	switch e := n.GetNode().(type) {
	case *pg_query.Node_BoolExpr:
		op := e.BoolExpr.GetBoolop()
		parts := make([]*fact, len(e.BoolExpr.GetArgs()))
		for i, argument := range e.BoolExpr.GetArgs() {
			parts[i] = p.predicate(l, argument, want != (op == pg_query.BoolExprType_NOT_EXPR))
		}
		return combine(want == (op == pg_query.BoolExprType_AND_EXPR), parts...)
	case *pg_query.Node_AExpr:
		f, _ := p.operation(l, e.AExpr, want)
		return f
	case *pg_query.Node_NullTest:
		t := p.expression(l, e.NullTest.GetArg())
		if want == (e.NullTest.GetNulltesttype() == pg_query.NullTestType_IS_NULL) {
			return t.is(template.IsNull)
		}
		return t.is(template.NotNull)
	case *pg_query.Node_BooleanTest:
		return p.booleanTest(l, e.BooleanTest, want)
	case *pg_query.Node_SubLink:
		if f, _ := p.sublink(l, e.SubLink); want {
			return f
		}
		p.staleJoins++
		return nil
	}
	t := p.expression(l, n)
	if t.value == nullValue || t.value == boolValue(!want) {
		return impossible
	}
	return t.isBool(want)
}

func combine(all bool, parts ...*fact) *fact {
	if all {
		return allOf(parts...)
	}
	return anyOf(parts...)
}

// is confines t, if it is a variable.
func (t term) is(op template.Op, values ...*template.Value) *fact {
	if t.variable == nil || op.NeedsOrder() && !t.typ.Ordered() {
		return nil
	}
	return &fact{kind: confinement, v: t.variable, cond: &template.Cond{Op: op, Type: t.typ, Values: values}}
}

func (t term) isBool(b bool) *fact {
	if t.typ.OID != pgtype.BoolOID {
		return nil
	}
	return t.is(template.Equal, boolValue(b))
}

func (p *planner) booleanTest(l *level, test *pg_query.BooleanTest, want bool) *fact {
	var value bool
	switch test.GetBooltesttype() {
	case pg_query.BoolTestType_IS_TRUE:
		value = true
	case pg_query.BoolTestType_IS_NOT_TRUE:
		value, want = true, !want
	case pg_query.BoolTestType_IS_FALSE:
	case pg_query.BoolTestType_IS_NOT_FALSE:
		want = !want
	default:
		p.expression(l, test.GetArg())
		return nil
	}
	if want {
		return p.predicate(l, test.GetArg(), value)
	}
	t := p.expression(l, test.GetArg())
	return anyOf(t.isBool(!value), t.is(template.IsNull))
}

// operands walks one side of a comparison, which may be a row.
func (p *planner) operands(l *level, n *node) []term {
	if row := n.GetRowExpr(); row != nil && len(row.GetArgs()) > 1 && !slices.ContainsFunc(row.GetArgs(), isStar) {
		return p.expressions(l, row.GetArgs())
	}
	return []term{p.expression(l, n)}
}

// operation returns what holds when an operator's result is want, and what is known of that result.
func (p *planner) operation(l *level, e *pg_query.A_Expr, want bool) (_ *fact, value term) {
	name, left := names(e.GetName()), p.operands(l, e.GetLexpr())
	switch e.GetKind() {
	case pg_query.A_Expr_Kind_AEXPR_OP:
		right := p.operands(l, e.GetRexpr())
		f := p.rowComparison(name, left, right, want)
		if e.GetLexpr().GetAConst().GetIsnull() || e.GetRexpr().GetAConst().GetIsnull() {
			return nil, value // under transform_null_equals, it means IS NULL
		}
		if a, b := single(left), single(right); a.tokens != nil || b.tokens != nil {
			op := p.operator(name, a, b)
			if value = partOf(op, a); want {
				f = allOf(f, compareTokens(op, a, b))
			}
		}
		return f, value
	case pg_query.A_Expr_Kind_AEXPR_NULLIF:
		if p.operator(name, single(left), p.expression(l, e.GetRexpr())) == "=" {
			value = p.nullIf(single(left), e.GetRexpr())
		}
		return nil, value
	}
	return p.construct(l, e, name, left, want), value
}

// construct is operation for the forms with keywords.
func (p *planner) construct(l *level, e *pg_query.A_Expr, name []string, left []term, want bool) *fact {
	switch kind := e.GetKind(); kind {
	case pg_query.A_Expr_Kind_AEXPR_IN:
		return p.in(l, name, left, e.GetRexpr().GetList().GetItems(), want)
	case pg_query.A_Expr_Kind_AEXPR_OP_ANY, pg_query.A_Expr_Kind_AEXPR_OP_ALL:
		return p.quantified(name, single(left), p.expression(l, e.GetRexpr()), kind == pg_query.A_Expr_Kind_AEXPR_OP_ANY, want)
	case pg_query.A_Expr_Kind_AEXPR_BETWEEN, pg_query.A_Expr_Kind_AEXPR_BETWEEN_SYM,
		pg_query.A_Expr_Kind_AEXPR_NOT_BETWEEN, pg_query.A_Expr_Kind_AEXPR_NOT_BETWEEN_SYM:
		return p.between(kind, single(left), p.expressions(l, e.GetRexpr().GetList().GetItems()), want)
	case pg_query.A_Expr_Kind_AEXPR_DISTINCT, pg_query.A_Expr_Kind_AEXPR_NOT_DISTINCT:
		a, b := single(left), p.expression(l, e.GetRexpr())
		if a.variable == nil {
			a, b = b, a
		}
		if p.operator(name, a, b) == "=" && p.operator(name, b, a) == "=" &&
			b.value != nil && want == (kind == pg_query.A_Expr_Kind_AEXPR_NOT_DISTINCT) {
			b.infer(a.typ, false)
			return a.is(template.NotDistinct, b.value)
		}
	case pg_query.A_Expr_Kind_AEXPR_LIKE, pg_query.A_Expr_Kind_AEXPR_ILIKE, pg_query.A_Expr_Kind_AEXPR_SIMILAR:
		p.operator(name, single(left), p.expression(l, e.GetRexpr()))
	default:
		p.widen(unknownSyntax)
	}
	return nil
}

func single(terms []term) term {
	if len(terms) != 1 {
		return term{}
	}
	return terms[0]
}

var (
	opposites = map[string]string{"=": "<>", "<>": "=", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}
	mirrors   = map[string]string{"=": "=", "<>": "<>", "<": ">", ">": "<", "<=": ">=", ">=": "<="}
	boundOps  = map[string]template.Op{
		"=": template.Equal, "<": template.Less, "<=": template.LessOrEqual,
		">": template.Greater, ">=": template.GreaterOrEqual,
	}
)

func (p *planner) comparison(name []string, a, b term, want bool) *fact {
	return p.rowComparison(name, []term{a}, []term{b}, want)
}

func (p *planner) rowComparison(name []string, left, right []term, want bool) *fact {
	if len(left) != len(right) {
		p.operator(name, term{}, term{})
		return nil
	}
	op, builtin := "", true
	for i := range left {
		op = p.operator(name, left[i], right[i])
		builtin = builtin && opposites[op] != ""
	}
	if !builtin {
		return nil
	}
	if !want {
		op = opposites[op]
	}
	if op == "=" || op == "<>" {
		parts := make([]*fact, len(left))
		for i := range left {
			parts[i] = compare(op, left[i], right[i])
		}
		return combine(op == "=", parts...)
	}
	// Rows are ordered by their first fields that differ.
	last := len(left) - 1
	f := compare(op, left[last], right[last])
	for i := last - 1; i >= 0; i-- {
		f = anyOf(compare(op[:1], left[i], right[i]), allOf(compare("=", left[i], right[i]), f))
	}
	return f
}

// compare returns what a built-in comparison tells when it is true.
func compare(op string, a, b term) *fact {
	if a.variable == nil {
		op, a, b = mirrors[op], b, a
	}
	switch {
	case a.variable == nil:
		return nil
	case b.variable != nil && op == "=" && a.typ.SharesEncoding(b.typ):
		return allOf(same(a.variable, b.variable), a.variable.listed(), b.variable.listed(), claims(a, b), claims(b, a))
	case b.value == nil && op == "=":
		return claims(a, b)
	case b.value == nil:
		return nil
	}
	b.infer(a.typ, false)
	if op == "<>" {
		return anyOf(a.is(template.Less, b.value), a.is(template.Greater, b.value))
	}
	return a.is(boundOps[op], b.value)
}

// in walks IN, whose operator is =, or NOT IN, whose operator is <>.
func (p *planner) in(l *level, name []string, left []term, list []*node, want bool) *fact {
	among := want == (name[0] == "=")
	if len(left) > 1 {
		parts := make([]*fact, len(list))
		for i, n := range list {
			parts[i] = p.rowComparison(name, left, p.operands(l, n), want)
		}
		return combine(!among, parts...)
	}
	subject, terms := left[0], p.expressions(l, list)
	if len(terms) == 1 {
		return p.comparison(name, subject, terms[0], want)
	}
	values, ok := constants(terms)
	if p.operator(name, subject, term{}) == "" || !ok {
		return nil
	}
	// Beside a constant of another type, a parameter does not get the column's.
	if !slices.ContainsFunc(terms, func(t term) bool { return t.untyped == nil }) {
		for _, t := range terms {
			t.infer(subject.typ, false)
		}
	}
	if among {
		return subject.is(template.In, values...)
	}
	return subject.is(template.NotIn, values...)
}

// quantified is subject op ANY (array), or ALL.
func (p *planner) quantified(name []string, subject, array term, isAny, want bool) *fact {
	op := p.operator(name, subject, term{})
	if !want {
		op, isAny = opposites[op], !isAny
	}
	if array.value == nil && op == "=" && isAny {
		return allOf(claims(subject, array), hasElement(array, subject))
	} else if array.value == nil {
		return nil
	}
	array.infer(subject.typ, true)
	switch {
	case op == "=" && isAny:
		return subject.is(template.InArray, array.value)
	case op == "<>" && !isAny:
		return subject.is(template.NotInArray, array.value)
	}
	return nil
}

func (p *planner) between(kind pg_query.A_Expr_Kind, subject term, ends []term, want bool) *fact {
	low, high, all := ">=", "<=", want
	negated := kind == pg_query.A_Expr_Kind_AEXPR_NOT_BETWEEN || kind == pg_query.A_Expr_Kind_AEXPR_NOT_BETWEEN_SYM
	if negated {
		low, high, all = "<", ">", !want
	}
	within := func(from, to term) *fact {
		return combine(all, p.comparison([]string{low}, subject, from, want), p.comparison([]string{high}, subject, to, want))
	}
	if kind == pg_query.A_Expr_Kind_AEXPR_BETWEEN || kind == pg_query.A_Expr_Kind_AEXPR_NOT_BETWEEN {
		return within(ends[0], ends[1])
	}
	return combine(!all, within(ends[0], ends[1]), within(ends[1], ends[0]))
}

// sublink walks a subquery in an expression, and returns what holds for the
// row that makes it true, and what is known of its value.
func (p *planner) sublink(l *level, link *pg_query.SubLink) (_ *fact, value term) {
	var tested []term
	if link.GetTestexpr() != nil {
		tested = p.operands(l, link.GetTestexpr())
	}
	p.depth++
	defer func() { p.depth-- }()
	s := p.subquery(l, link.GetSubselect())
	kind := link.GetSubLinkType()
	if kind == pg_query.SubLinkType_EXISTS_SUBLINK {
		return s.facts, value
	}
	p.useAll(s.item)
	if tested == nil {
		if len(s.columns) == 1 && !s.ragged {
			column := s.columns[0].term
			if value.claimed = column.claimed; column.variable != nil && kind == pg_query.SubLinkType_EXPR_SUBLINK {
				value.variable, value.typ = &variable{typ: column.variable.typ, from: column.variable}, column.typ
			}
		}
		return nil, value
	}
	name := names(link.GetOperName())
	if len(name) == 0 {
		name = []string{"="}
	}
	var results []term
	if !s.ragged {
		for _, c := range s.columns {
			results = append(results, c.term)
		}
	}
	if matches := p.rowComparison(name, tested, results, true); kind == pg_query.SubLinkType_ANY_SUBLINK {
		return allOf(s.facts, matches), value
	}
	return nil, value
}

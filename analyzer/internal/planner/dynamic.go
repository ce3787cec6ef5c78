package planner

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/unskew/unskew/analyzer/internal/routine"
	"github.com/unskew/unskew/analyzer/internal/syntax"
)

// PL/pgSQL's EXECUTE counts as every statement that it may run, provided that:
//
//   - All its texts can be worked out, on the conditions in text.go.
//   - Each is one SELECT, INSERT, UPDATE, DELETE or MERGE, and makes no table.
//   - A quoted value stands alone, where a parameter could. It then counts as an unknown one.
//
// Whether the server puts a plain name in quotes depends on its keywords and on
// quote_all_identifiers. So every spelling counts that parses, and one must.

const (
	// maxPlainNames bounds the names that are spelt both ways in one text.
	maxPlainNames = 6
	// unknownValue is a parameter that no USING list is long enough to give.
	unknownValue = "$999999999"
)

// execution is a statement that an EXECUTE may run.
type execution struct {
	tree  *node
	using []string
}

// executions returns all that a body may run by EXECUTE, or false if that is not known.
func (p *planner) executions(body *routine.Body) (all []execution, known bool) {
	for _, d := range body.Dynamic {
		texts := (&speller{planner: p, body: body}).source(d.Text)
		if texts == nil {
			return nil, false
		}
		for _, t := range texts {
			if t.null {
				continue // the server refuses it
			}
			trees := p.spellings(t)
			if len(trees) == 0 || slices.ContainsFunc(trees, func(tree *node) bool { return !onlyUsesRows(tree) }) {
				return nil, false
			}
			seen := map[string]bool{}
			for _, tree := range trees {
				if key := locations.ReplaceAllString(tree.String(), ""); !seen[key] {
					seen[key], all = true, append(all, execution{tree, d.Using})
				}
			}
		}
	}
	return all, true
}

// locations finds what differs between the printed trees of two spellings of one statement.
var locations = regexp.MustCompile(`location: *\d+ *}`)

func onlyUsesRows(n *node) bool {
	return n.GetSelectStmt() != nil && intoClause(n.GetSelectStmt()) == nil ||
		n.GetInsertStmt() != nil || n.GetUpdateStmt() != nil || n.GetDeleteStmt() != nil || n.GetMergeStmt() != nil
}

// spellings returns the trees that a text may have, or none if they are not known.
func (p *planner) spellings(t sqlText) (trees []*node) {
	var plain []string
	for _, part := range t.pieces {
		if part.kind == plainName && !slices.Contains(plain, part.text) {
			plain = append(plain, part.text)
		}
	}
	if len(plain) > maxPlainNames {
		return nil
	}
	for quoted := range 1 << len(plain) {
		var sql strings.Builder
		var values []int
		for _, part := range t.pieces {
			switch {
			case part.kind == quotedValue:
				values = append(values, sql.Len())
				sql.WriteString(unknownValue)
			case part.kind == plainName && quoted>>slices.Index(plain, part.text)&1 != 0:
				sql.WriteString(quote(part.text))
			default:
				sql.WriteString(part.text)
			}
		}
		if !standAlone(sql.String(), values) {
			return nil
		}
		if tree := p.Parse(sql.String()); tree != nil {
			trees = append(trees, tree)
		}
	}
	return trees
}

// standAlone reports whether a constant at each offset would be a token of its own, whatever it holds.
func standAlone(sql string, offsets []int) bool {
	tokens, err := syntax.Tokens(sql, false)
	return err == nil && !slices.ContainsFunc(offsets, func(at int) bool {
		end := at + len(unknownValue)
		return !slices.Contains(tokens, syntax.Token{Kind: syntax.Parameter, Text: unknownValue, At: at}) ||
			at == 0 || !strings.Contains(" \t\r\n([,=<>|+-", sql[at-1:at]) || end < len(sql) && !strings.Contains(" \t\r\n)],:;=<>|+-", sql[end:end+1])
	})
}

// executed walks a statement that sees none of the routine's variables, but those passed by USING.
func (p *planner) executed(e execution) {
	inner := *p.frame
	inner.variables, inner.rows, inner.arguments = nil, nil, map[string]term{}
	for i, sql := range e.using {
		if n := p.loneExpression(sql); n.GetColumnRef() != nil || n.GetParamRef() != nil {
			if isStar(n) {
				break
			}
			inner.arguments["$"+strconv.Itoa(i+1)] = p.expression(new(level), n)
		}
	}
	p.within(&inner, func() { p.detached(func() { p.statement(e.tree, false) }) })
}

// loneExpression returns the tree of an expression with no clause after it, or nil.
func (p *planner) loneExpression(sql string) *node {
	if targets := p.Parse("SELECT (" + sql + ")").GetSelectStmt().GetTargetList(); len(targets) == 1 {
		return targets[0].GetResTarget().GetVal()
	}
	return nil
}

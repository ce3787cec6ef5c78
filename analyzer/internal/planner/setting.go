package planner

import (
	"regexp"
	"slices"
	"strings"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// An application's own setting, and CURRENT_USER, are constants whose values the server is
// asked for just before the statement. That holds if nothing in the statement can change
// a setting or run later, and for CURRENT_USER if nothing runs as another role.

const maxSettings = 8

var customSetting = regexp.MustCompile(`^\w+(\.\w+)+$`)

// setting returns the value of current_setting(name), or of CURRENT_USER if name is "".
func (p *planner) setting(name string) term {
	if name == "" && (p.frame.anyPath || p.caller.anyPath) {
		return term{}
	}
	i := slices.Index(p.result.Settings, name)
	if i < 0 && len(p.result.Settings) < maxSettings {
		i, p.result.Settings = len(p.result.Settings), append(p.result.Settings, name)
	}
	if i < 0 {
		return term{}
	}
	return term{value: &template.Value{Source: template.Setting, Index: int32(i)}}
}

func (p *planner) currentSetting(arguments []*node) term {
	// A second argument that is NULL makes the result NULL.
	if len(arguments) == 1 || len(arguments) == 2 && arguments[1].GetAConst().GetBoolval() != nil {
		if name, ok := p.text(arguments[0]); ok && customSetting.MatchString(name) {
			return p.setting(name)
		}
	}
	return term{}
}

// nullIf returns what is known of NULLIF(value, other).
func (p *planner) nullIf(value term, other *node) term {
	if value.value != nil && value.value.Source == template.Setting {
		if text, ok := p.text(other); ok && text == "" {
			return term{value: &template.Value{Source: template.NullIfEmpty, Operands: []*template.Value{value.value}}}
		}
	}
	return term{}
}

// settleSettings leaves them unknown unless they bound some rows, and stay as they are.
func (p *planner) settleSettings() {
	r := &p.result
	if p.changesSettings || r.Traits.Has(stmt.Defers|stmt.OpensCursor|stmt.Unrepeatable|stmt.ChangesScope) ||
		slices.Contains(r.Settings, "") && r.Traits.Has(stmt.RunsRoutine) ||
		!slices.ContainsFunc(r.Accesses, func(a template.Access) bool { return a.Rows.UsesSetting() }) {
		r.Settings = nil
	}
}

var onlyReturns = regexp.MustCompile(`(?is)^\s*begin\s+return\s`)

// settingBehind returns the value of a call with no arguments, if the function only returns a setting.
// The value of an IMMUTABLE one may be that of the time when the server planned the statement.
func (p *planner) settingBehind(schema, name string) (t term) {
	candidates := p.overloads(schema, name)
	if _, builtin := p.Catalog.Builtin(name); builtin || len(candidates) != 1 || candidates[0].Volatility == catalog.Immutable {
		return t
	}
	f := candidates[0]
	body, inner := p.bodyOf(f), p.routineFrame(f)
	if len(f.Arguments) > 0 || body.Unknown != "" || body.CatchesErrors || len(body.Statements) != 1 || f.Language != "sql" && !onlyReturns.MatchString(f.Source) ||
		!strings.Contains(strings.ToLower(body.Statements[0]), "current_setting") {
		return t
	}
	q := p.parse(body.Statements[0]).GetSelectStmt()
	if len(q.GetTargetList()) != 1 || len(q.GetFromClause()) > 0 || q.GetWhereClause() != nil || q.GetHavingClause() != nil ||
		q.GetLimitCount() != nil || q.GetLimitOffset() != nil || q.GetWithClause() != nil {
		return t
	}
	names := inner
	if f.Body != "" {
		names = storedFrame()
	}
	p.repeat(task{kind: "setting", oid: f.OID}, func() {
		p.inRoutine(inner, func() {
			p.within(names, func() {
				p.detached(func() { t = p.expression(new(level), q.GetTargetList()[0].GetResTarget().GetVal()) })
			})
		})
	})
	return p.passed(term{value: t.value}, f.ReturnType)
}

// visibleRows returns what row security tells of the rows of a table that the statement
// itself names. Policies for any command or role may apply, so a row passes one of the
// permissive ones, and those restrictive ones that are for all. MERGE, whose recheck
// is opaque, may match rows that pass none.
func (p *planner) visibleRows(r *catalog.Relation, it *item) *fact {
	if !r.RowSecurity || !p.frame.own || p.opaqueRecheck || p.Catalog.Role != p.Scope.Role || !p.Catalog.Privileges(r).RowSecurity {
		return nil
	}
	var permitted, required []*fact
	effects := p.effects
	for _, policy := range r.Policies {
		if policy.Using == "" {
			continue
		}
		var passes *fact
		p.within(storedFrame(), func() {
			p.detached(func() {
				passes = p.predicate(levelOf(nil, it), p.parse("SELECT WHERE "+policy.Using).GetSelectStmt().GetWhereClause(), true)
			})
		})
		const commands = catalog.OnSelect | catalog.OnUpdate | catalog.OnDelete
		if !policy.Restrictive {
			permitted = append(permitted, passes)
		} else if policy.Events&commands == commands && slices.Contains(policy.Roles, 0) {
			required = append(required, passes)
		}
	}
	if p.effects != effects || len(permitted) == 0 {
		return nil
	}
	return allOf(append(required, anyOf(permitted...))...)
}

func isCurrentUser(f *pg_query.SQLValueFunction) bool {
	op := f.GetOp()
	return op >= pg_query.SQLValueFunctionOp_SVFOP_CURRENT_ROLE && op <= pg_query.SQLValueFunctionOp_SVFOP_USER
}

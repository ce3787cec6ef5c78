package planner

import (
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
)

// storedTerm walks an expression that the server deparsed.
func (p *planner) storedTerm(l *level, sql string, variables ...string) (t term) {
	p.within(storedFrame(variables...), func() {
		for _, target := range p.parse("SELECT " + sql).GetSelectStmt().GetTargetList() {
			t = p.expression(l, target.GetResTarget().GetVal())
		}
	})
	return t
}

// storedExpression walks a stored expression, or "", that uses no table's columns.
func (p *planner) storedExpression(sql string, variables ...string) {
	if sql != "" {
		p.do(task{kind: "expression", text: sql}, func() { p.storedTerm(new(level), sql, variables...) })
	}
}

// columnsOf walks a stored expression, or "", over a row of r. It returns the
// columns that it uses.
func (p *planner) columnsOf(r *catalog.Relation, sql string) conflict.Columns {
	if sql == "" {
		return 0
	}
	// Partitions repeat their parent's expressions.
	return p.once(task{kind: "row", oid: uint32(r.Table), text: sql}, func() conflict.Columns {
		s, it := p.newScan(r)
		p.storedTerm(levelOf(nil, it), sql)
		return s.columns
	})
}

func (p *planner) keyColumns(r *catalog.Relation, key []catalog.KeyPart) (columns conflict.Columns) {
	for _, part := range key {
		p.callAll(part.Functions)
		if c := r.Column(part.Column); c != nil {
			columns |= c.Number.Set()
		}
		columns |= p.columnsOf(r, part.Expression)
	}
	return columns
}

func (p *planner) indexColumns(r *catalog.Relation, index *catalog.Index) conflict.Columns {
	return p.keyColumns(r, index.Keys) | p.columnsOf(r, index.Predicate)
}

// defaultOf returns what a column of the target's table gets when it is given no value.
func (p *planner) defaultOf(t *target, c *catalog.Column) (value term) {
	switch {
	case c.Identity != "":
		value.sequence, value.cycles = identitySequence, c.Cycles
	case c.Default != "":
		key := defaultKey{c, p.needsRows, p.callerKey()}
		var known bool
		if value, known = p.defaults[key]; !known {
			p.defaults[key] = term{}
			p.detached(func() { value = p.storedTerm(new(level), c.Default) })
			p.defaults[key] = value
		}
	case c.Generated == "":
		value.value = nullValue
	}
	if t.viewDefaults {
		return term{}
	}
	return value
}

type defaultKey struct {
	column    *catalog.Column
	needsRows bool
	path      string
}

// allDefaults walks every default on the way to the target's table.
func (p *planner) allDefaults(t *target) {
	for _, r := range t.through {
		for _, c := range r.Columns {
			p.storedExpression(c.Default)
			p.valuesOf(c.DeclaredType)
		}
	}
}

// reevaluate walks the expressions that rebuilding a table may run.
func (p *planner) reevaluate(table *catalog.Relation) {
	for _, r := range append(table.Descendants(), table) {
		p.keyColumns(r, r.PartitionKey)
		for _, c := range r.Columns {
			p.storedExpression(c.Default)
			p.columnsOf(r, c.Generated)
			p.valuesOf(c.DeclaredType)
		}
		for _, check := range r.Checks {
			p.columnsOf(r, check.Expression)
		}
		for _, index := range r.Indexes {
			p.indexColumns(r, index)
		}
	}
}

// policies walks a table's row security, and returns the columns that it uses.
// Views and routines change the role, so the policies of every role count.
func (p *planner) policies(r *catalog.Relation) conflict.Columns {
	if !r.RowSecurity {
		return 0
	}
	return p.once(task{kind: "policies", oid: r.OID}, func() conflict.Columns {
		s, it := p.newScan(r)
		for _, policy := range r.Policies {
			for _, sql := range []string{policy.Using, policy.WithCheck} {
				if sql != "" {
					p.storedTerm(levelOf(nil, it), sql)
				}
			}
		}
		return s.columns
	})
}

// rule walks the condition and the actions of a rule.
func (p *planner) rule(r *catalog.Relation, rule *catalog.Rule) {
	p.do(task{kind: "rule", oid: r.OID, text: rule.Name}, func() {
		p.within(storedFrame("new", "old"), func() {
			definition := p.parse(rule.Definition).GetRuleStmt()
			p.expression(new(level), definition.GetWhereClause())
			for _, action := range definition.GetActions() {
				p.detached(func() { p.statement(action, false) })
			}
		})
	})
}

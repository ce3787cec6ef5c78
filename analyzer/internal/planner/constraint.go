package planner

import (
	"fmt"
	"slices"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// comparesPlainly reports whether two rows clash in a key part only if its column is equal.
func comparesPlainly(part catalog.KeyPart) bool {
	if part.Column == "" || part.CustomCollation {
		return false
	}
	if part.Operator != 0 {
		return part.OperatorName == "=" && catalog.IsBuiltin(part.Operator)
	}
	return !part.CustomOpClass
}

// keyOf returns what rows says of the given columns.
func keyOf(rows *template.Cond, columns []conflict.Column) *template.Cond {
	return rows.Map(func(leaf *template.Cond) *template.Cond {
		if slices.Contains(columns, leaf.Column) {
			return leaf
		}
		return nil
	})
}

// notNull confines a key's column to the values that can match another.
func (p *planner) notNull(c *catalog.Column, as conflict.Column, rows *template.Cond) *template.Cond {
	if c.NotNull || rows.Filtered()&as.Set() == 0 || !p.typeOf(c).Bounded() {
		return nil
	}
	return &template.Cond{Op: template.NotNull, Column: as}
}

// probeIndexes records the checks of unique and exclusion constraints.
func (p *planner) probeIndexes(c *change) {
	rows := c.newRows()
	if c.speculative && !c.returnsAll {
		rows = c.after
	}
	seen := map[string]bool{}
	for _, member := range c.members {
		for _, index := range member.Indexes {
			if !index.Unique && !index.Exclusion {
				continue
			}
			columns := p.indexColumns(member, index)
			if c.event == catalog.OnUpdate && columns&c.altered == 0 && !c.moves {
				continue
			}
			c.reveals |= columns
			var key []conflict.Column
			var keyColumns []*catalog.Column
			for _, part := range index.Keys {
				if column := member.Column(part.Column); column != nil && comparesPlainly(part) {
					key, keyColumns = append(key, column.Number), append(keyColumns, column)
				}
				if token := p.keyToken(member, part); token != 0 {
					key = append(key, token)
				}
			}
			id := fmt.Sprint(key, columns, index.NullsNotDistinct)
			if index.Deferrable {
				id += " deferrable"
				p.result.Traits |= stmt.DefersChecks
			}
			if seen[id] {
				continue
			}
			seen[id] = true
			switch n := c.newnessOfKey(key); {
			case n == random:
				continue
			case n != given && !index.Deferrable:
				p.probeDrawnKey(c, key, columns)
				continue
			}
			probed := keyOf(rows, key)
			if c.speculative && !c.returnsAll {
				probed = both(probed, p.stagedKeys(c, key))
			}
			if !index.NullsNotDistinct {
				for _, column := range keyColumns {
					probed = both(probed, p.notNull(column, column.Number, probed))
				}
			}
			p.check(c.table, columns|conflict.Existence|p.partitionKeys(c.table.Ancestors()), probed, !c.stepsRound)
		}
	}
}

func setOf(columns []*catalog.Column) (set conflict.Columns) {
	for _, c := range columns {
		set |= c.Number.Set()
	}
	return set
}

// across returns the rows at the other end of a foreign key that match rows.
func (p *planner) across(key *catalog.ForeignKey, rows *template.Cond, from, to []*catalog.Column) *template.Cond {
	if key.CustomEquality {
		return nil
	}
	matching := rows.Map(func(leaf *template.Cond) *template.Cond {
		i := slices.IndexFunc(from, func(c *catalog.Column) bool { return c.Number == leaf.Column })
		if i < 0 {
			return nil
		}
		target := p.typeOf(to[i])
		if !p.typeOf(from[i]).SharesEncoding(target) || leaf.Op.NeedsOrder() && !target.Ordered() {
			return nil
		}
		return leaf.On(to[i].Number)
	})
	for i, column := range from {
		matching = both(matching, p.notNull(column, to[i].Number, matching))
	}
	return matching
}

// foreignKeys records the checks and actions of the keys on both sides of a change.
func (p *planner) foreignKeys(c *change) {
	tables := c.members
	if c.table.IsPartition {
		tables = slices.Concat(tables, c.table.Ancestors())
	}
	touches := func(columns []*catalog.Column) bool {
		return c.event != catalog.OnUpdate || c.moves || setOf(columns)&c.altered != 0
	}
	// A partition's copy of a key adds nothing to the original, which an ancestor has.
	for _, r := range tables {
		for _, key := range r.ForeignKeys {
			if key.Inherited || c.event == catalog.OnDelete || key.OID == c.cause {
				continue
			}
			// A second update of a row checks its keys again. Only one that was never
			// validated can then fail.
			if key = p.joined(key); key != nil && (touches(key.FromColumns) || key.NotValid) {
				c.reveals |= setOf(key.FromColumns)
				parents := p.across(key, c.newRows(), key.FromColumns, key.ToColumns)
				p.check(key.To, setOf(key.ToColumns)|conflict.Existence, parents, true)
			}
		}
		for _, key := range r.ReferencedBy {
			if key.Inherited || c.event == catalog.OnInsert || !touches(key.ToColumns) {
				continue
			}
			if key = p.joined(key); key != nil {
				c.reveals |= setOf(key.ToColumns)
				p.referrers(c, key)
			}
		}
	}
}

// joined returns a key with both its sides, or nil after widening the plan.
func (p *planner) joined(key *catalog.ForeignKey) *catalog.ForeignKey {
	if key = p.Catalog.Join(key); key == nil {
		p.notFound()
	} else if key.Deferrable {
		p.result.Traits |= stmt.DefersChecks
	}
	return key
}

// referrers records what happens to the rows that refer to changed ones.
func (p *planner) referrers(c *change, key *catalog.ForeignKey) {
	children := p.across(key, c.oldRows(), key.ToColumns, key.FromColumns)
	p.check(key.From, setOf(key.FromColumns)|conflict.Existence, children, true)
	if c.event == catalog.OnUpdate {
		p.act(key, key.OnUpdate, catalog.OnUpdate, children)
	}
	// A row that moves is deleted from its partition. Before version 15 that fires
	// the actions of keys that refer to the parent too.
	if c.event == catalog.OnDelete || c.moves && (key.To.IsPartition || p.Catalog.ServerVersion() < 150000) {
		p.act(key, key.OnDelete, catalog.OnDelete, children)
	}
}

func (p *planner) act(key *catalog.ForeignKey, action catalog.Action, event catalog.Events, children *template.Cond) {
	if action == catalog.NoAction || action == catalog.Restrict {
		return
	}
	if action != catalog.Cascade {
		event = catalog.OnUpdate
	}
	apply := func(rows *template.Cond) {
		c := &change{event: event, before: rows, cause: key.OID}
		if event == catalog.OnUpdate {
			c.assigned, c.altered = setOf(key.FromColumns), setOf(key.FromColumns)
			for _, column := range key.FromColumns {
				p.valuesOf(column.DeclaredType)
				if action == catalog.SetDefault {
					p.storedExpression(column.Default)
					c.cause = 0
				} else if action == catalog.SetNull && len(key.FromColumns) == 1 {
					c.values = p.assigned(column, term{value: nullValue})
				}
			}
		}
		for _, rule := range key.From.Rules {
			if rule.Enabled && rule.Events.Has(event) {
				p.rule(key.From, rule)
				c.reveals = conflict.AllColumns
			}
		}
		p.within(p.frame, func() { p.apply(key.From, true, false, c) })
		if c.reveals != 0 {
			p.access(template.Read, key.From, c.reveals|conflict.Existence, rows)
		}
	}
	// The action's triggers run as the table's owner.
	caller := p.caller
	p.caller = &frame{scope: caller.scope, anyPath: caller.anyPath || key.From.Owner != p.Scope.Role}
	t := task{kind: "action " + string(action), oid: key.OID, event: event}
	if !p.repeat(t, func() { apply(children) }) {
		p.do(t, func() { apply(nil) })
	}
	p.caller = caller
}

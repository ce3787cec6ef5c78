package planner

import (
	"math"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgvalue"
)

// newness says which other values an inserted one is sure to differ from.
type newness uint8

const (
	// given may equal any.
	given newness = iota
	// recycled comes from the column's sequence, which cycles. It may equal any too.
	recycled
	// drawn differs from the others that the column's sequence gives. It may equal
	// one that somebody put there by hand.
	drawn
	// random differs from all.
	random
)

// identitySequence stands for the sequence of whichever identity column is meant.
const identitySequence = math.MaxUint32

// draw returns nextval of a constant, if that names a shared sequence.
func (p *planner) draw(argument *node) (term, bool) {
	if cast := argument.GetTypeCast(); cast != nil && slices.Equal(names(cast.GetTypeName().GetNames()), []string{"regclass"}) {
		argument = cast.GetArg()
	}
	text, ok := p.text(argument)
	if !ok || p.frame.anyPath {
		return term{}, false
	}
	schema, name := qualified(dottedName(text))
	sequence, cycles := p.Catalog.Sequence(p.frame.scope, schema, name)
	return term{sequence: sequence, cycles: cycles}, sequence != 0
}

// keepsApart reports whether distinct UUIDs or integers stay distinct in a type
// that has no modifier.
func keepsApart(oid uint32) bool {
	return isText(oid) || oid == pgtype.UUIDOID || oid == pgtype.NumericOID || integerWidth(oid) > 0
}

func (p *planner) newnessOf(t *target, c *catalog.Column, value term) newness {
	// A length refuses what does not fit, where a scale rounds it.
	if typ := p.typeOf(c); !keepsApart(typ.OID) || typ.Typmod != pgvalue.NoTypmod && !isText(typ.OID) {
		return given
	}
	if value.random {
		return random
	}
	// Rows also reach a partition through its ancestors, with their defaults.
	otherDefault := func(r *catalog.Relation) bool {
		above := r.Column(c.Name)
		return t.table.IsPartition && (above == nil || above.Default != c.Default || above.Identity != c.Identity)
	}
	if value.sequence != 0 && value.sequence == p.defaultOf(t, c).sequence && !slices.ContainsFunc(t.table.Ancestors(), otherDefault) {
		if value.cycles {
			return recycled
		}
		return drawn
	}
	return given
}

func (c *change) newnessOfKey(key []conflict.Column) (most newness) {
	for _, column := range key {
		most = max(most, c.newness[column])
	}
	return most
}

// probeDrawnKey records the unique check of a key with a drawn value. It can only
// depend on a row whose key was given by hand, changed or deleted. Those writes
// include the key's columns, and inserts that draw the key leave them out. So
// the probe does without Existence, and such inserts do not meet one another,
// unless their sequence cycles.
func (p *planner) probeDrawnKey(c *change, key []conflict.Column, columns conflict.Columns) {
	c.drawnKeys |= columns
	if !slices.ContainsFunc(key, func(column conflict.Column) bool { return column.Set()&c.arbiters == 0 }) {
		// A row that the snapshot shows may have turned the new one away.
		p.access(template.Read, c.table, columns, keyOf(c.after, key))
	}
	// Any other outcome than a new row is an error.
	outer := p.needsRows
	p.needsRows = outer || c.counted
	p.check(c.table, columns, keyOf(c.newRows(), key), !c.stepsRound)
	p.needsRows = outer
}

// insertedColumns returns what an INSERT writes. Every other read and probe meets
// it through Existence.
func (c *change) insertedColumns() conflict.Columns {
	columns := conflict.AllColumns &^ c.drawnKeys
	for _, column := range c.table.Columns {
		// Another insert may draw what this one gives.
		if c.newness[column.Number] != drawn && (column.Identity != "" || strings.Contains(column.Default, "nextval(")) {
			columns |= column.Number.Set()
		}
	}
	return columns
}

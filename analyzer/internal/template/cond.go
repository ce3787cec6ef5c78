// Package template holds footprints that wait for their values, and fills them in.
package template

import (
	"cmp"
	"slices"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/pgvalue"
)

// Op is the kind of a Cond.
type Op uint8

// The kinds of Cond. Those from Equal on confine one column.
const (
	// Never holds for no row.
	Never Op = iota
	// And holds where all of Parts do.
	And
	// Or holds where one of Parts does.
	Or
	// Returned holds for the rows that the server returned, if it returned them.
	// Each of its Parts is a Field.
	Returned

	Equal
	// NotDistinct is Equal, except that NULL matches NULL.
	NotDistinct
	// Assigned holds for what the column becomes when it is given the value.
	Assigned
	In
	// InArray is = ANY of an array.
	InArray
	IsNull
	// Field is the returned field at Index.
	Field
	// Joined is a key that the Join at Index has found.
	Joined

	// The next confine a token column. Tokens is those of the value that is assigned.
	Tokens
	Contains
	Shares
	HasPart
	InNetwork

	NotNull
	Less
	LessOrEqual
	Greater
	GreaterOrEqual
	NotIn
	NotInArray
	// UpToLast and DownToLast end at the last row returned, if there are as many as the value.
	UpToLast
	DownToLast
)

// NeedsOrder reports whether op may only confine a column of an ordered type.
func (op Op) NeedsOrder() bool { return op >= Less }

// Cond is a condition that some rows of one table are known to meet. It may
// hold for other rows too. A nil *Cond holds for every row. It is immutable.
type Cond struct {
	Op     Op
	Column conflict.Column
	// Index belongs to Field.
	Index int32
	// Type encodes the values. After a join it may be another column's.
	Type      pgvalue.Type
	Tokenizer pgvalue.Tokenizer
	Values    []*Value
	Parts     []*Cond
}

// None holds for no row.
var None = &Cond{Op: Never}

// AllOf returns the conjunction of parts.
func AllOf(parts ...*Cond) *Cond {
	var kept []*Cond
	for _, part := range parts {
		switch {
		case part == nil:
		case part.Op == Never:
			return None
		case part.Op == And:
			kept = append(kept, part.Parts...)
		default:
			kept = append(kept, part)
		}
	}
	switch len(kept) {
	case 0:
		return nil
	case 1:
		return kept[0]
	}
	// In the order of their columns, bounds join into a box without being copied.
	// Parts that may give many boxes have no column, and wrap round to the end.
	slices.SortStableFunc(kept, func(a, b *Cond) int { return cmp.Compare(a.Column-1, b.Column-1) })
	return &Cond{Op: And, Parts: kept}
}

// AnyOf returns the disjunction of parts.
func AnyOf(parts ...*Cond) *Cond {
	var kept []*Cond
	for _, part := range parts {
		switch {
		case part == nil:
			return nil
		case part.Op == Never:
		case part.Op == Or:
			kept = append(kept, part.Parts...)
		default:
			kept = append(kept, part)
		}
	}
	switch len(kept) {
	case 0:
		return None
	case 1:
		return kept[0]
	}
	return &Cond{Op: Or, Parts: kept}
}

// ReturnedRows returns the condition that the given fields describe.
func ReturnedRows(fields []*Cond) *Cond {
	if len(fields) == 0 {
		return nil
	}
	slices.SortStableFunc(fields, func(a, b *Cond) int { return cmp.Compare(a.Column, b.Column) })
	fields = slices.CompactFunc(fields, func(a, b *Cond) bool { return a.Column == b.Column })
	return &Cond{Op: Returned, Parts: fields}
}

// On returns c, which confines one column, for another column.
func (c *Cond) On(column conflict.Column) *Cond {
	if c.Column == column {
		return c
	}
	moved := *c
	moved.Column = column
	return &moved
}

// Map replaces each condition on one column by what f gives for it. It returns
// c itself if f changes nothing.
func (c *Cond) Map(f func(*Cond) *Cond) *Cond {
	switch {
	case c == nil || c.Op == Never:
		return c
	case c.Op >= Equal:
		return f(c)
	}
	parts := make([]*Cond, len(c.Parts))
	for i, part := range c.Parts {
		parts[i] = part.Map(f)
	}
	switch {
	case slices.Equal(parts, c.Parts):
		return c
	case c.Op == And:
		return AllOf(parts...)
	case c.Op == Or:
		return AnyOf(parts...)
	}
	var fields []*Cond
	AllOf(parts...).each(func(field *Cond) { fields = append(fields, field) })
	return ReturnedRows(fields)
}

// Without returns what c says of the other columns.
func (c *Cond) Without(columns conflict.Columns) *Cond {
	return c.Map(func(leaf *Cond) *Cond {
		if leaf.Column.Set()&columns != 0 {
			return nil
		}
		return leaf
	})
}

// each calls f with every condition on one column.
func (c *Cond) each(f func(*Cond)) {
	if c == nil {
		return
	}
	if c.Op >= Equal {
		f(c)
	}
	for _, part := range c.Parts {
		part.each(f)
	}
}

// Filtered returns the columns that c confines.
func (c *Cond) Filtered() (columns conflict.Columns) {
	c.each(func(leaf *Cond) { columns |= leaf.Column.Set() })
	return columns
}

// UsesSetting reports whether c depends on one.
func (c *Cond) UsesSetting() (uses bool) {
	c.each(func(leaf *Cond) { uses = uses || slices.ContainsFunc(leaf.Values, (*Value).usesSetting) })
	return uses
}

// Pins reports whether c confines a column to values that the statement lists.
func (c *Cond) Pins(column conflict.Column) bool {
	if c == nil {
		return false
	}
	switch c.Op {
	case Never:
		return true
	case And:
		return slices.ContainsFunc(c.Parts, func(part *Cond) bool { return part.Pins(column) })
	case Or:
		return !slices.ContainsFunc(c.Parts, func(part *Cond) bool { return !part.Pins(column) })
	default:
		return c.Column == column && c.Op >= Equal && (c.Op <= IsNull || c.Op == Tokens || c.Op == Contains && !c.Tokenizer.Kind.IsMany())
	}
}

// size estimates the bytes that c holds.
func (c *Cond) size() int {
	if c == nil {
		return 0
	}
	const condBytes = 128
	n := condBytes
	for _, v := range c.Values {
		n += v.size()
	}
	for _, part := range c.Parts {
		n += part.size()
	}
	return n
}

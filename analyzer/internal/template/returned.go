package template

import "github.com/unskew/unskew/conflict"

// ReturnedColumns returns those that c confines by what the server returns.
func (c *Cond) ReturnedColumns() (columns conflict.Columns) {
	c.each(func(leaf *Cond) {
		if leaf.Op == Field {
			columns |= leaf.Column.Set()
		}
	})
	return columns
}

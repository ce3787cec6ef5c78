package analyzer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/keylock"
	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

// Description is all that a statement may touch, its hidden work included.
type Description struct {
	// Widened says why it counts as reading and writing every table, if it does.
	// The lists below are then empty.
	Widened []string
	// Checks are the reads that constraints make.
	Reads, Writes, Checks []Access
}

// Access is some columns of some rows of one table.
type Access struct {
	// Schema and Table name the root, for a partition or a child. pg_catalog.pg_class
	// stands for all the system catalogs.
	Schema, Table string
	// Columns is empty for a read that only counts rows.
	Columns []string
	// AddsOrRemoves marks a write that may insert or delete rows, and so meets a read of any column.
	AddsOrRemoves bool
	// BoundedBy are the columns whose values confine the rows. It is empty if the access
	// is to the whole table: there is no condition, or none that unskew can use. A write is
	// also confined by the indexed columns of its rows, which unskew has the server return.
	BoundedBy []string
	// Equal are those of them that are confined to single values, as by = or IN.
	Equal []string
	// Indexed is set if the rows are confined by equality on the start of an index.
	// In locking mode, a read without that locks its table.
	Indexed bool
}

// Describe says what one statement may read and write, under the role and search
// path of conn. It queries the catalog, and never sends the statement to the server.
// Placeholders such as $1 need no arguments, and are taken for values that unskew can compare.
//
// It fails for a statement that cannot be parsed. One that names a missing table
// is not an error, but is widened.
func Describe(ctx context.Context, conn *pgconn.PgConn, sql string) (Description, error) {
	if conn == nil {
		return Description{}, errors.New("analyzer: the connection is nil")
	}
	a := New(nil)
	statements := slices.Clone(a.Split(sql, conn.ParameterStatus("standard_conforming_strings") == "off"))
	if statements = slices.DeleteFunc(statements, func(s *stmt.Statement) bool { return s.Kind == stmt.Empty }); len(statements) != 1 {
		return Description{}, fmt.Errorf("analyzer: need one statement, not %d", len(statements))
	}
	s := statements[0]
	if s.Unparsable != "" {
		return Description{}, fmt.Errorf("analyzer: cannot parse the statement: %s", s.Unparsable)
	}
	if err := parseError(s.Text); err != nil {
		return Description{}, fmt.Errorf("analyzer: cannot parse the statement: %w", err)
	}
	d, err := a.describe(ctx, conn, s)
	if err != nil {
		return Description{}, fmt.Errorf("analyzer: cannot read the catalog: %w", err)
	}
	return d, nil
}

func (a *Analyzer) describe(ctx context.Context, conn *pgconn.PgConn, s *stmt.Statement) (d Description, err error) {
	result := conn.ExecParams(ctx, catalog.ScopeSQL, nil, nil, nil, nil).Read()
	if result.Err != nil || len(result.Rows) != 1 {
		return d, cmp.Or(result.Err, errors.New("the session has no scope"))
	}
	scope, err := catalog.ParseScope(result.Rows[0])
	if err != nil {
		return d, err
	}
	cat, err := catalog.Load(ctx, conn, scope.Role)
	if err != nil {
		return d, err
	}
	plan := a.Plan(s, cat, scope)
	if d.Widened = slices.Clone(plan.Widened()); len(d.Widened) > 0 {
		return d, cat.Err()
	}
	lists := [...]*[]Access{template.Read: &d.Reads, template.Write: &d.Writes, template.Probe: &d.Checks}
	for _, access := range plan.result.Accesses {
		if access.Rows != nil && access.Rows.Op == template.Never {
			continue
		}
		if access.Table == conflict.AllTables {
			return Description{Widened: []string{"it may touch any table"}}, cat.Err()
		}
		named, list := nameAccess(cat, access), lists[access.Mode]
		if !slices.ContainsFunc(*list, func(other Access) bool { return reflect.DeepEqual(other, named) }) {
			*list = append(*list, named)
		}
	}
	return d, cat.Err()
}

func nameAccess(cat *catalog.Snapshot, access template.Access) Access {
	columns := cmp.Or(access.Columns, conflict.AllColumns)
	named := Access{AddsOrRemoves: access.Mode == template.Write && columns&conflict.Existence != 0}
	root := cat.Table(access.Table)
	if root == nil || root.System {
		if named.Schema, named.Table = "pg_catalog", "pg_class"; access.Table == catalog.LargeObjects {
			named.Table = "pg_largeobject"
		}
		return named
	}
	named.Schema, named.Table = root.Schema, root.Name

	var seen []conflict.Column
	for _, member := range append([]*catalog.Relation{root}, cat.Family(access.Table)...) {
		for _, c := range member.Columns {
			if slices.Contains(seen, c.Number) {
				continue
			}
			if seen = append(seen, c.Number); columns&c.Number.Set() != 0 {
				named.Columns = append(named.Columns, c.Name)
			}
			if somewhere(access.Rows, func(leaf *template.Cond) bool {
				return leaf.Column == c.Number || leaf.Column == pgvalue.TokenColumn(c.Number)
			}) {
				named.BoundedBy = append(named.BoundedBy, c.Name)
			}
			if throughout(access.Rows, func(leaf *template.Cond) bool { return leaf.Column == c.Number && givesPoints(leaf) }) {
				named.Equal = append(named.Equal, c.Name)
			}
		}
	}

	// Locking mode is asked, with a made-up value, so that the two cannot disagree.
	locks := keylock.Describe(access.Table, root, cat)
	named.Indexed = throughout(access.Rows, func(leaf *template.Cond) bool {
		box := conflict.Box{{Column: leaf.Column, Spans: []conflict.Span{conflict.Point(conflict.Least)}}}
		_, keyed := locks.AppendRead(nil, conflict.Access{Region: conflict.Region{box}}, keylock.Intent{}, 1)
		return keyed && givesPoints(leaf)
	})
	return named
}

func givesPoints(leaf *template.Cond) bool {
	return !leaf.Op.NeedsOrder() && leaf.Op != template.InNetwork
}

// somewhere reports whether test holds for one of c's conditions on a column.
func somewhere(c *template.Cond, test func(*template.Cond) bool) bool {
	if c == nil || c.Op >= template.Equal {
		return c != nil && test(c)
	}
	return slices.ContainsFunc(c.Parts, func(part *template.Cond) bool { return somewhere(part, test) })
}

// throughout reports whether every row of c meets a condition for which test holds.
func throughout(c *template.Cond, test func(*template.Cond) bool) bool {
	switch {
	case c == nil || c.Op >= template.Equal:
		return c != nil && test(c)
	case c.Op == template.Or:
		return !slices.ContainsFunc(c.Parts, func(part *template.Cond) bool { return !throughout(part, test) })
	}
	return slices.ContainsFunc(c.Parts, func(part *template.Cond) bool { return throughout(part, test) })
}

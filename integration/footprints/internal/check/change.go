package check

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/unskew/unskew/conflict"
)

// Change is one statement that alters a row or a definition.
type Change struct {
	SQL string

	tableName string // "" for a definition
	// The rest is learnt by trying the change.
	table  *table
	before string // the row that it updates or deletes
	undo   string
	writes []conflict.Access
}

const (
	changesPerTable = 60
	triggersOff     = "SET LOCAL session_replication_role = replica;"
)

// pool holds, by type category, the values that changes draw besides a column's own.
var pool = map[string][]string{
	"N": {"0", "1", "2", "3", "4", "5"},
	"S": {"a", "b", "A", "1", "2", "01", "02", " a", "B "},
	"B": {"t", "f"},
	"A": {"{}", "{1}", "{2}", "{1,2}", "{3,NULL}", "{a}", "{b,a}"},
	"I": {"10.0.0.1", "10.0.0.2", "10.0.1.1", "10.0.0.1/24", "::1"},
	"U": {`{}`, `{"k": 1}`, `{"k": "1"}`, `{"i": "01"}`, `{"i": 2}`, `{"k": 2.0}`, `{"k": "a", "l": 2}`, `{"l": ["a", "b"]}`, `["b", 1]`},
}

// Redefinitions gives the changes of definitions to try on the scripts that follow.
func (s *Session) Redefinitions(ctx context.Context, statements []string) error {
	for _, sql := range statements {
		c, valid, err := s.try(ctx, Change{SQL: sql})
		if err != nil {
			return err
		}
		if valid {
			s.redefinitions = append(s.redefinitions, c)
		}
	}
	return nil
}

// changesOf returns some changes that a table accepts.
func (s *Session) changesOf(ctx context.Context, t *table) ([]Change, error) {
	if t.changes != nil || !t.writable {
		return t.changes, nil
	}
	rows, err := s.committed(ctx, t)
	if errors.Is(err, errTooLarge) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	t.changes = []Change{}
	drawn := map[string]bool{}
	for range min(changesPerTable, 8+12*len(rows)) {
		sql := s.drawChange(t, rows)
		if drawn[sql] {
			continue
		}
		drawn[sql] = true
		c, valid, err := s.try(ctx, Change{SQL: sql, tableName: t.name})
		if err != nil {
			return nil, err
		}
		if valid {
			t.changes = append(t.changes, c)
		}
	}
	return t.changes, nil
}

func (s *Session) drawChange(t *table, rows []row) string {
	value := func(i int) []byte {
		shared := pool[t.columns[i].category]
		switch n := s.random.IntN(10); {
		case n > 2 && len(shared) > 0:
			return []byte(shared[s.random.IntN(len(shared))])
		case n > 0 && len(rows) > 0:
			return rows[s.random.IntN(len(rows))].values[i]
		}
		return nil
	}
	kind := s.random.IntN(10)
	if kind < 3 || len(rows) == 0 {
		fresh := row{table: t}
		for i := range t.columns {
			fresh.values = append(fresh.values, value(i))
		}
		return fresh.insert()
	}
	r := rows[s.random.IntN(len(rows))]
	if kind == 3 {
		return r.delete()
	}
	i := s.random.IntN(len(t.columns))
	return r.update(t.columns[i].name + " = " + literal(value(i)))
}

func (r row) insert() string {
	var names, values []string
	for i, c := range r.table.columns {
		if !c.generated {
			names, values = append(names, c.name), append(values, literal(r.values[i]))
		}
	}
	return fmt.Sprintf("INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE VALUES (%s)", r.table.name, strings.Join(names, ", "), strings.Join(values, ", "))
}

func (r row) update(assignments string) string {
	return fmt.Sprintf("UPDATE ONLY %s checked SET %s WHERE %s", r.table.name, assignments, r.match())
}

func (r row) delete() string {
	return fmt.Sprintf("DELETE FROM ONLY %s checked WHERE %s", r.table.name, r.match())
}

// match goes by content, so that a change can be made again in a rebuilt database.
func (r row) match() string { return rowText + " = " + literal([]byte(r.text)) }

// try makes a change and rolls it back, to learn whether it is valid and what it writes.
func (s *Session) try(ctx context.Context, c Change) (_ Change, valid bool, err error) {
	if c.tableName == "" {
		tx := s.predictor.Begin()
		step, err := tx.Plan(ctx, c.SQL)
		if err != nil {
			return c, false, err
		}
		tx.Record(step, nil)
		c.writes = tx.Whole().Writes
		return c, true, nil
	}
	i := slices.IndexFunc(s.tables, func(t *table) bool { return t.name == c.tableName })
	if i < 0 {
		return c, false, nil
	}
	c.table = s.tables[i]
	before, err := s.committed(ctx, c.table)
	if err != nil {
		return c, false, err
	}
	defer s.rollBack(ctx, &err)
	violated, err := s.exec(ctx, "BEGIN;"+triggersOff+c.SQL+"; SELECT "+c.violation())
	if err != nil || violated.Rows[0][0][0] == 't' {
		return c, false, unlessRejected(err)
	}
	after, err := s.read(ctx, c.table)
	if err != nil {
		return c, false, unlessRejected(err)
	}
	return c, c.describe(without(before, after), without(after, before)), nil
}

func (c *Change) describe(removed, added []row) bool {
	write := conflict.Access{Table: c.table.id, Columns: conflict.AllColumns}
	switch {
	case len(removed) == 1 && len(added) == 1:
		write.Columns = 0
		for _, columns := range differences(removed[0], added[0]) {
			write.Columns |= columns
		}
		var assignments []string
		for i, column := range c.table.columns {
			if old := literal(removed[0].values[i]); !column.generated && old != literal(added[0].values[i]) {
				assignments = append(assignments, column.name+" = "+old)
			}
		}
		if len(assignments) == 0 {
			return false
		}
		c.before, c.undo = removed[0].String(), added[0].update(strings.Join(assignments, ", "))
	case len(removed) == 1 && len(added) == 0:
		c.before, c.undo = removed[0].String(), removed[0].insert()
	case len(removed) == 0 && len(added) == 1:
		c.before, c.undo = "", added[0].delete()
	default:
		return false
	}
	for _, r := range slices.Concat(removed, added) {
		write.Region = append(write.Region, r.box())
	}
	c.writes = []conflict.Access{write}
	return true
}

func (c *Change) violation() string {
	if c.table == nil || len(c.table.violations) == 0 {
		return "false"
	}
	return strings.Join(c.table.violations, " OR ")
}

// batchSQL makes the changes, leaving out any that an earlier one has made invalid.
func batchSQL(changes []Change) string {
	if len(changes) == 0 {
		return ""
	}
	var body strings.Builder
	for _, c := range changes {
		fmt.Fprintf(&body, "BEGIN EXECUTE %s; IF %s THEN RAISE 'invalid'; END IF; EXCEPTION WHEN OTHERS THEN NULL; END;", literal([]byte(c.SQL)), c.violation())
	}
	return triggersOff + "DO " + literal([]byte("BEGIN "+body.String()+" END")) + "; SET LOCAL session_replication_role = origin;"
}

// undone returns the changes followed by their reversal. That leaves the same rows
// as at first, but in the physical order that the changes give them.
func undone(changes []Change) []Change {
	both := slices.DeleteFunc(slices.Clone(changes), func(c Change) bool { return c.table == nil })
	for _, c := range slices.Backward(both) {
		c.SQL = c.undo
		both = append(both, c)
	}
	return both
}

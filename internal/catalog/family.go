package catalog

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/unskew/unskew/conflict"
)

// family is the relations that partitioning or inheritance connects. They are loaded
// together, since they share a TableID and their columns' numbers.
type family struct {
	members []*Relation // in the order of their OIDs
	byOID   map[uint32]*Relation
}

// familyLoader reads one family.
type familyLoader struct {
	*loader
	*family
	oids string // the members that are expected, as an array
}

const membersSQL = `WITH RECURSIVE member(id) AS (
 SELECT $1::oid
 UNION SELECT relative FROM member, unnest(ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = id) ||
  ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = id AND (SELECT relpersistence <> 't' FROM pg_class WHERE oid = inhrelid))) relative)
SELECT id FROM member ORDER BY id`

// loadFamily takes the relation to be alone, and starts again if it is not.
func (l *loader) loadFamily(oid, role uint32) ([]*entry, error) {
	const attempts = 4
	expected := []uint32{oid}
	for range attempts {
		keys := make([]key, len(expected))
		for i, member := range expected {
			keys[i] = key{kind: relationKind, oid: member}
		}
		privileges := key{kind: privilegesKind, oid: oid, role: role}
		f := familyLoader{l, &family{byOID: map[uint32]*Relation{}}, oidArray(expected)}
		stamps, queries := stampQueries(append(slices.Clip(keys), privileges))
		var members []uint32
		l.definitions = nil
		err := run(l.conn, append(queries,
			newQuery(membersSQL, func(r *row) { members = append(members, r.oid()) }, fmt.Sprint(oid)),
			f.relationsQuery(), f.inheritanceQuery(), f.columnsQuery(), f.keysQuery(), f.constraintsQuery(),
			f.triggersQuery(), f.rulesQuery(), f.policiesQuery())...)
		if err != nil {
			return nil, err
		}
		if !slices.Equal(members, expected) {
			expected = members
			continue
		}
		if err := errors.Join(l.deparse(), f.number()); err != nil {
			return nil, err
		}
		return []*entry{
			{keys: keys, stamp: digest(stamps[:len(keys)]), value: f.family, incomplete: l.incomplete},
			contentEntry(privileges, stamps[len(keys)]),
		}, nil
	}
	return nil, errors.New("a table keeps gaining or losing partitions")
}

// maxAttnum is the most columns that a table can ever have had.
const maxAttnum = 1600

// number gives each relation its TableID and each column its Number. It uses the root's
// attnums, which last as long as its columns do. Other columns get numbers that the
// root can never need.
func (f *family) number() error {
	i := slices.IndexFunc(f.members, func(r *Relation) bool { return len(r.Parents) == 0 })
	if i < 0 {
		return nil
	}
	root, others := f.members[i], map[string]conflict.Column{}
	for _, r := range f.members {
		r.Table = conflict.TableID(root.OID)
		// A child may drop a NOT NULL, and its rows are its ancestors' too.
		for _, ancestor := range r.Ancestors() {
			for _, c := range ancestor.Columns {
				own := r.Column(c.Name)
				c.NotNull = c.NotNull && own != nil && own.NotNull
			}
		}
		for _, c := range r.Columns {
			if shared := root.Column(c.Name); shared != nil {
				c.Number = conflict.Column(shared.Attnum)
				continue
			}
			if others[c.Name] == 0 {
				if maxAttnum+len(others) == math.MaxUint16 {
					return fmt.Errorf("the relatives of table %q have too many distinct columns", root.Name)
				}
				others[c.Name] = conflict.Column(maxAttnum + 1 + len(others))
			}
			c.Number = others[c.Name]
		}
	}
	return nil
}

// Column returns the column with that name, or nil.
func (r *Relation) Column(name string) *Column { return r.columnsByName[name] }

// ColumnByNumber returns the column with that number, or nil.
func (r *Relation) ColumnByNumber(n conflict.Column) *Column {
	return r.findColumn(func(c *Column) bool { return c.Number == n })
}

func (r *Relation) columnAt(attnum uint32) *Column {
	return r.findColumn(func(c *Column) bool { return c.Attnum == int16(attnum) })
}

func (r *Relation) findColumn(matches func(*Column) bool) *Column {
	if i := slices.IndexFunc(r.Columns, matches); i >= 0 {
		return r.Columns[i]
	}
	return nil
}

// Descendants returns r's partitions or children at every depth, each once.
func (r *Relation) Descendants() []*Relation {
	return reachable(r, func(r *Relation) []*Relation { return r.Children })
}

// Ancestors returns r's parents at every depth, each once.
func (r *Relation) Ancestors() []*Relation {
	return reachable(r, func(r *Relation) []*Relation { return r.Parents })
}

// reachable returns what next leads to from start, without start itself.
func reachable(start *Relation, next func(*Relation) []*Relation) []*Relation {
	if len(next(start)) == 0 {
		return nil
	}
	found := []*Relation{start}
	seen := map[*Relation]bool{start: true}
	for i := 0; i < len(found); i++ {
		for _, r := range next(found[i]) {
			if !seen[r] {
				seen[r] = true
				found = append(found, r)
			}
		}
	}
	return found[1:]
}

package catalog

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/unskew/unskew/conflict"
)

// maxAttnum is the most columns that a table can ever have had.
const maxAttnum = 1600

// formFamilies gives each relation its TableID and each column its Number.
func (l *loader) formFamilies() error {
	for _, root := range l.relations {
		if root.Table != conflict.AllTables || len(root.Parents) > 0 {
			continue
		}
		family := append(reachable(root, func(r *Relation) []*Relation { return slices.Concat(r.Parents, r.Children) }), root)
		slices.SortFunc(family, func(a, b *Relation) int { return cmp.Compare(a.OID, b.OID) })
		l.families[conflict.TableID(root.OID)] = family
		for _, r := range family {
			r.Table = conflict.TableID(root.OID)
			// A child may drop a NOT NULL, and its rows are its ancestors' too.
			for _, ancestor := range r.Ancestors() {
				for _, c := range ancestor.Columns {
					own := r.Column(c.Name)
					c.NotNull = c.NotNull && own != nil && own.NotNull
				}
			}
		}
		if err := numberColumns(root, family); err != nil {
			return err
		}
	}
	return nil
}

// numberColumns uses the root's attnums, which last as long as its columns do.
// Other columns get numbers that the root can never need.
func numberColumns(root *Relation, family []*Relation) error {
	others := map[string]conflict.Column{}
	for _, r := range family {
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

package planner

import (
	"github.com/unskew/unskew/analyzer/internal/syntax"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// Declarations holds what users say their functions touch, by the function's name.
type Declarations map[string][]declaration

type declaration struct {
	// schema is "" for a function in any schema.
	schema        string
	reads, writes [][]string
}

// Declare reads the names in a list of declarations. A malformed function name
// matches nothing, and a malformed table name is an unknown one.
func Declare(list []stmt.Declaration) Declarations {
	all := Declarations{}
	for _, d := range list {
		schema, name := qualified(dottedName(d.Function))
		parsed := declaration{schema: schema}
		for _, table := range d.Reads {
			parsed.reads = append(parsed.reads, dottedName(table))
		}
		for _, table := range d.Writes {
			parsed.writes = append(parsed.writes, dottedName(table))
		}
		all[name] = append(all[name], parsed)
	}
	return all
}

func dottedName(sql string) (parts []string) {
	tokens, _ := syntax.Tokens(sql, false)
	if len(tokens)%2 == 0 {
		return nil
	}
	for i, t := range tokens {
		if i%2 == 0 {
			parts = append(parts, t.Name())
		} else if !t.Is(".") {
			return nil
		}
	}
	return parts
}

func (d Declarations) of(f *catalog.Function) (matching []declaration) {
	for _, candidate := range d[f.Name] {
		if candidate.schema == "" || candidate.schema == f.Schema {
			matching = append(matching, candidate)
		}
	}
	return matching
}

// declared records any read or write of the declared tables, with their own hidden work.
func (p *planner) declared(list []declaration) {
	p.result.Traits |= stmt.CatchesErrors // for all that is known
	for _, d := range list {
		for _, name := range d.reads {
			if r, _ := p.relation(qualified(name)); r != nil {
				p.detached(func() { p.useWhole(p.read(r).item) })
			}
		}
		for _, name := range d.writes {
			schema, table := qualified(name)
			for _, event := range []catalog.Events{catalog.OnInsert, catalog.OnUpdate, catalog.OnDelete} {
				p.detached(func() {
					p.writeAnyhow(p.target(&rangeVar{Schemaname: schema, Relname: table, Inh: true}, event, false), event)
				})
			}
		}
	}
}

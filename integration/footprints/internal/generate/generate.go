// Package generate draws schemas and scripts that combine PostgreSQL's features.
//
// All tables and views but docs have the columns id, a, b, s and n, and all values come from a
// small pool, so that any statement fits any relation and conditions often match. Each
// schema has only a few features: one that widens every footprint would hide the rest.
// The server rejects some of what is drawn, which costs only time.
package generate

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
)

// Schema is a database's definition, and a source of scripts for it.
type Schema struct {
	Setup []string
	// Redefinitions each give something in Setup another meaning.
	Redefinitions []string

	random *rand.Rand
	names  int
	// grammar holds the alternatives for each <symbol>. Features add their own.
	grammar map[string][]string
}

var symbol = regexp.MustCompile(`<[a-z_]+>`)

// expand replaces each <symbol> with one of its alternatives.
func (s *Schema) expand(text string) string {
	return symbol.ReplaceAllStringFunc(text, func(name string) string {
		return s.pick(s.grammar[strings.Trim(name, "<>")]...)
	})
}

func (s *Schema) pick(alternatives ...string) string {
	return s.expand(alternatives[s.random.IntN(len(alternatives))])
}

func (s *Schema) oneIn(n int) bool { return s.random.IntN(n) == 0 }

func (s *Schema) name(prefix string) string {
	s.names++
	return fmt.Sprint(prefix, s.names)
}

// add appends a statement to the setup.
func (s *Schema) add(parts ...string) { s.Setup = append(s.Setup, s.expand(strings.Join(parts, ""))) }

// replaceable adds a CREATE statement, and draws it again as a redefinition.
func (s *Schema) replaceable(parts ...string) {
	s.add("CREATE ", strings.Join(parts, ""))
	s.Redefinitions = append(s.Redefinitions, s.expand("CREATE OR REPLACE "+strings.Join(parts, "")))
}

// offer adds alternatives to a symbol.
func (s *Schema) offer(name string, alternatives ...string) {
	s.grammar[name] = append(s.grammar[name], alternatives...)
}

// New draws the schema of a seed.
func New(seed uint64) *Schema {
	s := &Schema{random: rand.New(rand.NewPCG(seed, 1)), grammar: baseGrammar()}
	s.tables()
	for range 1 + s.random.IntN(5) {
		features[s.random.IntN(len(features))](s)
	}
	for range s.random.IntN(3) {
		narrowings[s.random.IntN(len(narrowings))](s)
	}
	if s.oneIn(4) {
		s.policies()
	}
	return s
}

// Script draws one transaction's statements.
func (s *Schema) Script() (script []string) {
	for range 1 + s.random.IntN(2) {
		script = append(script, strings.Split(s.pick("<passage>"), separator)...)
	}
	return script
}

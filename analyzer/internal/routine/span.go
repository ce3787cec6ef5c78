package routine

import "github.com/unskew/unskew/analyzer/internal/syntax"

// span is a run of tokens. Reading from it shortens it.
type span []syntax.Token

// at returns token i, or an EOF token if there is none.
func (s *span) at(i int) syntax.Token {
	if i < 0 || i >= len(*s) {
		return syntax.Token{}
	}
	return (*s)[i]
}

func (s *span) next() syntax.Token {
	t := s.at(0)
	if len(*s) > 0 {
		*s = (*s)[1:]
	}
	return t
}

// take passes the first token if it is one of the given keywords and symbols.
func (s *span) take(texts ...string) bool {
	if !s.at(0).IsAny(texts...) {
		return false
	}
	s.next()
	return true
}

// index finds the first of stops outside brackets, or returns -1. A word after a
// dot is a field, not a keyword.
func (s *span) index(stops ...string) int {
	depth := 0
	for i, t := range *s {
		switch {
		case t.Kind == syntax.Word && s.at(i-1).Is("."):
		case depth == 0 && t.IsAny(stops...):
			return i
		case t.IsAny("(", "["):
			depth++
		case t.IsAny(")", "]"):
			depth--
		}
	}
	return -1
}

// split cuts s at each separator outside brackets.
func (s *span) split(separator string) []span {
	var parts []span
	for rest := *s; ; {
		i := rest.index(separator)
		if i < 0 {
			return append(parts, rest)
		}
		parts, rest = append(parts, rest[:i]), rest[i+1:]
	}
}

// dottedName reads name.name... It returns nil if s starts with no name.
func (s *span) dottedName() []string {
	var parts []string
	for {
		t := s.next()
		name := t.Name()
		if t.Kind == syntax.Parameter {
			name = t.Text
		}
		if name == "" {
			return nil
		}
		if parts = append(parts, name); !s.take(".") {
			return parts
		}
	}
}

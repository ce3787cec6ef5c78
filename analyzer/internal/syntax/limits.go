package syntax

import (
	"strings"
	"unicode/utf8"
)

// Limits on what the parser is given. It walks its tree recursively in C, where
// running out of stack or memory ends the process.
const (
	// MaxBytes bounds the length of the text.
	MaxBytes = 64 << 20
	// MaxTokens bounds the size of the tree.
	MaxTokens = 1 << 20
	// MaxDepth bounds its depth, counted in the tokens that may add a level.
	MaxDepth = 2000
)

// Why text is kept from the parser.
const (
	reasonNUL       = "SQL contains a NUL byte"
	reasonEncoding  = "SQL is not valid UTF-8"
	reasonMalformed = "SQL has a malformed or unterminated token"
	reasonBackslash = "SQL has a backslash in a string while standard_conforming_strings is off"
	reasonTooLarge  = "SQL is too large to analyse"
	reasonTooDeep   = "SQL is nested too deeply to analyse"
)

func checkBytes(sql string) string {
	switch {
	case len(sql) > MaxBytes:
		return reasonTooLarge
	case strings.IndexByte(sql, 0) >= 0:
		return reasonNUL
	case !utf8.ValidString(sql):
		return reasonEncoding
	}
	return ""
}

// checkLimits says why sql, which has that many tokens, must not be parsed, or "".
func checkLimits(sql string, tokens int) string {
	if reason := checkBytes(sql); reason != "" {
		return reason
	}
	switch {
	case tokens > MaxTokens:
		return reasonTooLarge
	case tokens > MaxDepth && tooDeep(sql):
		return reasonTooDeep
	}
	return ""
}

// level estimates, from above, the depth of the tree for the text inside one
// pair of brackets or one CASE. That text is a flat list of items, separated by
// commas, AND, OR and the like. Within an item, any word or operator may nest.
type level struct {
	isCase   bool
	spanning int // joins and set operations, which nest across items
	deepest  int // of the finished items

	chain    int // tokens of the current item that may nest
	inner    int // depth of its deepest brackets
	betweens int // its BETWEENs that still wait for their AND
}

func (v *level) depth() int { return v.spanning + max(v.deepest, v.chain+v.inner) }

func (v *level) endItem() {
	v.deepest = max(v.deepest, v.chain+v.inner)
	v.chain, v.inner, v.betweens = 0, 0, 0
}

// levels is the stack of open brackets, on top of the statement's own level.
type levels []level

func (s levels) top() *level { return &s[len(s)-1] }

func (s levels) pop() levels {
	rest := s[:len(s)-1]
	rest.top().inner = max(rest.top().inner, s.top().depth())
	return rest
}

func (s levels) add(t Token) levels {
	switch top := s.top(); {
	case t.IsAny("(", "[", "case"):
		top.chain++
		return append(s, level{isCase: t.Kind == Word})
	case t.IsAny(")", "]"):
		for s.top().isCase { // a column labelled "case"
			s = s.pop()
		}
		if len(s) > 1 {
			return s.pop()
		}
	case t.Is("end") && top.isCase:
		return s.pop()
	case t.Is("and") && top.betweens > 0:
		top.betweens--
	case t.IsAny(",", "and", "or", "when", "then", "else", ";"):
		top.endItem()
	case t.IsAny("join", "union", "intersect", "except"):
		top.spanning++
		top.endItem()
	case t.Is("between"):
		top.betweens++
		top.chain++
	default:
		top.chain++
	}
	return s
}

func tooDeep(sql string) bool {
	stack := levels{{}}
	l := lexer{src: sql}
	afterDot := false
	for t := l.next(); t.Kind != EOF; t = l.next() {
		// A word after a dot is a name, whatever it spells.
		isField := afterDot && t.Kind == Word
		afterDot = t.Is(".")
		if isField || afterDot || t.Kind != Word && t.Kind != Symbol {
			continue
		}
		if stack = stack.add(t); len(stack) > MaxDepth {
			return true
		}
	}
	for len(stack) > 1 {
		stack = stack.pop()
	}
	return stack.top().depth() > MaxDepth
}

// Package syntax splits SQL into statements, says what kind each one is, and
// guards the parser against input that would crash the process.
package syntax

import (
	"math"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/unskew/unskew/internal/stmt"
)

// Split returns the statements of sql: at least one. It needs no parser, never
// fails, and takes linear time. backslashEscapes says that
// standard_conforming_strings is off.
//
// In a Shape, ?i stands for an integer that fits int4, ?l for a longer one that
// fits int8, ?n for any other number, ?s for a string, ?u for a string that was
// not decoded, and ?b and ?x for bit strings. The Shape of an Unparsable
// statement ends in ?!. Type modifiers and the body of a DO block are literals
// too, so what is cached by Shape must not depend on their values.
//
// Literal.At equals the location of the parser's A_Const, except that the parser
// folds a minus sign into a number and then gives the sign's location.
func Split(sql string, backslashEscapes bool) []*stmt.Statement {
	if strings.IndexByte(sql, 0) >= 0 {
		// The server would see only the text before it.
		return []*stmt.Statement{{
			Kind: stmt.Refused, Refusal: reasonNUL, Unparsable: reasonNUL,
			Text: sql, End: len(sql), Shape: unparsableMark,
		}}
	}
	var statements []*stmt.Statement
	l := lexer{src: sql, backslashEscapes: backslashEscapes}
	for offset := 0; l.pos < len(sql); {
		start := l.pos
		if s := readStatement(&l); s != nil {
			s.Offset = offset
			statements = append(statements, s)
		}
		if l.pos < len(sql) {
			offset += utf8.RuneCountInString(sql[start:l.pos])
		}
	}
	if statements == nil {
		l.pos = 0
		return []*stmt.Statement{{Kind: stmt.Empty, Text: sql[:l.next().At]}}
	}
	return statements
}

const unparsableMark = "?!"

// readStatement reads up to and past the next semicolon that ends a statement.
// It returns nil if there is no token before it.
func readStatement(l *lexer) *stmt.Statement {
	start := l.pos
	t := l.next()
	if t.Kind == EOF || t.Is(";") {
		return nil
	}
	var (
		s            = new(stmt.Statement)
		first        = t
		shape        = make([]byte, 0, 512)
		literals     = make([]stmt.Literal, 0, 16)
		bounds       boundary
		previous     = Token{At: t.At}
		inFloat      bool
		malformed    bool
		count, depth int
	)
	for ; t.Kind != EOF && !bounds.endsAt(t, l); previous, t = t, l.next() {
		count++
		switch {
		case t.Is("("):
			depth++
		case t.Is(")"):
			depth--
		case depth == 0 && s.ListEnd == 0 && t.Is("from") && first.IsAny("select", "with") && !previous.IsAny("distinct", "as", "."):
			s.ListEnd = previous.End() - start
		}
		s.ProtocolMatters = s.ProtocolMatters || t.Kind == Parameter || t.Is("pg_cursors")
		// After the operator ?, a space keeps a name from looking like a placeholder.
		if t.At > previous.End() || previous.Kind == Symbol && shape[len(shape)-1] == '?' {
			shape = append(shape, ' ')
		}
		switch {
		case t.Kind == Invalid:
			malformed = true
			shape = append(shape, unparsableMark...)
		case t.Kind == Number && !inFloat, t.Kind == String, t.Kind == Bits:
			literal, placeholder := readLiteral(t, l.backslashEscapes)
			literal.At = t.At - start
			literals = append(literals, literal)
			shape = append(shape, '?', placeholder)
			if l.backslashEscapes && t.Text[0] == '\'' && strings.Contains(t.Text, `\`) {
				s.Unparsable = reasonBackslash
			}
		default:
			shape = append(shape, t.Text...)
		}
		// The precision of float(p) stays in the shape: the parser picks a type by it.
		inFloat = t.Text == "(" && previous.Is("float")
	}
	s.Text, s.End = l.src[start:t.At], previous.End()-start
	s.Literals = append(s.Literals, literals...)
	s.ProtocolMatters = s.ProtocolMatters || first.IsAny("insert", "update", "delete", "merge", "with", "execute", "fetch", "explain", "call")
	if malformed {
		s.Unparsable = reasonMalformed
	} else if !first.IsAny("select", "insert", "update", "delete", "with") {
		classify(s, l.backslashEscapes)
	}
	if s.Unparsable == "" {
		s.Unparsable = checkLimits(s.Text, count)
	}
	if s.Unparsable != "" {
		shape = append(shape, " "+unparsableMark...)
	}
	s.Shape = string(shape)
	return s
}

func readLiteral(t Token, backslashEscapes bool) (literal stmt.Literal, placeholder byte) {
	switch t.Kind {
	case Number:
		return stmt.Literal{Kind: stmt.Number, Value: t.Text}, numberPlaceholder(t.Text)
	case Bits:
		return stmt.Literal{}, lower(t.Text[0])
	}
	if value, ok := stringValue(t.Text, backslashEscapes); ok {
		return stmt.Literal{Kind: stmt.String, Value: value}, 's'
	}
	return stmt.Literal{}, 'u'
}

// numberPlaceholder tells apart the numbers to which the server gives different types.
func numberPlaceholder(text string) byte {
	switch n, ok := integerValue(text); {
	case !ok:
		return 'n'
	case n > math.MaxInt32:
		return 'l'
	}
	return 'i'
}

func integerValue(text string) (int64, bool) {
	base := basePrefix(text)
	if base != 10 {
		text = text[2:]
	} else if strings.IndexByte(text, '.') >= 0 {
		return 0, false
	}
	n, err := strconv.ParseInt(strings.ReplaceAll(text, "_", ""), base, 64)
	return n, err == nil
}

// boundary finds the semicolon that ends a statement. Those in parentheses
// (CREATE RULE) and in BEGIN ATOMIC ... END do not.
type boundary struct {
	parentheses int
	bodies      int  // open BEGIN ATOMIC blocks
	started     bool // the innermost statement has a token
	routine     bool // the innermost statement creates a routine
	afterBegin  bool
}

// endsAt takes each token in turn, with the lexer just past it.
func (b *boundary) endsAt(t Token, l *lexer) bool {
	if !b.started {
		b.started = true
		b.routine = t.Is("create") && createsRoutine(*l)
		// No statement in a body starts with END, so CASE needs no tracking.
		if b.bodies > 0 && t.Is("end") {
			b.bodies--
		}
	}
	if t.Kind == Symbol {
		switch t.Text[0] {
		case '(':
			b.parentheses++
		case ')':
			b.parentheses = max(b.parentheses-1, 0)
		case ';':
			if b.parentheses == 0 {
				b.started, b.afterBegin = false, false
				return b.bodies == 0
			}
		}
	}
	if b.routine {
		if b.afterBegin && t.Is("atomic") {
			b.bodies++
			b.started = false
		}
		b.afterBegin = b.parentheses == 0 && t.Is("begin")
	}
	return false
}

func createsRoutine(afterCreate lexer) bool {
	c := newCursor(afterCreate)
	c.take("or", "replace")
	return c.token.IsAny("function", "procedure")
}

package syntax

import (
	"errors"
	"slices"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// TokenKind is the lexical class of a Token.
type TokenKind uint8

// The kinds of Token.
const (
	// EOF is the end of the input.
	EOF TokenKind = iota
	// Word is a keyword or an unquoted name.
	Word
	// QuotedName is "name" or U&"name", with its UESCAPE clause.
	QuotedName
	// Number is an unsigned numeric constant.
	Number
	// String is a string constant in any quoting, with its continuations.
	String
	// Bits is B'...' or X'...'.
	Bits
	// Parameter is $n.
	Parameter
	// Symbol is an operator or punctuation.
	Symbol
	// Invalid is a malformed token, such as a quotation or comment with no end.
	Invalid
)

// Token is one token of SQL.
type Token struct {
	Kind TokenKind
	Text string
	// At is the byte offset of Text in the source.
	At int
}

// maxNameBytes is where the server cuts a name.
const maxNameBytes = 63

// Tokens returns the tokens of sql, without comments. It fails on a malformed
// token, and on input past MaxBytes or MaxTokens.
func Tokens(sql string, backslashEscapes bool) ([]Token, error) {
	if reason := checkBytes(sql); reason != "" {
		return nil, errors.New(reason)
	}
	var tokens []Token
	l := lexer{src: sql, backslashEscapes: backslashEscapes}
	for t := l.next(); t.Kind != EOF; t = l.next() {
		if t.Kind == Invalid {
			return nil, errors.New(reasonMalformed)
		}
		if len(tokens) == MaxTokens {
			return nil, errors.New(reasonTooLarge)
		}
		tokens = append(tokens, t)
	}
	return tokens, nil
}

// End is the byte offset after the token.
func (t Token) End() int { return t.At + len(t.Text) }

// Is reports whether t is the given symbol, or the keyword given in lower case.
func (t Token) Is(text string) bool {
	return (t.Kind == Word || t.Kind == Symbol) && equalFold(t.Text, text)
}

// IsAny reports whether t is one of the given symbols and keywords.
func (t Token) IsAny(texts ...string) bool { return slices.ContainsFunc(texts, t.Is) }

// Name returns the name that t spells, folded and cut as the server does, or ""
// if it spells none.
func (t Token) Name() string {
	var name string
	switch {
	case t.Kind == Word:
		name = fold(t.Text)
	case t.Kind != QuotedName:
		return ""
	case t.Text[0] == '"':
		name = strings.ReplaceAll(t.Text[1:len(t.Text)-1], `""`, `"`)
	default:
		l := lexer{src: t.Text}
		_, end := l.quotedName(2)
		name, _ = decodeUnicode(strings.ReplaceAll(t.Text[3:end-1], `""`, `"`), t.Text[end:])
	}
	if len(name) <= maxNameBytes {
		return name
	}
	end := maxNameBytes
	for end > maxNameBytes-utf8.UTFMax && !utf8.RuneStart(name[end]) {
		end--
	}
	return name[:end]
}

// The server folds ASCII letters only, unlike package strings.
func lower(c byte) byte {
	if c >= 'A' && c <= 'Z' {
		return c | 0x20
	}
	return c
}

func fold(s string) string {
	folded := []byte(s)
	for i, c := range folded {
		folded[i] = lower(c)
	}
	return string(folded)
}

func equalFold(s, folded string) bool {
	if len(s) != len(folded) {
		return false
	}
	for i := range len(s) {
		if lower(s[i]) != folded[i] {
			return false
		}
	}
	return true
}

// stringValue undoes the quoting of a String token. It fails on an escape that
// the server would refuse.
func stringValue(text string, backslashEscapes bool) (string, bool) {
	switch lower(text[0]) {
	case '$':
		tag := strings.IndexByte(text[1:], '$') + 2
		return text[tag : len(text)-tag], true
	case 'e':
		value, _, ok := joinPieces(text[1:], true)
		return value, ok
	case 'u':
		value, clause, _ := joinPieces(text[2:], false)
		return decodeUnicode(value, clause)
	}
	value, _, ok := joinPieces(text, backslashEscapes)
	return value, ok
}

// joinPieces decodes the quoted pieces at the start of text and returns the rest.
func joinPieces(text string, escapes bool) (value, rest string, ok bool) {
	if inner := text[1 : len(text)-1]; strings.IndexByte(inner, '\'') < 0 && (!escapes || strings.IndexByte(inner, '\\') < 0) {
		return inner, "", true
	}
	l := lexer{src: text}
	out := make([]byte, 0, len(text))
	for open := 0; ; {
		end, _ := l.pieceEnd(open, escapes, true)
		for piece := text[open+1 : end-1]; piece != ""; {
			used := 1
			switch c := piece[0]; {
			case c == '\\' && escapes:
				if out, used = appendEscape(out, piece); used == 0 {
					return "", "", false
				}
			case c == '\'':
				out, used = append(out, c), 2
			default:
				out = append(out, c)
			}
			piece = piece[used:]
		}
		var more bool
		if open, more = l.continuation(end); !more {
			value = string(out)
			return value, text[end:], utf8.ValidString(value) && strings.IndexByte(value, 0) < 0
		}
	}
}

// appendEscape decodes the backslash escape that starts s, and returns its
// length, or 0 if it is invalid.
func appendEscape(out []byte, s string) ([]byte, int) {
	c := s[1]
	if c == 'u' || c == 'U' {
		return appendCodePoint(out, s, func(s string) (rune, int) {
			if strings.HasPrefix(s, `\u`) {
				return hexAfter(s, 2, 4)
			}
			if strings.HasPrefix(s, `\U`) {
				return hexAfter(s, 2, 8)
			}
			return 0, 0
		})
	}
	if value, n := leadingDigits(s[1:], 8, 3); n > 0 {
		return append(out, byte(value)), 1 + n
	}
	if value, n := leadingDigits(s[2:], 16, 2); c == 'x' && n > 0 {
		return append(out, byte(value)), 2 + n
	}
	if i := strings.IndexByte("bfnrt", c); i >= 0 {
		c = "\b\f\n\r\t"[i]
	} else if c == 'v' {
		return out, 0 // a letter before PostgreSQL 17, and a vertical tab since
	}
	return append(out, c), 2
}

// decodeUnicode decodes the inside of a U& token, given its UESCAPE clause or "".
func decodeUnicode(s, clause string) (string, bool) {
	escape := byte('\\')
	if clause != "" {
		l := lexer{src: clause}
		l.next()
		t := l.next()
		if t.Kind != String {
			return "", false
		}
		value, ok := stringValue(t.Text, false)
		if !ok || len(value) != 1 || digitValue(value[0]) < 16 || strings.ContainsAny(value, "+'\" \t\n\r\f") {
			return "", false
		}
		escape = value[0]
	}
	read := func(s string) (rune, int) {
		if len(s) < 2 || s[0] != escape {
			return 0, 0
		}
		if s[1] == '+' {
			return hexAfter(s, 2, 6)
		}
		return hexAfter(s, 1, 4)
	}
	var out []byte
	var used int
	for ; s != ""; s = s[used:] {
		switch {
		case s[0] != escape:
			out, used = append(out, s[0]), 1
		case len(s) > 1 && s[1] == escape:
			out, used = append(out, escape), 2
		default:
			if out, used = appendCodePoint(out, s, read); used == 0 {
				return "", false
			}
		}
	}
	return string(out), true
}

// appendCodePoint decodes one escaped code point, or a surrogate pair, with read.
func appendCodePoint(out []byte, s string, read func(string) (r rune, length int)) ([]byte, int) {
	r, used := read(s)
	if utf16.IsSurrogate(r) {
		second, n := read(s[used:])
		if r, used = utf16.DecodeRune(r, second), used+n; r == utf8.RuneError {
			return out, 0
		}
	}
	if r == 0 || !utf8.ValidRune(r) {
		return out, 0
	}
	return utf8.AppendRune(out, r), used
}

// hexAfter reads exactly count hexadecimal digits after a prefix, or gives zeros.
func hexAfter(s string, prefix, count int) (r rune, length int) {
	value, n := leadingDigits(s[prefix:], 16, count)
	if n < count || value > utf8.MaxRune {
		return 0, 0
	}
	return rune(value), prefix + count
}

func leadingDigits(s string, base, most int) (value int64, n int) {
	for ; n < most && n < len(s) && digitValue(s[n]) < base; n++ {
		value = value*int64(base) + int64(digitValue(s[n]))
	}
	return value, n
}

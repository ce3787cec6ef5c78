package syntax

import "strings"

// lexer cuts SQL into the tokens that the server's scanner finds. It is a small
// value, so looking ahead is done on a copy.
type lexer struct {
	src              string
	pos              int
	backslashEscapes bool
	signsUntil       int // see operatorEnd
}

// Classes of bytes.
const (
	blank uint8 = 1 << iota
	letter
	digit
	wordPart
	operatorPart
)

var classes = func() (c [256]uint8) {
	for b := range c {
		switch {
		case b >= 0x80, b == '_', b|0x20 >= 'a' && b|0x20 <= 'z':
			c[b] = letter | wordPart
		case b >= '0' && b <= '9':
			c[b] = digit | wordPart
		case b == '$':
			c[b] = wordPart
		case strings.IndexByte(" \t\n\r\f\v", byte(b)) >= 0:
			c[b] = blank
		case strings.IndexByte("~!@#^&|`?+-*/%<>=", byte(b)) >= 0:
			c[b] = operatorPart
		}
	}
	return c
}()

// at returns the byte at i, or 0 past the end.
func (l *lexer) at(i int) byte {
	if i < len(l.src) {
		return l.src[i]
	}
	return 0
}

// skip returns the first position from i whose byte is not of the class.
func (l *lexer) skip(i int, class uint8) int {
	for i < len(l.src) && classes[l.src[i]]&class != 0 {
		i++
	}
	return i
}

func (l *lexer) next() Token {
	if !l.skipGap() {
		return l.emit(Invalid, len(l.src))
	}
	i := l.pos
	if i == len(l.src) {
		return Token{At: i}
	}
	c, following := l.src[i], l.at(i+1)
	switch class := classes[c]; {
	case class&letter != 0:
		return l.wordOrPrefixed(c|0x20, following)
	case class&digit != 0, c == '.' && classes[following]&digit != 0:
		return l.emit(l.number(i))
	case class&operatorPart != 0:
		return l.emit(Symbol, l.operatorEnd(i))
	case c == '\'':
		return l.emit(l.quoted(String, i, l.backslashEscapes))
	case c == '"':
		return l.emit(l.quotedName(i))
	case c == '$':
		return l.emit(l.dollar(i))
	case c == ':' && (following == ':' || following == '='), c == '.' && following == '.':
		return l.emit(Symbol, i+2)
	}
	return l.emit(Symbol, i+1)
}

func (l *lexer) emit(kind TokenKind, end int) Token {
	t := Token{Kind: kind, Text: l.src[l.pos:end], At: l.pos}
	l.pos = end
	return t
}

// skipGap passes blanks and comments. It stops at a comment that has no end,
// and then returns false.
func (l *lexer) skipGap() bool {
	for {
		l.pos = l.skip(l.pos, blank)
		switch c := l.at(l.pos); {
		case c == '-' && l.at(l.pos+1) == '-':
			l.pos = l.lineEnd(l.pos)
		case c == '/' && l.at(l.pos+1) == '*':
			end, ok := l.blockCommentEnd(l.pos)
			if !ok {
				return false
			}
			l.pos = end
		default:
			return true
		}
	}
}

func (l *lexer) lineEnd(i int) int {
	for i < len(l.src) && l.src[i] != '\n' && l.src[i] != '\r' {
		i++
	}
	return i
}

func (l *lexer) blockCommentEnd(i int) (int, bool) {
	for depth := 0; i+1 < len(l.src); {
		switch l.src[i : i+2] {
		case "/*":
			depth++
			i += 2
		case "*/":
			i += 2
			if depth--; depth == 0 {
				return i, true
			}
		default:
			i++
		}
	}
	return 0, false
}

func (l *lexer) wordOrPrefixed(lower, following byte) Token {
	i := l.pos
	switch {
	case following == '\'' && lower == 'e':
		return l.emit(l.quoted(String, i+1, true))
	case following == '\'' && (lower == 'b' || lower == 'x'):
		return l.emit(l.quoted(Bits, i+1, false))
	case following == '&' && lower == 'u' && l.at(i+2) == '\'':
		return l.emit(l.withEscapeClause(l.quoted(String, i+2, false)))
	case following == '&' && lower == 'u' && l.at(i+2) == '"':
		return l.emit(l.withEscapeClause(l.quotedName(i + 2)))
	}
	return l.emit(Word, l.skip(i, wordPart))
}

// withEscapeClause extends a U& token that ends at end over its UESCAPE clause.
func (l *lexer) withEscapeClause(kind TokenKind, end int) (TokenKind, int) {
	ahead := lexer{src: l.src, pos: end, backslashEscapes: l.backslashEscapes}
	if !ahead.skipGap() {
		return kind, end
	}
	wordEnd := l.skip(ahead.pos, wordPart)
	if !equalFold(l.src[ahead.pos:wordEnd], "uescape") {
		return kind, end
	}
	ahead.pos = wordEnd
	// Another U& token may not follow, and reading it would recurse.
	if !ahead.skipGap() || l.at(ahead.pos)|0x20 == 'u' || ahead.next().Kind != String {
		return Invalid, wordEnd
	}
	return kind, ahead.pos
}

// quoted finds the end of the constant whose opening quote is at i.
func (l *lexer) quoted(kind TokenKind, i int, escapes bool) (TokenKind, int) {
	for {
		end, ok := l.pieceEnd(i, escapes, kind == String)
		if !ok {
			return Invalid, len(l.src)
		}
		if i, ok = l.continuation(end); !ok {
			return kind, end
		}
	}
}

// pieceEnd returns the position after the quote that closes the one at i.
func (l *lexer) pieceEnd(i int, escapes, doubling bool) (int, bool) {
	for i++; i < len(l.src); i++ {
		switch c := l.src[i]; {
		case c == '\\' && escapes, c == '\'' && doubling && l.at(i+1) == '\'':
			i++
		case c == '\'':
			return i + 1, true
		}
	}
	return 0, false
}

// continuation finds the quote at which a constant that stopped at i goes on:
// only blanks and line comments lie between, with at least one line end.
func (l *lexer) continuation(i int) (int, bool) {
	for newLine := false; ; {
		switch c := l.at(i); {
		case classes[c]&blank != 0:
			newLine = newLine || c == '\n' || c == '\r'
			i++
		case c == '-' && l.at(i+1) == '-':
			i = l.lineEnd(i)
		default:
			return i, newLine && c == '\''
		}
	}
}

func (l *lexer) quotedName(open int) (TokenKind, int) {
	for i := open + 1; i < len(l.src); i++ {
		switch {
		case l.src[i] != '"':
		case l.at(i+1) == '"':
			i++
		case i == open+1:
			return Invalid, i + 1
		default:
			return QuotedName, i + 1
		}
	}
	return Invalid, len(l.src)
}

func (l *lexer) dollar(i int) (TokenKind, int) {
	if classes[l.at(i+1)]&digit != 0 {
		return Parameter, l.skip(i+1, digit)
	}
	tagEnd := l.skip(i+1, letter|digit)
	if l.at(tagEnd) != '$' {
		return Symbol, i + 1
	}
	// A tag holds no inner dollar sign, so trying each one in turn is linear.
	tag := l.src[i : tagEnd+1]
	for i = tagEnd + 1; ; i++ {
		n := strings.IndexByte(l.src[i:], '$')
		if n < 0 {
			return Invalid, len(l.src)
		}
		if i += n; strings.HasPrefix(l.src[i:], tag) {
			return String, i + len(tag)
		}
	}
}

func (l *lexer) number(start int) (TokenKind, int) {
	if base := basePrefix(l.src[start:]); base != 10 {
		end := l.skip(start, wordPart)
		if end == start+2 || l.digits(start+2, base) != end {
			return Invalid, end
		}
		return Number, end
	}
	i := l.digits(start, 10)
	if l.at(i) == '.' && l.at(i+1) != '.' {
		if i++; classes[l.at(i)]&digit != 0 {
			i = l.digits(i, 10)
		}
	}
	if l.at(i)|0x20 == 'e' {
		exponent := i + 1
		if c := l.at(exponent); c == '+' || c == '-' {
			exponent++
		}
		if classes[l.at(exponent)]&digit != 0 {
			i = l.digits(exponent, 10)
		}
	}
	if classes[l.at(i)]&letter == 0 {
		return Number, i
	}
	// Servers before 15 start a new token at the letter, and later ones refuse
	// the statement. For the older ones, an underscore has already started it.
	if strings.Contains(l.src[start:i], "_") {
		i = l.skip(i, wordPart)
	}
	return Invalid, i
}

// digits passes digits of a base, each of which may follow an underscore.
func (l *lexer) digits(i, base int) int {
	for {
		switch {
		case digitValue(l.at(i)) < base:
			i++
		case l.at(i) == '_' && digitValue(l.at(i+1)) < base:
			i += 2
		default:
			return i
		}
	}
}

func basePrefix(number string) int {
	if len(number) > 1 && number[0] == '0' {
		switch number[1] | 0x20 {
		case 'x':
			return 16
		case 'o':
			return 8
		case 'b':
			return 2
		}
	}
	return 10
}

// digitValue returns 16 for a byte that is no hexadecimal digit.
func digitValue(c byte) int {
	switch {
	case c >= '0' && c <= '9':
		return int(c - '0')
	case c|0x20 >= 'a' && c|0x20 <= 'f':
		return int(c|0x20-'a') + 10
	}
	return 16
}

// operatorEnd applies the server's two rules: an operator stops at a comment,
// and ends in a sign only if it holds a character that SQL's own operators lack.
func (l *lexer) operatorEnd(start int) int {
	// Signs shed by the operator before are tokens of their own. Saying so here
	// keeps a long run of them from being scanned once for each.
	if start < l.signsUntil {
		return start + 1
	}
	end := start + 1
	for classes[l.at(end)]&operatorPart != 0 && !strings.HasPrefix(l.src[end:], "--") && !strings.HasPrefix(l.src[end:], "/*") {
		end++
	}
	if end == start+1 || strings.ContainsAny(l.src[start:end], "~!@#^&|`?%") {
		return end
	}
	l.signsUntil = end
	return start + 1 + len(strings.TrimRight(l.src[start+1:end], "+-"))
}

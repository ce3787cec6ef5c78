package syntax

import "errors"

// Bare returns sql as the parser is to have it, with every token where it was. It
// refuses input that could crash the parser.
func Bare(sql string) (string, error) {
	if len(sql) > MaxBytes {
		return "", errors.New(reasonTooLarge)
	}
	bare, tokens, ok := blankComments(sql)
	if !ok {
		return "", errors.New(reasonMalformed)
	}
	if reason := checkLimits(sql, tokens); reason != "" {
		return "", errors.New(reason)
	}
	return bare, nil
}

// blankComments puts spaces in place of all that lies between tokens. Unlike the
// server, pg_query takes a comment for a token: it rejects one inside NOT IN or
// a continued string. The result is false if a token is malformed.
func blankComments(sql string) (bare string, tokens int, ok bool) {
	out := []byte(sql)
	fill := func(from, to int, c byte) {
		for i := from; i < to; i++ {
			out[i] = c
		}
	}
	l := lexer{src: sql}
	for ; ; tokens++ {
		gap := l.pos
		t := l.next()
		fill(gap, t.At, ' ')
		switch {
		case t.Kind == EOF:
			return string(out), tokens, true
		case t.Kind == Invalid:
			return "", 0, false
		case t.Kind == Bits, t.Kind == String && t.Text[0] != '$':
			open := t.At
			for sql[open] != '\'' {
				open++
			}
			for {
				end, _ := l.pieceEnd(open, lower(t.Text[0]) == 'e', t.Kind == String)
				var more bool
				if open, more = l.continuation(end); !more {
					l.pos = end
					break
				}
				fill(end, open, '\n')
			}
		case t.Kind == QuotedName && t.Text[0] != '"':
			// As for a string, a UESCAPE clause is read again, for its comments.
			_, l.pos = l.quotedName(t.At + len("U&"))
		}
	}
}

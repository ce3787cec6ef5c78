package template

import (
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/pgvalue"
)

// Tokenized returns the columns whose tokens c confines, and the other columns that it does.
func (c *Cond) Tokenized() (tokenized, plain conflict.Columns) {
	c.each(func(leaf *Cond) {
		if pgvalue.IsTokenColumn(leaf.Column) {
			tokenized |= leaf.Column.Set()
		} else {
			plain |= leaf.Column.Set()
		}
	})
	return tokenized, plain
}

// ForWrite returns c without what names only some of a row's tokens.
func (c *Cond) ForWrite() *Cond {
	return c.Map(func(leaf *Cond) *Cond {
		if leaf.Tokenizer.Kind.IsMany() && leaf.Op != Tokens && leaf.Op != Field {
			return nil
		}
		return leaf
	})
}

// appendTokens is appendSpans for a token column.
func (e *evaluator) appendTokens(c *Cond, o pgvalue.Operand) bool {
	var ok bool
	switch z := c.Tokenizer; c.Op {
	case Tokens, Field:
		e.encoded, ok = z.All(e.encoded[:0], o)
	case Contains:
		e.encoded, ok = z.One(e.encoded[:0], o)
	case Shares:
		e.encoded, ok = z.Any(e.encoded[:0], o)
	case HasPart:
		e.encoded, ok = z.Part(e.encoded[:0], o, c.Type)
	default:
		first, last, ok := z.Network(o)
		lo, _ := e.value(append(e.bytes, first...), true)
		hi, _ := e.value(append(e.bytes, last...), true)
		e.spans = append(e.spans, span{lo: lo, hi: hi})
		return ok
	}
	from := len(e.spans)
	for i := 0; ok && i < len(e.encoded); i++ {
		var v extent
		v, ok = e.stored(append(e.bytes, e.encoded[i]...), true)
		e.spans = append(e.spans, span{lo: v, hi: v})
	}
	clear(e.encoded)
	e.normalize(from)
	return ok
}

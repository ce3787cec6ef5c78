package planner

import (
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgvalue"
)

// A condition bounds a column's tokens (see package pgvalue) if it uses a built-in operator,
// or citext's, on a constant and one of these:
//
//	text, citext  the column under any of lower, upper and trim; with =
//	inet          the column; with =, << or <<=
//	array         the column; with =, @>, && or = ANY
//	jsonb         the column or a part; with = or @>. The text of a part, or its integer; with =
//
// A write gives a column's tokens if an index needs them, or a reader was seen to.

// tokened is a term whose tokens are among those of a column.
type tokened struct {
	column *variable
	pgvalue.Tokenizer
	// isText marks the text of a part of a document. as is the integer type that this was cast to.
	isText bool
	as     pgvalue.Type
}

// spelt is a constant that has the same tokens of a kind as a term.
type spelt struct {
	value *template.Value
	kind  pgvalue.TokenKind
}

// isCitext reports whether t is that type, with no casts but its own.
func (p *planner) isCitext(t *catalog.Type) bool {
	return t != nil && t.Extension == "citext" && t.Name == "citext" && !slices.ContainsFunc(p.Catalog.Casts(), func(c *catalog.Cast) bool {
		return (c.Source == t.OID || c.Target == t.OID) && c.Extension != t.Extension
	})
}

func (p *planner) tokenizerOf(c *catalog.Column) (z pgvalue.Tokenizer) {
	if !catalog.IsBuiltin(c.Type) && !c.Retyped && c.Collation.Deterministic && p.isCitext(p.Catalog.Type(c.Type)) {
		z = pgvalue.Tokenizer{Kind: pgvalue.Folded, OID: c.Type}
	} else if z = p.typeOf(c).Tokenizer(); z.Kind == pgvalue.Elements && p.isRecast(z.Element.OID, catalog.Explicit) {
		z.Kind = 0
	}
	return z
}

// spelling returns a constant with the tokens that t has as a value of z's column, or nil.
func (t term) spelling(z pgvalue.Tokenizer) *template.Value {
	switch {
	case t.spelt.kind == z.Kind:
		return t.spelt.value
	case z.Kind == pgvalue.Elements:
		t.infer(z.Element, true)
	case t.untyped != nil:
		t.infer(pgvalue.Type{OID: z.OID}, false)
	}
	return t.value
}

func (t *tokened) is(op template.Op, value *template.Value) *fact {
	if value == nil {
		return nil
	}
	return &fact{kind: confinement, v: t.column, cond: &template.Cond{Op: op, Tokenizer: t.Tokenizer, Type: t.as, Values: []*template.Value{value}}}
}

var tokenMirrors = map[string]string{"=": "=", "&&": "&&", "@>": "<@", "<@": "@>", "<<": ">>", ">>": "<<", "<<=": ">>=", ">>=": "<<="}

// compareTokens returns what a built-in operator tells of tokens when it is true.
func compareTokens(op string, a, b term) *fact {
	if a.tokens == nil {
		op, a, b = tokenMirrors[op], b, a
	}
	t := a.tokens
	switch {
	case t == nil || op == "" || b.value == nil && b.spelt.kind != t.Kind:
	case t.Kind == pgvalue.Folded && a.variable != nil && b.value != nil: // its value is bounded
	case t.isText:
		if op == "=" {
			return t.is(template.HasPart, b.value)
		}
	case op == "=", op == "@>" && t.Kind.IsMany():
		return t.is(template.Contains, b.spelling(t.Tokenizer))
	case op == "&&" && t.Kind == pgvalue.Elements:
		return t.is(template.Shares, b.spelling(t.Tokenizer))
	case (op == "<<" || op == "<<=") && t.Kind == pgvalue.Address:
		return t.is(template.InNetwork, b.spelling(t.Tokenizer))
	}
	return nil
}

// hasElement returns what holds when a constant equals an element of an array.
func hasElement(array, element term) *fact {
	if t := array.tokens; t != nil && t.Kind == pgvalue.Elements {
		element.infer(t.Element, false)
		return t.is(template.HasPart, element.value)
	}
	return nil
}

// partOf returns what is known of a built-in operator's result, if it takes a part of a document.
func partOf(op string, document term) term {
	t := document.tokens
	if t == nil || t.Kind != pgvalue.Leaves || t.isText || !slices.Contains([]string{"->", "->>", "#>", "#>>"}, op) {
		return term{}
	}
	return term{tokens: &tokened{column: t.column, Tokenizer: t.Tokenizer, isText: len(op) == len("->>")}}
}

// folded returns what is known of a built-in function's result, if it keeps folded text as it is.
func folded(name string, arguments []term) (out term) {
	if len(arguments) != 1 || !slices.Contains([]string{"lower", "upper", "btrim", "ltrim", "rtrim"}, name) {
		return out
	}
	switch t := arguments[0]; {
	case t.tokens != nil && t.tokens.Kind == pgvalue.Folded:
		out.tokens = t.tokens
	case t.spelt.kind == pgvalue.Folded:
		out.spelt = t.spelt
	case t.value != nil:
		t.infer(pgvalue.Type{OID: pgtype.TextOID}, false)
		out.spelt = spelt{t.value, pgvalue.Folded}
	}
	return out
}

// castTokens returns what is known of a cast's result, if that is only its tokens.
func (p *planner) castTokens(t term, to *catalog.Type) (_ term, ok bool) {
	kind := map[uint32]pgvalue.TokenKind{pgtype.InetOID: pgvalue.Address, pgtype.JSONBOID: pgvalue.Leaves}[to.OID]
	toCitext := p.isCitext(to)
	if toCitext {
		kind = pgvalue.Folded
	}
	isFolded := isText(to.OID) || toCitext
	switch tokens := t.tokens; {
	case !toCitext && p.isRecast(to.OID, catalog.Explicit):
	case t.value != nil && kind != 0:
		t.infer(pgvalue.Type{OID: to.OID}, false)
		return term{spelt: spelt{t.value, kind}}, true
	case isFolded && t.spelt.kind == pgvalue.Folded:
		return term{spelt: t.spelt}, true
	case tokens == nil:
	case isFolded && tokens.Kind == pgvalue.Folded && (t.variable == nil || toCitext), isText(to.OID) && tokens.isText && tokens.as.OID == 0:
		return term{tokens: tokens}, true
	case tokens.isText && tokens.as.OID == 0 && integerWidth(to.OID) > 0:
		cast := *tokens
		cast.as = pgvalue.Type{OID: to.OID, Typmod: pgvalue.NoTypmod}
		return term{tokens: &cast}, true
	}
	return term{}, false
}

// wantedTokens returns the columns of a table whose tokens a write is to give.
func (p *planner) wantedTokens(r *catalog.Relation) conflict.Columns {
	wanted, known := p.tokenized[r]
	if known || p.Scope.ForeignEncoding { // returning a value that the client cannot be sent is an error
		return wanted
	}
	p.tokenized[r] = 0
	for _, index := range r.Indexes {
		for _, part := range index.Keys {
			if c := r.Column(part.Column); c != nil && !p.typeOf(c).Bounded() && (index.Unique || index.Method == "btree") {
				wanted |= c.Number.Set()
			} else if token := p.keyToken(r, part); token != 0 {
				wanted |= token.Set()
			}
		}
	}
	if slices.ContainsFunc(r.Columns, func(c *catalog.Column) bool { return p.tokenizerOf(c).Kind != 0 }) {
		_, learnt := p.Filtered(r.Table)
		wanted |= learnt
	}
	p.tokenized[r] = wanted
	return wanted
}

// keyToken returns the token column in which two rows are equal if they clash in a key part, or 0.
func (p *planner) keyToken(r *catalog.Relation, part catalog.KeyPart) conflict.Column {
	_, it := p.newScan(r)
	var t term
	switch c := it.find(part.Column); {
	case part.Operator != 0 || part.CustomCollation:
	case part.Expression != "" && !part.CustomOpClass:
		scans, accesses := len(p.scans), len(p.result.Accesses)
		p.detached(func() { t = p.storedTerm(levelOf(nil, it), part.Expression) })
		p.scans, p.result.Accesses = p.scans[:scans], p.result.Accesses[:accesses] // indexColumns records those
	case c != nil && c.term.variable == nil && c.term.tokens != nil:
		// citext's own operator class is not built in, and no other is at hand for it.
		if !part.CustomOpClass || c.term.tokens.Kind == pgvalue.Folded && p.onlyHarmless(part.Functions) {
			t = c.term
		}
	}
	if t.tokens == nil || t.tokens.Kind.IsMany() {
		return 0
	}
	return t.tokens.column.column
}

func (p *planner) onlyHarmless(functions []uint32) bool {
	return !slices.ContainsFunc(functions, func(oid uint32) bool {
		f := p.Catalog.Function(oid)
		return f == nil || f.Extension != "citext"
	})
}

// assignedTokens is assigned for the column's tokens.
func (p *planner) assignedTokens(r *catalog.Relation, c *catalog.Column, value term) *template.Cond {
	z := p.tokenizerOf(c)
	if z.Kind == 0 || value.value == nil && value.spelt.kind != z.Kind || p.wantedTokens(r)&c.Number.Set() == 0 {
		return nil
	}
	return &template.Cond{Op: template.Tokens, Column: pgvalue.TokenColumn(c.Number), Tokenizer: z, Values: []*template.Value{value.spelling(z)}}
}

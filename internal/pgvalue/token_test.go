package pgvalue

import (
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

// tokenCondition is SQL about the column c and the constant %s, and the tokens that it seeks.
type tokenCondition struct {
	sql   string
	seeks func(Tokenizer, Operand) ([]conflict.Span, bool)
	// of is the type of the constant, if not the column's, and spellings its values.
	of        string
	spellings []string
}

func asSpans(tokens []conflict.Value, ok bool) (spans []conflict.Span, _ bool) {
	for _, token := range tokens {
		spans = append(spans, conflict.Point(token))
	}
	return spans, ok
}

func seeksOne(z Tokenizer, o Operand) ([]conflict.Span, bool) { return asSpans(z.One(nil, o)) }
func seeksAny(z Tokenizer, o Operand) ([]conflict.Span, bool) { return asSpans(z.Any(nil, o)) }

func seeksPart(as Type) func(Tokenizer, Operand) ([]conflict.Span, bool) {
	return func(z Tokenizer, o Operand) ([]conflict.Span, bool) { return asSpans(z.Part(nil, o, as)) }
}

func seeksNetwork(z Tokenizer, o Operand) ([]conflict.Span, bool) {
	first, last, ok := z.Network(o)
	return []conflict.Span{{Lo: first, Hi: last}}, ok
}

type tokenColumn struct {
	// name is the type as declared, and base the type without a modifier.
	name, base string
	Type
	spellings  []string
	conditions []tokenCondition
}

func tokenColumns() []tokenColumn {
	words := []string{"ab", "AB", " ab", "aB  ", "a b", "\tab", "", " ", "k", "\u212a", "i", "I", "İ", "ı", "ss", "ß"}
	folds := []tokenCondition{
		{sql: "lower(c) = lower(%s)", seeks: seeksOne}, {sql: "upper(trim(c)) = upper(%s)", seeks: seeksOne},
		{sql: "rtrim(c) = ltrim(%s)", seeks: seeksOne}, {sql: `upper(c COLLATE "und-x-icu") = upper(%s)`, seeks: seeksOne},
		{sql: `lower(c COLLATE "tr-x-icu") = lower(%s)`, seeks: seeksOne},
	}
	scalars := []string{"1", "1.0", "1e0", "-0", "0", "10", "1e400", "9007199254740993", "true", "null",
		`"1"`, `" 1\u000b"`, `"+01"`, `"1_0"`, `"0xA"`, `"-0"`, `"true"`, `"null"`, `"NaN"`, `"\u00e9"`, `"é"`, `"[1]"`, `""`, "[1]", "{}"}
	var documents, texts []string
	for _, s := range scalars {
		documents = append(documents, `{"k": `+s+`}`, `{"k": 7, "l": [1], "\u006b": `+s+`}`)
		texts = append(texts, strings.Trim(s, `"`))
	}
	columns := []tokenColumn{
		{"text", "text", Type{OID: pgtype.TextOID, Typmod: NoTypmod}, words, folds},
		{"varchar(2)", "varchar", Type{OID: pgtype.VarcharOID, Typmod: 2 + typmodHeader}, words, folds},
		{"inet", "inet", Type{OID: pgtype.InetOID, Typmod: NoTypmod},
			[]string{"10.0.0.1", "10.0.0.1/32", "10.0.0.1/8", "10.0.0.255", "10.0.0.0/25", "10/8", "010.0.0.1", "0.0.0.0/0", "::/0", "::1", "::ffff:10.0.0.1", "::FFFF:a00:1", "::ffff:0:0/96"},
			[]tokenCondition{{sql: "c = %s", seeks: seeksOne}, {sql: "c <<= %s", seeks: seeksNetwork}, {sql: "c <<= %s", seeks: seeksNetwork, of: "cidr"}}},
		{"jsonb", "jsonb", Type{OID: pgtype.JSONBOID, Typmod: NoTypmod}, documents, []tokenCondition{
			{sql: "c @> %s", seeks: seeksOne}, {sql: "c->'k' = %s", seeks: seeksOne, spellings: scalars},
			{"c->>'k' = %s", seeksPart(Type{}), "text", texts},
			{"(c->>'k')::int8 = %s", seeksPart(Type{OID: pgtype.Int8OID, Typmod: NoTypmod}), "int8", []string{"0", "1", "10", "9007199254740993"}},
		}},
	}
	array := func(name, base string, oid uint32, typmod int32, elements ...string) {
		spellings := []string{"{}", "{NULL}", "{{" + elements[0] + "}}", "[0:0]={" + elements[0] + "}"}
		var bare []string
		for i, e := range elements {
			spellings, bare = append(spellings, "{"+e+"}", "{ "+e+", "+elements[(i+1)%len(elements)]+"}"), append(bare, strings.Trim(e, `"`))
		}
		columns = append(columns, tokenColumn{name + "[]", base + "[]", Type{OID: oid, Typmod: typmod}, spellings, []tokenCondition{
			{sql: "c @> %s", seeks: seeksOne}, {sql: "c = %s", seeks: seeksOne}, {sql: "c && %s", seeks: seeksAny}, {"%s = ANY (c)", seeksPart(Type{}), base, bare},
		}})
	}
	price, _ := Typmod(pgtype.NumericOID, 3, 1)
	array("int4", "int4", pgtype.Int4ArrayOID, NoTypmod, "1", "01", "+1", "2")
	array("numeric(3,1)", "numeric", pgtype.NumericArrayOID, price, "1", "1.00", "1.04", "1.05", "1.1")
	array("float8", "float8", pgtype.Float8ArrayOID, NoTypmod, "0.3", "0.30000000000000004", "0", "-0", "NaN")
	array("text", "text", pgtype.TextArrayOID, NoTypmod, "a", `"a "`, `"NULL"`, `"a,b"`, "é")
	array("char(2)", "bpchar", pgtype.BPCharArrayOID, 2+typmodHeader, "a", `"a "`, `"a   "`, `" a"`)
	array("varchar(2)", "varchar", pgtype.VarcharArrayOID, 2+typmodHeader, "a", `"a "`, `"a   "`)
	array("timestamptz(0)", "timestamptz", pgtype.TimestamptzArrayOID, 0, `"2020-01-02 00:00:00.6+00"`, `"2020-01-02 01:00:01+01"`, `"2020-01-02 05:45:01"`)
	return columns
}

// spell gives s as a literal, or as an argument in text or in binary.
func (o *oracle) spell(s, typ string) (string, Operand) {
	b, _ := o.binary(quote(typ) + "::regtype::oid")
	oid := uint32(signed(string(b)))
	switch o.IntN(3) {
	case 0:
		return o.bind(stmt.Datum{Bytes: []byte(s), Type: oid})
	case 1:
		if b, ok := o.binary(quote(s) + "::" + typ); ok {
			return o.bind(stmt.Datum{Bytes: b, Type: oid, Binary: true})
		}
	}
	return quote(s), FromLiteral(stmt.Literal{Kind: stmt.String, Value: s}, utf8Scope)
}

func TestARowThatAConditionFindsHasATokenThatItSeeks(t *testing.T) {
	o := newOracle(t)
	for _, column := range tokenColumns() {
		column.Deterministic = true
		z := column.Tokenizer()
		o.must("DROP TABLE IF EXISTS t")
		o.must("CREATE TABLE t (spelling text, c " + column.name + ")")
		// A write knows a row's tokens from the constant, or from what the server returns.
		written := map[string][][]conflict.Value{}
		for _, s := range column.spellings {
			for _, format := range []int16{pgtype.TextFormatCode, pgtype.BinaryFormatCode} {
				sql, value := o.spell(s, column.base)
				rows, ok := o.query("INSERT INTO t VALUES ("+quote(s)+", "+sql+") RETURNING c", format)
				if !ok {
					continue
				}
				for _, known := range []Operand{value, z.Returned(stmt.Datum{Bytes: rows[0][0], Type: column.OID, Binary: format == 1}, utf8Scope)} {
					if tokens, sure := z.All(nil, known); sure {
						written[s] = append(written[s], tokens)
					}
				}
			}
		}
		for _, condition := range column.conditions {
			if judged := o.judgeTokens(column, condition, written); judged == 0 {
				t.Errorf("%s: %s was never put to the test", column.name, condition.sql)
			}
		}
	}
}

func (o *oracle) judgeTokens(column tokenColumn, condition tokenCondition, written map[string][][]conflict.Value) (judged int) {
	if condition.spellings == nil {
		condition.spellings = column.spellings
	}
	if condition.of == "" {
		condition.of = column.base
	}
	for _, s := range condition.spellings {
		from := []string{"t"}
		if strings.Contains(condition.sql, "::int8") { // one row that is no integer would fail them all
			from = nil
			for _, row := range column.spellings {
				from = append(from, "(SELECT * FROM t WHERE spelling = "+quote(row)+" OFFSET 0) t")
			}
		}
		for _, table := range from {
			sql, value := o.spell(s, condition.of)
			spans, sure := condition.seeks(column.Tokenizer(), value)
			rows, _ := o.query("SELECT DISTINCT spelling FROM "+table+" WHERE "+strings.Replace(condition.sql, "%s", sql, 1), pgtype.TextFormatCode)
			if !sure {
				continue
			}
			for _, row := range rows {
				for _, tokens := range written[string(row[0])] {
					judged++
					if !slices.ContainsFunc(tokens, func(token conflict.Value) bool {
						return slices.ContainsFunc(spans, func(s conflict.Span) bool { return s.Lo <= token && token <= s.Hi })
					}) {
						o.Errorf("%s: %s with %q finds %q, whose tokens %q are outside %+v", column.name, condition.sql, s, row[0], tokens, spans)
					}
				}
			}
		}
	}
	return judged
}

package pgvalue

import (
	"encoding/hex"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

func (t Type) assign(o Operand) (conflict.Value, bool) {
	encoded, ok := t.AppendAssign(nil, o)
	return conflict.Value(encoded), ok
}

func (t Type) returned(d stmt.Datum, scope *stmt.Scope) (conflict.Value, bool) {
	encoded, ok := t.AppendReturned(nil, d, scope)
	return conflict.Value(encoded), ok
}

func quoted(s string) Operand {
	return FromLiteral(stmt.Literal{Kind: stmt.String, Value: s}, utf8Scope)
}

func number(s string) Operand {
	return FromLiteral(stmt.Literal{Kind: stmt.Number, Value: s}, utf8Scope)
}

const sampleUUID = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"

// Processes of different releases share guards, so these bytes must never change.
func TestEncodingNeverChanges(t *testing.T) {
	for _, c := range []struct {
		oid        uint32
		text, want string
	}{
		{pgtype.Int2OID, "258", "018000000000000102"},
		{pgtype.Int4OID, "258", "018000000000000102"},
		{pgtype.Int8OID, "-1", "017fffffffffffffff"},
		{pgtype.OIDOID, "4294967295", "0180000000ffffffff"},
		{pgtype.BoolOID, "yes", "018000000000000001"},
		{pgtype.NumericOID, "12.50", "01048000000231323500"},
		{pgtype.NumericOID, "-12.5", "01027ffffffdcecdcaff"},
		{pgtype.NumericOID, "-Infinity", "0101"},
		{pgtype.NumericOID, "-0.0", "0103"},
		{pgtype.NumericOID, "Infinity", "0105"},
		{pgtype.NumericOID, "NaN", "0106"},
		{pgtype.Float4OID, "1", "01bff0000000000000"},
		{pgtype.Float8OID, "-1", "014010000000000000"},
		{pgtype.Float8OID, "-0", "018000000000000000"},
		{pgtype.Float8OID, "NaN", "01ffffffffffffffff"},
		{pgtype.TextOID, "é ", "01c3a920"},
		{pgtype.VarcharOID, "", "01"},
		{pgtype.BPCharOID, "a ", "0161"},
		{pgtype.NameOID, "a", "0161"},
		{pgtype.ByteaOID, `\x00ff`, "0100ff"},
		{pgtype.UUIDOID, sampleUUID, "01a0eebc999c0b4ef8bb6d6bb9bd380a11"},
		{pgtype.DateOID, "2000-01-02", "018000000000000001"},
		{pgtype.DateOID, "infinity", "01800000007fffffff"},
		{pgtype.TimeOID, "00:00:01", "0180000000000f4240"},
		{pgtype.TimestampOID, "2000-01-01 00:00:01", "0180000000000f4240"},
		{pgtype.TimestamptzOID, "2000-01-01 01:00:01+01", "0180000000000f4240"},
	} {
		if v, _ := typeOf(c.oid).Compare(quoted(c.text)); hex.EncodeToString([]byte(v)) != c.want {
			t.Errorf("%q of type %d is %x, want %s", c.text, c.oid, v, c.want)
		}
	}
	if v, _ := (Type{OID: 20000, Typmod: NoTypmod, Enum: true}).Compare(quoted("ok")); v != "\x01ok" {
		t.Errorf("the label ok is %q", v)
	}
}

func TestWhatIsNotCertainIsUnsure(t *testing.T) {
	text := typeOf(pgtype.TextOID)
	for name, c := range map[string]struct {
		column  Type
		operand Operand
	}{
		"nondeterministic collation": {Type{OID: pgtype.TextOID, Typmod: NoTypmod}, quoted("a")},
		"a domain's collation":       {text, quoted("a").Cast(Type{OID: pgtype.TextOID, Typmod: NoTypmod, Domain: 20000})},
		"extension type as column":   {typeOf(20000), quoted("a")},
		"extension type as argument": {text, FromDatum(stmt.Datum{Bytes: []byte("a"), Type: 20000}, utf8Scope)},
		"foreign encoding":           {text, FromDatum(stmt.Datum{Bytes: []byte("é")}, &stmt.Scope{ForeignEncoding: true})},
		"opaque literal":             {text, FromLiteral(stmt.Literal{}, utf8Scope)},
		"varchar against bpchar":     {typeOf(pgtype.VarcharOID), quoted("a").Cast(typeOf(pgtype.BPCharOID))},
		"long name":                  {typeOf(pgtype.NameOID), quoted(strings.Repeat("n", 64))},
		"no offset":                  {typeOf(pgtype.TimestamptzOID), quoted("2020-01-02 03:04:05")},
		"date against timestamptz":   {typeOf(pgtype.TimestamptzOID), quoted("2020-01-02").Cast(typeOf(pgtype.DateOID))},
		"DateStyle":                  {typeOf(pgtype.DateOID), quoted("01/02/2020")},
		"now":                        {typeOf(pgtype.TimestampOID), quoted("now")},
		"hexadecimal":                {typeOf(pgtype.Int4OID), number("0x10")},
		"underscores":                {typeOf(pgtype.Int4OID), number("1_000")},
		"octal oid":                  {typeOf(pgtype.OIDOID), quoted("010")},
		"fraction against integer":   {typeOf(pgtype.Int4OID), number("1.5")},
		"float against big integer":  {typeOf(pgtype.Int8OID), number("9007199254740992").Cast(typeOf(pgtype.Float8OID))},
		"float against numeric":      {typeOf(pgtype.NumericOID), number("1").Cast(typeOf(pgtype.Float8OID))},
	} {
		if got, ok := c.column.AppendCompare([]byte("kept"), c.operand); ok || string(got) != "kept" {
			t.Errorf("%s: got %q, %t", name, got, ok)
		}
	}
	if v, ok := text.CompareArray(nil, quoted("{NULL}")); ok {
		t.Errorf("a bare NULL depends on array_nulls, yet gave %q", v)
	}
}

func TestFloat4ListIsRoundedButSingleItemIsNot(t *testing.T) {
	column := typeOf(pgtype.Float4OID)
	stored, _ := column.assign(number("0.1"))
	one, _ := column.CompareList(nil, []Operand{number("0.1")})
	two, _ := column.CompareList(nil, []Operand{number("0.1"), number("0.2")})
	if len(one) != 1 || one[0] == stored || !slices.Contains(two, stored) {
		t.Errorf("stored %q, list of one %q, list of two %q", stored, one, two)
	}
}

// pgx encodes in binary or text for a known type, and in text when it does not ask for one.
func TestEveryWayPgxSendsAnArgumentGivesOneValue(t *testing.T) {
	moment := time.Date(2020, 1, 2, 3, 4, 5, 678901000, time.FixedZone("", 19800))
	types := pgtype.NewMap()
	for _, c := range []struct {
		oid      uint32
		argument any
		literal  string
	}{
		{pgtype.Int2OID, -7, "-7"},
		{pgtype.Int8OID, int64(1) << 40, "1099511627776"},
		{pgtype.NumericOID, 12.5, "12.50"},
		{pgtype.Float4OID, float32(0.1), "0.1"},
		{pgtype.BoolOID, true, "true"},
		{pgtype.VarcharOID, "é ", "é "},
		{pgtype.ByteaOID, []byte{0, 255}, `\000\377`},
		{pgtype.UUIDOID, pgtype.UUID{Bytes: [16]byte{15: 1}, Valid: true}, "00000000000000000000000000000001"},
		{pgtype.TimestamptzOID, moment, "2020-01-02 03:04:05.678901+05:30"},
		{pgtype.TimestampOID, moment.UTC(), "2020-01-01 21:34:05.678901"},
		{pgtype.DateOID, moment.UTC(), "2020-01-01"},
	} {
		column := typeOf(c.oid)
		want, _ := column.Compare(quoted(c.literal))
		for _, d := range []stmt.Datum{{Type: c.oid, Binary: true}, {Type: c.oid}, {}} {
			var format int16
			if d.Binary {
				format = pgtype.BinaryFormatCode
			}
			var err error
			if d.Bytes, err = types.Encode(d.Type, format, c.argument, nil); err != nil {
				t.Fatal(err)
			}
			if got, ok := column.Compare(FromDatum(d, utf8Scope)); !ok || got != want {
				t.Errorf("%#v gives %q, want %q", d, got, want)
			}
		}
	}
}

func TestDamagedBytesNeverPanicOrLeaveTheRangeOfValues(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	array, _ := pgtype.NewMap().Encode(pgtype.NumericArrayOID, pgtype.BinaryFormatCode, []float64{1.5, -20000}, nil)
	for _, column := range sampleTypes(r) {
		for range 1000 {
			s := column.spellings[r.IntN(len(column.spellings))]
			v, _ := column.Compare(quoted(s))
			b := []byte([]string{s, `{"` + s + `",` + s + "}", string(array), string(array[24:]), string(v)}[r.IntN(5)])
			if len(b) > 0 {
				b[r.IntN(len(b))] = byte(r.Uint32())
				b = b[:len(b)-r.IntN(2)*r.IntN(len(b))]
			}
			operand := FromDatum(stmt.Datum{Bytes: b, Binary: r.IntN(2) == 0}, utf8Scope)
			values, _ := column.CompareArray(nil, operand)
			if v, ok := column.assign(operand); ok {
				values = append(values, v)
			}
			for _, v := range values {
				if v != conflict.Null && (v < conflict.Least || v >= conflict.Beyond) {
					t.Fatalf("%s: %q gives %q", column.name, b, v)
				}
			}
			column.Datum(conflict.Value(b), utf8Scope)
		}
	}
}

func TestValueOutlivesItsArgument(t *testing.T) {
	b := []byte("abc")
	v, _ := typeOf(pgtype.TextOID).Compare(FromDatum(stmt.Datum{Bytes: b}, utf8Scope))
	clear(b)
	if v != "\x01abc" {
		t.Errorf("got %q", v)
	}
}

var hotPaths = []struct {
	name   string
	column Type
	datum  stmt.Datum
}{
	{"int2", typeOf(pgtype.Int2OID), stmt.Datum{Bytes: []byte{1, 2}, Type: pgtype.Int2OID, Binary: true}},
	{"int4 as text", typeOf(pgtype.Int4OID), stmt.Datum{Bytes: []byte("123456")}},
	{"int8", typeOf(pgtype.Int8OID), stmt.Datum{Bytes: make([]byte, 8), Type: pgtype.Int8OID, Binary: true}},
	{"varchar", typeOf(pgtype.VarcharOID, 8), stmt.Datum{Bytes: []byte("alice"), Type: pgtype.VarcharOID}},
	{"uuid", typeOf(pgtype.UUIDOID), stmt.Datum{Bytes: make([]byte, 16), Type: pgtype.UUIDOID, Binary: true}},
	{"uuid as text", typeOf(pgtype.UUIDOID), stmt.Datum{Bytes: []byte(sampleUUID)}},
}

func TestCommonKeysDoNotAllocate(t *testing.T) {
	buf := make([]byte, 0, 64)
	for _, c := range hotPaths {
		allocations := testing.AllocsPerRun(10, func() {
			_, compared := c.column.AppendCompare(buf, FromDatum(c.datum, utf8Scope))
			_, assigned := c.column.AppendAssign(buf, FromDatum(c.datum, utf8Scope))
			_, returned := c.column.AppendReturned(buf, c.datum, utf8Scope)
			_, literal := typeOf(pgtype.Int8OID).AppendAssign(buf, number("42"))
			if !compared || !assigned || !returned || !literal {
				t.Errorf("%s: unsure", c.name)
			}
		})
		if allocations != 0 {
			t.Errorf("%s: %v allocations", c.name, allocations)
		}
	}
}

func BenchmarkAppendCompare(b *testing.B) {
	buf := make([]byte, 0, 64)
	for _, c := range hotPaths {
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				c.column.AppendCompare(buf, FromDatum(c.datum, utf8Scope))
			}
		})
	}
}

func TestConstantsCastsAndArrays(t *testing.T) {
	int8s, mood := typeOf(pgtype.Int8OID), Type{OID: 20000, Typmod: NoTypmod, Enum: true}
	for _, c := range []struct {
		name   string
		column Type
		array  Operand
		want   Operand
	}{
		{"boolean", typeOf(pgtype.BoolOID), Array([]Operand{Bool(true)}), quoted("t")},
		{"negative scale", int8s, Array([]Operand{number("150").Cast(typeOf(pgtype.NumericOID, 3, -2))}), number("200")},
		{"cast by the array's OID", int8s, Array([]Operand{number("2.5")}).Cast(typeOf(pgtype.Int4ArrayOID)), number("3")},
		{"NULL array", int8s, FromDatum(stmt.Datum{Type: pgtype.Int8ArrayOID}, nil).CastArray(int8s), Null()},
		{"text array", int8s, FromDatum(stmt.Datum{Bytes: []byte("{4}"), Type: pgtype.Int4ArrayOID}, nil), number("4")},
		{"enum array", mood, FromDatum(stmt.Datum{Bytes: []byte("{ok}"), Type: 19999}, nil), quoted("ok")},
	} {
		want, _ := c.column.Compare(c.want)
		got, ok := c.column.CompareArray(nil, c.array)
		if !ok || !slices.Equal(got, []conflict.Value{want}) || (c.want.form == nullForm) != (want == conflict.Null) {
			t.Errorf("%s: got %q, want %q", c.name, got, want)
		}
	}
}

package pgvalue

import (
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
)

// sqlType is a type as SQL names it, with the spellings worth trying on it.
type sqlType struct {
	name string
	Type
	// kin are types that the server may compare with this one.
	kin       string
	spellings []string
}

func typeOf(oid uint32, args ...int32) Type {
	typmod, _ := Typmod(oid, args...)
	return Type{OID: oid, Typmod: typmod, Deterministic: true, ByteOrdered: true}
}

// sampleTypes leaves the OIDs of mood, price and code for the server to supply.
func sampleTypes(r *rand.Rand) []sqlType {
	numbers := strings.Split("0|-0|1|-1| 7 |+7|007|010|0x10|1_000|2|3|10|100|0.5|-0.5|1.5|2.5|-2.5|.1|0.10|1.|1e2|1E-2|"+
		"0.005|-0.005|0.004|1.005|9.995|99.999|149|150|-150|32767|-32768|16777216|16777217|2147483648|4294967295|"+
		"9007199254740992|9007199254740993|9223372036854775807|-9223372036854775808|9223372036854775808|"+
		"0.1234567890123456789|1.0000000596046448|1e-40|1e30|NaN|nan|Infinity|-inf", "|")
	texts := append(strings.Split(`| |a|a |a  | a|A|ab|abc|abc  |abcd|ab d|é|ééé |éééé|z|7|NULL|a"b|a\b|a,b|it's`, "|"), "a\t",
		strings.Repeat("n", 63), strings.Repeat("n", 64), strings.Repeat("é", 32))
	moments := strings.Split("2020-01-02|2020-01-02 00:00:00|2020-01-02 00:00:00Z|2020-01-02T03:04:05Z|2020-01-02 03:04|"+
		"2020-01-02 03:04:05|2020-01-02 03:04:05.5+00|2020-01-02 08:34:05+05:30|2020-01-01 22:04:05 -0500|"+
		"2020-01-02 03:04:05+00:00:01|1999-12-31 23:59:59.5Z|1999-12-31 23:59:59.995Z|2020-01-01 23:59:59.9999999Z|"+
		"2020-01-02 03:04:05.0000005Z|2020-01-02 03:04:05.0000015Z|0001-01-01 00:00:00Z|0001-01-01 BC|9999-12-31|"+
		"2020-02-29|01/02/2020|02-01-20|2020-01-01 24:00:00|infinity|-Infinity|epoch|today|"+
		"03:04|03:04:05.5|23:59:59.9|03:04:05+02|24:00:00", "|")
	for range 10 {
		numbers = append(numbers, fmt.Sprint(r.IntN(2000)-1000), fmt.Sprintf("%.*f", r.IntN(6), r.NormFloat64()*50))
		moments = append(moments, fmt.Sprintf("%04d-%02d-%02d %02d:%02d:%02d.%d%+03d",
			1900+r.IntN(200), 1+r.IntN(12), 1+r.IntN(28), r.IntN(24), r.IntN(60), r.IntN(60), r.IntN(1e9), r.IntN(25)-12))
	}
	uuids := []string{
		"a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "A0EEBC999C0B4EF8BB6D6BB9BD380A11", "{a0ee-bc99-9c0b-4ef8-bb6d-6bb9-bd38-0a11}",
		"00000000-0000-0000-8000-000000000000", "00000000-0000-0000-7000-000000000000", "ffffffff-ffff-ffff-ffff-ffffffffffff",
	}
	return []sqlType{
		{"int2", typeOf(pgtype.Int2OID), "number", numbers},
		{"int4", typeOf(pgtype.Int4OID), "number", numbers},
		{"int8", typeOf(pgtype.Int8OID), "number", numbers},
		{"oid", typeOf(pgtype.OIDOID), "number", numbers},
		{"numeric", typeOf(pgtype.NumericOID), "number", numbers},
		{"numeric(6,2)", typeOf(pgtype.NumericOID, 6, 2), "number", numbers},
		{"numeric(20)", typeOf(pgtype.NumericOID, 20), "number", numbers},
		{"price", typeOf(pgtype.NumericOID, 6, 2), "number", numbers},
		{"float4", typeOf(pgtype.Float4OID), "number", numbers},
		{"float8", typeOf(pgtype.Float8OID), "number", numbers},
		{"text", typeOf(pgtype.TextOID), "text", texts},
		{"varchar", typeOf(pgtype.VarcharOID), "text", texts},
		{"varchar(3)", typeOf(pgtype.VarcharOID, 3), "text", texts},
		{"code", typeOf(pgtype.VarcharOID, 3), "text", texts},
		{"char(3)", typeOf(pgtype.BPCharOID, 3), "text", texts},
		{"bpchar", typeOf(pgtype.BPCharOID), "text", texts},
		{"name", typeOf(pgtype.NameOID), "text", texts},
		{"date", typeOf(pgtype.DateOID), "moment", moments},
		{"timestamp", typeOf(pgtype.TimestampOID), "moment", moments},
		{"timestamp(0)", typeOf(pgtype.TimestampOID, 0), "moment", moments},
		{"timestamptz", typeOf(pgtype.TimestamptzOID), "moment", moments},
		{"timestamptz(2)", typeOf(pgtype.TimestamptzOID, 2), "moment", moments},
		{"time", typeOf(pgtype.TimeOID), "time", moments},
		{"time(0)", typeOf(pgtype.TimeOID, 0), "time", moments},
		{"bool", typeOf(pgtype.BoolOID), "bool", strings.Split("t|TRUE| tr |y|yes|on|1|f|False|n|no|of|OFF|0|o", "|")},
		{"uuid", typeOf(pgtype.UUIDOID), "uuid", uuids},
		{"bytea", typeOf(pgtype.ByteaOID), "bytea", strings.Split(`|\x|a|\x61|\141|\x61 62|ab|\\|\x5C|\000|\xff|\377a|é`, "|")},
		{"mood", Type{Typmod: NoTypmod, Enum: true}, "mood", []string{"sad", "ok", "Ok", "ok ", "é"}},
	}
}

package generate

import (
	"strings"

	"github.com/unskew/unskew/integration/internal/schedule"
)

// Features says what the server has, and what schemas may use.
type Features struct {
	Citext, ICU, Merge bool
	// Keys allows unique and foreign keys, whose checks see past the snapshot.
	Keys bool
}

// Types creates what the kinds need, beyond Citext and ICU.
const (
	Types        = "CREATE TYPE mood AS ENUM ('low', 'fair', 'high', 'elated'); CREATE DOMAIN amount AS numeric(4,1) CHECK (VALUE >= 0)"
	CreateCitext = "CREATE EXTENSION citext"
	CreateICU    = "CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)"
)

// kind is a column type, with a few of its values.
type kind struct {
	column, cast string
	goType       schedule.GoType
	// values holds the spellings of each value. All of one value's are stored as
	// equal, though some compare as unequal. One that starts with = is an expression.
	values [][]string
	// textual is set if LIKE and lower apply.
	textual bool
}

// newKind takes each value as its spellings, parted by semicolons.
func newKind(column, cast string, goType schedule.GoType, values ...string) kind {
	k := kind{column: column, cast: cast, goType: goType}
	for _, spellings := range values {
		k.values = append(k.values, strings.Split(spellings, ";"))
	}
	return k
}

func textKind(column, cast string, values ...string) kind {
	k := newKind(column, cast, schedule.String, values...)
	k.textual = true
	return k
}

var (
	// idKind's first seededRows values are the ids of the seeded rows.
	idKind      = newKind("int", "int", schedule.Int, "1;=1;=1", "2;=2;=2;=1+1", "3;=3;=3;=3.0", "4;=4;=4::bigint", "5;=5")
	counterKind = newKind("int", "int", schedule.Int, "0;=0", "1;=1", "2;=2", "3;=3")
	boolKind    = newKind("boolean", "boolean", schedule.Bool, "true;yes;=true", "false;off;=(NOT true)")
)

// kinds each have more than seededRows values.
func kinds(f Features) []kind {
	const uuid = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a1"
	all := []kind{
		newKind("int", "int", schedule.Int, "-1;=-1;=-1.4", "0;=0;-0;=0.4", "2;=2;02;=1.5", "7;=7; 7;=7::int2"),
		newKind("bigint", "bigint", schedule.Int, "1;=1", "4294967297;=4294967297", "9007199254740993;=9007199254740993", "9007199254740992;=9007199254740992::float8"),
		newKind("smallint", "smallint", schedule.Int, "1;=1;=1.0", "2;=2;=2.5::float8", "3;=3;=2.5", "-4;=-4"),
		newKind("numeric", "numeric", schedule.Int, "1;1.0;=1.00;=1", "1.5;=1.50;15e-1", "10;1e1;=10", "NaN;nan"),
		newKind("numeric(4,1)", "numeric", schedule.Int, "1;1.04;=0.95;=1", "1.5;1.45;=1.54;=1.5", "0;-0.04;=0", "20;=2e1;19.99"),
		newKind("amount", "amount", schedule.String, "1;1.04;=0.95;=1", "1.5;1.45;=1.54;=1.5", "0;0.04;=0", "20;=2e1;19.99"),
		newKind("float8", "float8", schedule.Float, "0;-0;=0", "0.1;=0.1;1e-1", "NaN;nan", "Infinity;inf"),
		newKind("real", "real", schedule.String, "0;-0;=0", "0.1;=0.1;0.100000001", "16777216;=16777217;16777217", "NaN"),
		textKind("text", "text", "a;=lower('A')", "B;=E'\\x42'", "ab;=('a' || 'b')", "a ;='a '::varchar"),
		textKind(`text COLLATE "C"`, "text", "a;='a '::char(2)", "B", "é;=U&'\\00e9'", ";=''"),
		textKind("varchar(2)", "varchar", "ab;ab  ;='abc'::varchar(2)", "a", "a ;a   ", "B"),
		textKind("char(3)", "bpchar", "a;a ;a    ;='a'::text", "ab;ab ;='ab '::text", "B;B  ", "abc;='abcd'::char(3)"),
		newKind("date", "date", schedule.String, "2024-01-31;Jan 31 2024;='2024-01-31 10:00'::timestamp", "2024-02-01;20240201;=(date '2024-01-31' + 1)", "1999-12-31", "infinity"),
		newKind("timestamp(0)", "timestamp", schedule.String, "2024-01-01;2024-01-01 00:00:00.4;=date '2024-01-01'", "2024-01-01 00:00:01;2024-01-01 00:00:00.5", "2024-01-01 12:00;2024-01-01 12:00+05;='2024-01-01 06:30Z'::timestamptz", "-infinity"),
		newKind("timestamptz", "timestamptz", schedule.Time, "2024-01-01T00:00:00Z;2024-01-01T02:00:00+02:00;2024-01-01 05:30", "2023-12-31T18:30:00Z;2024-01-01;=date '2024-01-01'", "2024-01-01T00:00:00.5Z;=timestamp '2024-01-01 05:30:00.5'", "epoch;1970-01-01T00:00:00Z"),
		newKind("interval", "interval", schedule.String, "1 day;24 hours", "1 mon;30 days", "0;0 days", "90 min;1:30"),
		newKind("uuid", "uuid", schedule.String, uuid+"1;"+strings.ToUpper(uuid)+"1", uuid+"2;{"+uuid+"2}", uuid+"3;"+strings.ReplaceAll(uuid, "-", "")+"3", uuid+"4"),
		newKind("bytea", "bytea", schedule.String, `a;\x61;\141`, `\x00;\000`, `\xff;\xFF`, `ab;\x6162`),
		newKind("jsonb", "jsonb", schedule.String, `1;1.0`, `{"k":1,"l":2};{"l": 2, "k": 1}`, `"a"`, `null`),
		newKind("mood", "mood", schedule.String, "low", "fair", "high", "elated"),
	}
	if f.Citext {
		all = append(all, textKind("citext", "citext", "a;A", "Bo;bO;='bo'::text", "c;C", "d;D"))
	}
	if f.ICU {
		all = append(all,
			textKind(`text COLLATE "und-x-icu"`, "text", "a", "B", "c", "A"),
			newKind("text COLLATE caseless", "text", schedule.String, "a;A", "Bo;bO", "é;É;=U&'e\\0301'", "d;D"))
	}
	return all
}

// TimeZone is the zone in which the spellings of times agree.
const TimeZone = "Asia/Kolkata"

func literal(spelling string) string {
	if expression, ok := strings.CutPrefix(spelling, "="); ok {
		return expression
	}
	return "'" + spelling + "'"
}

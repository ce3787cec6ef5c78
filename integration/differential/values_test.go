package differential

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"
)

var samples = []struct {
	sqlType string
	values  []any
}{
	{"boolean", []any{true, false}},
	{"smallint", []any{math.MinInt16}},
	{"integer", []any{0, math.MaxInt32}},
	{"bigint", []any{int64(math.MinInt64)}},
	{"real", []any{float32(0.1), "NaN"}},
	{"double precision", []any{math.SmallestNonzeroFloat64, "-Infinity"}},
	{"numeric", []any{"123456789012345678901234567890.000000001", "NaN"}},
	{"numeric(6, 2)", []any{"1.005"}},
	{"money", []any{"12.34"}},
	{"text", []any{"", `it's "é" 😀 \ $1; -- /*`, strings.Repeat("long ", 400)}},
	{"varchar(8)", []any{"abc"}},
	{"char(4)", []any{"ab"}},
	{"bytea", []any{[]byte{}, []byte{0, 255, '\'', '\\'}}},
	{"uuid", []any{"a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"}},
	{"date", []any{"2024-02-29", "infinity"}},
	{"time", []any{"24:00:00"}},
	{"timetz", []any{"10:00:00+05:30"}},
	{"timestamp(3)", []any{time.Date(1999, 12, 31, 23, 59, 59, 999999000, time.UTC)}},
	{"timestamptz", []any{time.Date(2024, 3, 10, 2, 30, 0, 1000, time.FixedZone("", -8*3600)), "-infinity"}},
	{"interval", []any{"1 year 2 days 00:00:03.5"}},
	{"jsonb", []any{`{"b": [1, null], "a": "x"}`, "null"}},
	{"inet", []any{"2001:db8::1/64"}},
	{"macaddr", []any{"08:00:2b:01:02:03"}},
	{"varbit", []any{"10101"}},
	{"integer[]", []any{[]int32{1, 2}, "{}", "{{1,NULL},{3,4}}"}},
	{"text[]", []any{[]string{"a,b", "", "NULL"}}},
	{"int4range", []any{"[1,5]", "empty"}},
	{"tsvector", []any{"a:1 fat:2"}},
	{"mood", []any{"glad"}},
	{"positive", []any{3}},
	{"pair", []any{`(1,"x y")`}},
}

// Each value is in a key column, which unskew reads from arguments and asks for
// in its own RETURNING list.
func TestValuesAndColumnMetadataAreTheSame(t *testing.T) {
	tables := `CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN positive AS int CHECK (VALUE > 0);
		CREATE TYPE pair AS (a int, b text);`
	for i, sample := range samples {
		tables += fmt.Sprintf("CREATE TABLE sample%d (id int PRIMARY KEY, v %s UNIQUE);", i, sample.sqlType)
	}
	compare(t, tables, func(r *recorder) {
		for i, sample := range samples {
			on := func(query string) string { return fmt.Sprintf(query, fmt.Sprint("sample", i)) }
			r.begin()
			for id, value := range append([]any{nil}, sample.values...) {
				r.exec(succeeds, on("INSERT INTO %s VALUES ($1, $2)"), id, value)
				r.query(succeeds, on("SELECT * FROM %s WHERE v = $1::")+sample.sqlType, value)
			}
			r.query(succeeds, on("UPDATE %s SET id = id + 10 RETURNING v"))
			r.rollback()
		}
		r.query(succeeds, `SELECT '{"a":  1}'::json, '<a/>'::xml, point(1, 2), ROW(1, NULL), NULL, 'items'::regclass`)
		r.query(succeeds, "SELECT repeat('x', 300000), $1::text", strings.Repeat("y", 100000))
		r.query(succeeds, `SELECT i.*, o.name AS "Owner's name", i.id FROM items i JOIN owners o ON o.id = owner ORDER BY i.id`)
		r.query(succeeds, "SELECT * FROM items WHERE false")
		r.query(succeeds, "SELECT FROM items")
		r.query(succeeds, "SELECT g FROM generate_series(1, 3000) g")
	})
}

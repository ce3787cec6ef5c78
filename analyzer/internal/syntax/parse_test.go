package syntax

import (
	"strings"
	"testing"

	pg_query "github.com/pganalyze/pg_query_go/v5"
)

func parse(sql string) (*pg_query.ParseResult, error) {
	bare, err := Bare(sql)
	if err != nil {
		return nil, err
	}
	return pg_query.Parse(bare)
}

// chains are the ways to make a tree deep: a start, a part that repeats before
// the middle, the middle, and a part that repeats after it.
var chains = [][4]string{
	{"select 1", "+1"}, {"select 1", "::int"}, {"select 1", " is null"}, {"select 1", " isnull"},
	{"select 1", " + t.and"}, {"select 1", " operator(+) 1"}, {"select a", ` collate "C"`},
	{"select a", " at time zone 'UTC'"}, {"select 1", " between 1 and 2 is true"}, {"select 1", " in (1, 2)"},
	{"select 1", " + case when a and b then 1 else 2 end"}, {"select 1", " + array[1, 2]"},
	{"select 1, 2", " union select 1, 2"}, {"select 1 case", " except select 1 end"},
	{"select from t", " join t on a and b"}, {"select from t", " cross join t"},
	{"select ", "not ", "a"}, {"select ", "- ", "a"},
	{"select ", "f(1, ", "1", ")"}, {"select ", "(select ", "1", ")"}, {"select ", "(a or ", "a", ")"},
	{"select array", "[", "1", "]"}, {"select ", "a[", "1", "]"}, {"select ", "case when t.end then ", "1", " end"},
	{"", "with a as (", "select", ") select"},
}

func TestDeepInputIsRefusedAndTheDeepestAcceptedParses(t *testing.T) {
	for i, chain := range chains {
		if testing.Short() && i%5 != 0 {
			continue
		}
		build := func(n int) string {
			return chain[0] + strings.Repeat(chain[1], n) + chain[2] + strings.Repeat(chain[3], n)
		}
		n := MaxDepth + 1
		if _, err := parse(build(n)); err == nil || err.Error() != reasonTooDeep || one(t, build(n)).Unparsable != reasonTooDeep {
			t.Errorf("%q: got %v, want a refusal from Parse and Split", chain, err)
		}
		for one(t, build(n)).Unparsable != "" {
			n = n * 4 / 5
		}
		if _, err := parse(build(n)); err != nil || n < MaxDepth/10 {
			t.Errorf("%q, %d times: %v", chain, n, err)
		}
	}
}

func TestLongFlatInputParses(t *testing.T) {
	for _, sql := range []string{
		"insert into t values ($1, $2, $3)" + strings.Repeat(", ($1, $2, $3)", 65535/3-1),
		"select a in (1" + strings.Repeat(",1", 99_999) + ")",
		"select a = 1" + strings.Repeat(" or a between 1 and 2 and (b = 1)", 2*MaxDepth),
		"select case" + strings.Repeat(" when a = 1 then 2", 2*MaxDepth) + " end",
		"select" + strings.Repeat("/**/", 200_000),
	} {
		if _, err := parse(sql); err != nil || one(t, sql).Unparsable != "" {
			t.Errorf("%.40q: %v", sql, err)
		}
	}
}

func TestUnsafeBytesAndSizesAreRefused(t *testing.T) {
	for sql, want := range map[string]string{
		"select 1\x00, 2": reasonNUL,
		"select '\xff'":   reasonEncoding,
		"select 'a":       reasonMalformed,
		"select 1" + strings.Repeat(",1", MaxTokens/2): reasonTooLarge,
	} {
		if _, err := parse(sql); err == nil || err.Error() != want || one(t, sql).Unparsable != want {
			t.Errorf("%.40q: got %v, want %q from Parse and Split", sql, err, want)
		}
	}
}

func TestCommentsDoNotChangeWhatParses(t *testing.T) {
	for _, sql := range []string{
		"select a not /* c */ in (1) order by a nulls -- c\n first",
		"select 'a' -- c\n -- d\n 'b'",
		`select U&"a" /* c */ uescape /* d */ '!'`,
	} {
		if _, err := parse(sql); err != nil {
			t.Errorf("%q: %v", sql, err)
		}
	}
}

package limits

import (
	"fmt"
	"strings"
	"testing"
)

// list joins format, filled in with each number from 1 to n.
func list(format string, n int) string {
	items := make([]string, n)
	for i := range items {
		items[i] = fmt.Sprintf(format, i+1)
	}
	return strings.Join(items, ",")
}

func TestSQLTooDeepForTheParserGetsTheServersOwnAnswer(t *testing.T) {
	const depth = 25_000
	f, repeat := newFixture(t), strings.Repeat
	for name, query := range map[string]string{
		"operators":  "SELECT 1" + repeat("+1", 100_000), // in the parser, this ends the process
		"casts":      "SELECT 1" + repeat("::int", depth),
		"brackets":   "SELECT " + repeat("(", depth) + "1" + repeat(")", depth),
		"subqueries": repeat("SELECT (", depth) + "SELECT 1" + repeat(")", depth),
		"negations":  "SELECT " + repeat("NOT ", depth) + "true",
		"unions":     "SELECT 1" + repeat(" UNION SELECT 1", depth),
		"a DO block": "DO $$ BEGIN PERFORM 1" + repeat("+1", depth) + "; END $$",
	} {
		_, want := f.plain.ExecContext(t.Context(), query)
		if _, got := f.db.ExecContext(t.Context(), query); code(got) != code(want) || code(want) == "" {
			t.Errorf("%s: got %.200v, and without unskew %.200v", name, got, want)
		}
	}
	f.want(2, f.db, countOnCall)
}

func TestSQLThatIsKeptFromTheParserIsStillProtected(t *testing.T) {
	// Brackets are tokens that cost the server little.
	bracketed := strings.Repeat("(", 50) + "2" + strings.Repeat(")", 50)
	for name, read := range map[string]string{
		"too deep":  countOnCall + " AND 0 = 0" + strings.Repeat("+0", 2500),
		"too large": countOnCall + " AND id IN (1" + strings.Repeat(","+bracketed, 1<<20/len(bracketed)) + ")",
	} {
		t.Run(name, func(t *testing.T) { newFixture(t).wantSkewStopped(read, func() {}) })
	}
}

// wantLinear runs work at a quarter of size and at size, and compares what the
// two allocate. Quadratic growth would be sixteenfold.
func wantLinear(t *testing.T, size int, work func(n int)) {
	t.Helper()
	small, large := allocated(func() { work(size / 4) }), allocated(func() { work(size) })
	t.Logf("allocated %.1f MB, and %.1f MB at a quarter of the size", float64(large)/megabyte, float64(small)/megabyte)
	if large > 7*small {
		t.Errorf("four times the input took %d bytes, against %d", large, small)
	}
}

func TestAnInsertTakesAsManyArgumentsAsTheProtocol(t *testing.T) {
	f := newFixture(t)
	f.want(0, f.db, "SELECT count(*) FROM items WHERE owner = $1", 0) // writes now return owner, unseen
	wantLinear(t, 65_535, func(n int) {
		args := make([]any, n)
		for i := range args {
			args[i] = i + 1
		}
		f.exec(f.plain, "DELETE FROM items")
		if got := f.exec(f.db, "INSERT INTO items (id) VALUES "+list("($%d)", n), args...); got != n {
			t.Errorf("inserted %d rows, want %d", got, n)
		}
		f.want(n, f.plain, "SELECT count(DISTINCT id) FROM items")
	})
}

func TestAnInListTakesAHundredThousandValues(t *testing.T) {
	const size = 100_000
	f := newFixture(t)
	read := func(n int) string { return countOnCall + " AND id IN (" + list("%d", n) + ")" }
	wantLinear(t, size, func(n int) { f.want(2, f.db, read(n)) })
	f.wantSkewStopped(read(size), func() {})
}

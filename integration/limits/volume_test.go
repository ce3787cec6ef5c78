package limits

import (
	"context"
	"database/sql"
	"fmt"
	"testing"

	"github.com/unskew/unskew/analyzer"
)

func TestAHugeResultStreams(t *testing.T) {
	f, size := newFixture(t), millionOr(50_000)
	f.exec(f.plain, "INSERT INTO items SELECT generate_series(1, $1)", size)
	tx := f.begin(f.db)
	for name, query := range map[string]func(context.Context, string, ...any) (*sql.Rows, error){
		"autocommit": f.db.QueryContext, "transaction": tx.QueryContext,
	} {
		check, count, sum := heapCheck(t, megabyte), 0, 0
		rows, err := query(t.Context(), "SELECT id, repeat('x', 100) FROM items")
		f.must(err)
		var (
			id      int
			padding sql.RawBytes
		)
		for ; rows.Next(); count++ {
			f.must(rows.Scan(&id, &padding))
			if sum += id; count%(size/4) == 0 {
				check()
			}
		}
		f.must(rows.Err())
		if count != size || sum != size*(size+1)/2 {
			t.Errorf("%s: %d rows whose ids sum to %d", name, count, sum)
		}
	}
	f.must(tx.Commit())
}

func TestAHugeUpdateTakesNoMemoryForItsRows(t *testing.T) {
	f, size := newFixture(t), millionOr(100_000)
	f.exec(f.plain, "INSERT INTO items SELECT generate_series(1, $1)", size)
	reader := f.begin(f.db)
	f.want(0, reader, "SELECT count(*) FROM items WHERE owner = $1", size) // writes now return owner, unseen
	writer := f.begin(f.db)
	f.want(2, writer, countOnCall)
	bytes := allocated(func() {
		if got := f.exec(writer, "UPDATE items SET owner = id"); got != size {
			t.Errorf("updated %d rows, want %d", got, size)
		}
		f.must(writer.Commit())
	})
	if t.Logf("allocated %.1f MB", float64(bytes)/megabyte); bytes > megabyte {
		t.Errorf("allocated %d bytes", bytes)
	}
	f.exec(reader, takeOff, 1)
	if err := reader.Commit(); code(err) != "40001" {
		t.Errorf("write skew with the last row updated ended with %v", err)
	}
}

// statementCache is the size of the analyzer's cache of SQL texts.
const statementCache = 16 * megabyte

func literalRead(i int) string { return fmt.Sprintf("SELECT 1 FROM doctors WHERE id = %d", i) }

func TestTheAnalyzerTakesDistinctLiteralStatementsInBoundedMemory(t *testing.T) {
	size := millionOr(100_000) // enough to fill the cache
	check, a := heapCheck(t, statementCache*3/2), analyzer.New(nil)
	for i := 1; i <= size; i++ {
		if a.Plan(a.Split(literalRead(i), false)[0], nil, nil); i%(size/4) == 0 {
			check()
		}
	}
	if stats := a.Stats(); stats.Parses > 1 {
		t.Errorf("one shape took %d parses", stats.Parses)
	}
}

func TestDistinctLiteralStatementsRunInBoundedMemory(t *testing.T) {
	f, size := newFixture(t), millionOr(2000)
	// In one transaction, whose footprint and replay log must stay bounded too.
	check, tx := heapCheck(t, statementCache*3), f.begin(f.db)
	for i := 1; i <= size; i++ {
		if got := f.exec(tx, literalRead(i)); (got == 1) != (i <= 2) {
			t.Fatalf("%s gave %d rows", literalRead(i), got)
		}
		if i%(size/8) == 0 {
			check()
		}
	}
	f.must(tx.Commit())
}

func TestAnOpenTransactionKeepsTheCertifierWithinItsLimit(t *testing.T) {
	commits, limit := 4000, megabyte/4
	if *full {
		commits, limit = million, 64*megabyte
	}
	f := newFixture(t, "unskew_memory_limit", fmt.Sprint(limit), "synchronous_commit", "off")
	f.wantSkewStopped(countOnCall, func() {
		const connections = megabyte / 4
		check := heapCheck(t, limit+connections)
		for i := 1; i <= commits; i++ {
			if f.exec(f.db, "INSERT INTO items VALUES ($1)", i); i%(commits/16) == 0 {
				check()
			}
		}
	})
	f.want(commits, f.db, "SELECT count(*) FROM items")
}

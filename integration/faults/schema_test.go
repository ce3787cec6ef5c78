package faults

import (
	"testing"

	"github.com/unskew/unskew/integration/pgtest"
)

// withAndWithout runs a schedule that reports whether it produced an anomaly.
func withAndWithout(t *testing.T, anomalous func(*fixture) bool) {
	dsn := pgtest.NewDatabase(t)
	t.Run("unprotected", func(t *testing.T) {
		if !anomalous(newFixture(t, dsn, openUnprotected)) {
			t.Error("the schedule shows no anomaly")
		}
	})
	forEachAdapter(t, dsn, func(f *fixture) {
		if anomalous(f) {
			f.Error("ANOMALY")
		}
	})
}

// Exactly one of counters and payments has rows at any time.
const swapTables = "TRUNCATE counters; INSERT INTO payments VALUES (1)"

func TestATruncateIsNoticedByStatementsThatCannotBeAnalysed(t *testing.T) {
	for name, prelude := range map[string]string{
		"dynamic SQL":   "SET TRANSACTION READ ONLY; DO $$ BEGIN EXECUTE 'SELECT ' || 1; END $$",
		"schema change": "CREATE TABLE scratch ()",
	} {
		t.Run(name, func(t *testing.T) {
			withAndWithout(t, func(f *fixture) bool {
				h := f.open(2)
				reader := f.begin(h)
				f.exec(reader, prelude)
				payments := f.number(reader, "SELECT count(*) FROM payments")
				f.exec(h, swapTables)
				counters := f.number(reader, "SELECT count(*) FROM counters")
				return reader.commit(f.ctx) == nil && payments+counters == 0
			})
		})
	}
}

func TestAChangeOfColumnTypeDoesNotFailAWriteThatReturnsNothing(t *testing.T) {
	forEachAdapter(t, pgtest.NewDatabase(t), func(f *fixture) {
		h := f.open(1)
		f.want(2, h, "SELECT count(*) FROM counters WHERE n = $1", 0) // writes now return n, unseen
		f.exec(h, increment, 1)
		f.exec(h, "ALTER TABLE counters ALTER n TYPE bigint")
		f.want(1, h, "SELECT count(*) FROM counters WHERE n = $1", 0)
		f.exec(h, increment, 1)
		f.want(2, f.direct, readCounter, 1)
	})
}

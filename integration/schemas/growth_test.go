package main

import (
	"testing"
	"time"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
)

// firstBytes counts what a new handle reads, on all its connections, up to its first commit.
func firstBytes(t *testing.T, dsn string, mode driver.Mode) int64 {
	f := &fixture{T: t}
	var wire tap
	db, err := wire.open(dsn, driver.WithMode(mode), driver.WithSchemaCheckInterval(time.Hour))
	f.must(err)
	defer db.Close()
	f.must(transact(t.Context(), db, 0, 0))
	return wire.bytesRead.Load()
}

func TestAFirstTransactionReadsNoMoreFromALargerSchema(t *testing.T) {
	small, large := pgtest.NewDatabase(t), pgtest.NewDatabase(t)
	for dsn, tables := range map[string]int{small: 20, large: 300} {
		if err := build(t.Context(), dsn, tables); err != nil {
			t.Fatal(err)
		}
	}
	// Native mode reads the catalog in the background, so its count would depend on timing.
	for _, mode := range []driver.Mode{driver.ModeProcess, driver.ModeCluster} {
		t.Run(string(mode), func(t *testing.T) {
			// The slack is less than eight bytes for each further table.
			if few, many := firstBytes(t, small, mode), firstBytes(t, large, mode); many > few+2000 {
				t.Errorf("it read %d bytes with 20 tables and %d with 300", few, many)
			}
		})
	}
}

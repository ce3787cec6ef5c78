package fleet

import (
	"testing"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
)

// The second swap makes the reader's stale catalog right again.
func TestASwapBackUnderASnapshotFailsAReader(t *testing.T) {
	f := newFleet(t)
	f.exec("CREATE TABLE spare (LIKE rota); CREATE TABLE flag (up int); INSERT INTO flag VALUES (0)")
	const swap = "ALTER TABLE rota RENAME TO old; ALTER TABLE spare RENAME TO rota; ALTER TABLE old RENAME TO spare;"
	reader := f.start(settings{DSN: pgtest.WithParams(f.dsn, "unskew_schema_check_interval", "1h"), Mode: driver.ModeCluster})
	for range 2 { // so that nothing is left to arm, which would refresh the catalog
		succeed(reader, doRead, "SELECT up FROM flag")
		succeed(reader, doWrite, countOnCall)
	}
	f.exec(swap)
	succeed(reader, doRead, "SELECT up FROM flag")
	f.exec(swap + "UPDATE flag SET up = 1")
	if got := call(reader, doWrite, countOnCall); got.Code != "40001" {
		t.Errorf("it read the flag before the swap and the table after it, and got %+v", got)
	}
}

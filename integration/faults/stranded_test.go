package faults

import (
	"testing"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/proxy"
	"github.com/unskew/unskew/integration/pgtest"
)

func TestAPoolOfOneOutlivesItsStrandedConnection(t *testing.T) {
	forEachAdapter(t, pgtest.NewDatabase(t), func(f *fixture) {
		h := f.open(1, driver.WithReplay(false))
		trap := f.strandCommit(h, inTransaction)
		defer trap.Resume()
		f.exec(h, pay, 1)
		later := f.begin(h)
		f.leave(later, "bob")
		if err := later.commit(f.ctx); !isConflict(err) {
			f.Errorf("write skew ended with %v", err)
		}
	})
}

// The server never learns that the client has gone, as when a firewall drops the connection.
func TestAStrandedSchemaChangeDoesNotStopOtherWorkForGood(t *testing.T) {
	f := newFixture(t, pgtest.NewDatabase(t), openSQL)
	h := f.open(2)
	f.exec(h, increment, 1)
	trap := f.proxy.Arm(proxy.Before, commit)
	done := start(func() error { return h.exec(f.ctx, "CREATE TABLE scratch ()") })
	if !f.springs(trap, done) {
		t.Fatal("no COMMIT was sent")
	}
	trap.CutClient()
	_ = f.await(done, "the commit to fail")
	f.must(f.await(start(func() error { return h.retry(f.ctx, payment(f.ctx, 1)) }), "unrelated work"))
}

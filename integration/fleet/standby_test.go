package fleet

import (
	"strings"
	"testing"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
)

func TestAStandby(t *testing.T) {
	t.Parallel()
	server := pgtest.NewServer(t)
	replica, err := server.StartStandby(t.Context())
	must(t, err)
	t.Cleanup(func() { must(t, replica.Close()) })
	f := fleetOn(t, server.DSN())

	// These handles are in the test's own process, where they could share state.
	open := func(s settings) (*handle, *logBook) {
		log := new(logBook)
		s.MaxConns = 1
		h, err := openHandle(t.Context(), s, log)
		must(t, err)
		t.Cleanup(func() { must(t, h.close()) })
		return h, log
	}
	wantMode := func(h *handle, want driver.Mode) {
		t.Helper()
		if got, err := h.mode(t.Context()); got != want {
			t.Errorf("the mode is %q, want %s: %v", got, want, err)
		}
	}
	awaitOnCall := func(h *handle, want int64) {
		t.Helper()
		f.await("the standby to catch up", func() bool {
			n, _ := h.Int(t.Context(), countOnCall)
			return n == want
		})
	}
	primary, primaryLog := open(settings{DSN: server.DSN(), Mode: driver.ModeProcess})
	wantMode(primary, driver.ModeProcess)
	var readers []*handle
	for _, wrapPool := range []bool{false, true} {
		// With shared state, these would be refused for differing from the primary's mode.
		reader, log := open(settings{DSN: replica.DSN(), Mode: driver.ModeNative, WrapPool: wrapPool})
		readers = append(readers, reader)
		awaitOnCall(reader, 2)
		wantMode(reader, driver.ModeStandby)
		if n := strings.Count(log.String(), "outside the promise"); n != 1 {
			t.Errorf("it has warned %d times:\n%s", n, log)
		}
		if got, _ := answerOf(none{}, reader.Exec(t.Context(), takeOff("ann"))); got.Code != "25006" {
			t.Errorf("a write got %+v", got)
		}
	}

	// A transaction that is open on the standby is nothing to the primary.
	other := f.start(settings{DSN: replica.DSN(), Mode: driver.ModeCluster})
	succeed(other, doRead, countOnCall)
	must(t, primary.Exec(t.Context(), takeOff("ann")))
	awaitOnCall(readers[0], 1)
	succeed(other, doWrite, "SELECT")
	other.leave()
	wantMode(primary, driver.ModeProcess)
	if log := primaryLog.String(); log != "" {
		t.Errorf("the primary's handle has logged:\n%s", log)
	}

	must(t, replica.Promote(t.Context()))
	for _, reader := range readers {
		// The connection that was open would write with nothing to protect it.
		if got, _ := answerOf(none{}, reader.Exec(t.Context(), takeOff("bob"))); got.Code != "40001" || !strings.Contains(got.Error, "promoted") {
			t.Errorf("got %+v", got)
		}
		if n, err := reader.Int(t.Context(), countOnCall); n != 1 {
			t.Errorf("%d are on call: %v", n, err)
		}
		wantMode(reader, driver.ModeNative)
		must(t, reader.Exec(t.Context(), "UPDATE rota SET on_call = on_call"))
	}
}

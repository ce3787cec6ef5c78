package faults

import (
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/retry"
)

// terminate ends the one backend of the handles that meets the condition.
func (f *fixture) terminate(condition string) {
	f.Helper()
	pid := f.number(f.direct, "SELECT pid"+proxied+" AND "+condition)
	f.exec(f.direct, "SELECT pg_terminate_backend($1)", pid)
	if !eventually(func() bool { return f.number(f.direct, "SELECT count(*)"+proxied+" AND pid = $1", pid) == 0 }) {
		f.Fatalf("backend %d lives on", pid)
	}
}

// isControl goes by its member lock.
const isControl = "state <> 'idle in transaction' AND pid IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND classid < 1970172688)"

func TestABackendTerminatedInAStatementOrInCommitAppliesNothing(t *testing.T) {
	dsn := pgtest.NewDatabase(t)
	for when, timing := range map[string]string{"statement": "IMMEDIATE", "commit": "DEFERRED"} {
		t.Run(when, func(t *testing.T) {
			forEachAdapter(t, dsn, func(f *fixture) {
				f.exec(f.direct, `
					CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS
						'BEGIN UPDATE counters SET n = n + 1 WHERE id = 1; RETURN NULL; END';
					CREATE CONSTRAINT TRIGGER tally AFTER INSERT ON payments DEFERRABLE INITIALLY `+timing+`
						FOR EACH ROW EXECUTE FUNCTION tally()`)
				f.keepWarm()
				h := f.open(2, driver.WithFixedSnapshot(true)) // or the trigger would run before COMMIT
				for name, style := range styles {
					blocker := f.begin(f.direct)
					f.exec(blocker, increment, 1)
					done := start(func() error { return style(f.ctx, h, payment(f.ctx, 1)) })
					f.awaitLockWait()
					f.terminate("wait_event_type = 'Lock'")
					err := f.await(done, "the terminated work")
					blocker.rollback()
					if err == nil || errors.Is(err, retry.ErrCommitUnknown) != (name == "retry" && when == "commit") {
						f.Errorf("%s: got %v", name, err)
					}
					f.awaitIdle()
					f.want(0, f.direct, countPayments, 1)
				}
				f.wantHealthy(h)
			})
		})
	}
}

func TestABackendTerminatedBetweenStatementsFailsItsTransaction(t *testing.T) {
	forEachAdapter(t, pgtest.NewDatabase(t), func(f *fixture) {
		h := f.open(2)
		for _, name := range []string{"retry", "plain"} {
			err := styles[name](f.ctx, h, func(q querier) error {
				f.exec(q, pay, 1)
				f.terminate("state = 'idle in transaction'")
				_ = q.exec(f.ctx, pay, 1) // a caller that drops the error must not commit
				return nil
			})
			if err == nil {
				f.Errorf("%s: reported as done", name)
			}
			f.want(0, f.direct, countPayments, 1)
		}
		f.wantHealthy(h)
	})
}

func TestLosingTheControlConnectionGoesUnnoticed(t *testing.T) {
	forEachAdapter(t, pgtest.NewDatabase(t), func(f *fixture) {
		h, id := f.open(2), 0
		f.exec(h, pay, id)
		for _, style := range styles {
			id++
			f.terminate(isControl)
			f.must(style(f.ctx, h, payment(f.ctx, id)))
			f.want(1, f.direct, countPayments, id)
		}
		if h, ok := h.(poolHandle); ok {
			f.terminate(isControl)
			_, err := h.pool.CopyFrom(f.ctx, pgx.Identifier{"payments"}, []string{"id"}, pgx.CopyFromRows([][]any{{-1}}))
			f.must(err)
			f.want(1, f.direct, countPayments, -1)
		}

		before := f.begin(h)
		f.leave(before, "ann")
		f.terminate(isControl)
		after := f.begin(h)
		f.leave(after, "bob")
		f.must(after.commit(f.ctx))
		if err := before.commit(f.ctx); !isConflict(err) {
			f.Errorf("write skew across the loss ended with %v", err)
		}
		f.wantHealthy(h)
	})
}

func TestHandlesCarryOnAfterARestart(t *testing.T) {
	server := pgtest.NewServer(t)
	f := newFixture(t, server.DSN(), openSQL)
	const size = 3
	viaSQL := f.open(size)
	f.adapter = openPool
	viaPool := f.open(size)

	for id, stop := range []func() error{server.Stop, server.Crash} {
		var open []transaction
		for _, h := range []handle{viaSQL, viaPool} {
			tx := f.begin(h)
			f.exec(tx, pay, id)
			f.want(0, h, countPayments, id) // leaves an idle connection too
			open = append(open, tx)
		}
		f.must(stop())
		for name, style := range styles {
			for _, h := range []handle{viaSQL, viaPool} {
				if style(f.ctx, h, payment(f.ctx, id)) == nil {
					t.Errorf("%s: reported as done with the server down", name)
				}
			}
		}
		f.must(server.Restart())
		for _, tx := range open {
			if tx.commit(f.ctx) == nil {
				t.Error("a transaction from before the restart committed")
			}
		}
		for _, h := range []handle{f.direct, viaSQL, viaPool} {
			// As with plain pgx, each dead connection may cost one error.
			for range size {
				_ = h.exec(f.ctx, countOnCall)
			}
			f.want(0, h, countPayments, id)
		}
		f.exec(viaSQL, "UPDATE doctors SET on_call = true")
		if err := f.skew(viaSQL, viaPool); !isConflict(err) {
			t.Errorf("write skew between the handles ended with %v", err)
		}
	}
}

package retry_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	_ "github.com/jackc/pgx/v5/stdlib"

	_ "github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/retry"
)

func TestMain(m *testing.M) { os.Exit(pgtest.RunWithExamples(m)) }

const (
	increment = "UPDATE counter SET n = n + 1 WHERE id = 1"
	readCount = "SELECT n FROM counter WHERE id = 1"
)

var serializable = &sql.TxOptions{Isolation: sql.LevelSerializable}

// fixture is a database with two counters at zero.
type fixture struct {
	*testing.T
	driver string
	db     *sql.DB
	runs   int
}

func newFixture(t *testing.T, driver string) *fixture {
	db, err := sql.Open(driver, pgtest.NewDatabase(t))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	f := &fixture{T: t, driver: driver, db: db}
	f.exec("CREATE TABLE counter (id int PRIMARY KEY, n int NOT NULL); INSERT INTO counter VALUES (1, 0), (2, 0)")
	return f
}

func eachDriver(t *testing.T, test func(*fixture)) {
	for _, driver := range []string{"pgx", "unskew"} {
		t.Run(driver, func(t *testing.T) { test(newFixture(t, driver)) })
	}
}

func (f *fixture) exec(query string) {
	f.Helper()
	if _, err := f.db.Exec(query); err != nil {
		f.Fatal(err)
	}
}

// tx is retry.Tx, counting the runs.
func (f *fixture) tx(ctx context.Context, fn func(*sql.Tx) error, options ...retry.Option) error {
	f.runs = 0
	return retry.Tx(ctx, f.db, serializable, func(tx *sql.Tx) error {
		f.runs++
		return fn(tx)
	}, options...)
}

// lose makes tx lose a write-write conflict on counter 2, and returns its error.
func (f *fixture) lose(tx *sql.Tx) error {
	f.Helper()
	if _, err := tx.Exec("SELECT n FROM counter WHERE id = 2"); err != nil {
		f.Fatal(err)
	}
	const bump = "UPDATE counter SET n = n + 1 WHERE id = 2"
	f.exec(bump)
	err := exec(tx, bump)
	if code(err) != "40001" {
		f.Fatalf("got %v, want a serialization failure", err)
	}
	return err
}

// want checks the number of runs and the committed value of counter 1.
func (f *fixture) want(runs, count int) {
	f.Helper()
	var got int
	if err := f.db.QueryRow(readCount).Scan(&got); err != nil {
		f.Fatal(err)
	}
	if f.runs != runs || got != count {
		f.Errorf("%d runs left the counter at %d, want %d runs and %d", f.runs, got, runs, count)
	}
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func exec(tx *sql.Tx, query string) error {
	_, err := tx.Exec(query)
	return err
}

func code(err error) string {
	var pgErr *pgconn.PgError
	if errors.As(err, &pgErr) {
		return pgErr.Code
	}
	return ""
}

func TestWrappedConflictIsRetried(t *testing.T) {
	eachDriver(t, func(f *fixture) {
		f.must(f.tx(f.Context(), func(tx *sql.Tx) error {
			f.must(exec(tx, increment))
			if f.runs < 3 {
				return fmt.Errorf("bump: %w", f.lose(tx))
			}
			return nil
		}))
		f.want(3, 1)
	})
}

func TestDeadlockIsRetried(t *testing.T) {
	eachDriver(t, func(f *fixture) {
		var holding, done sync.WaitGroup
		holding.Add(2)
		deadlocks := make(chan struct{}, 100)
		for _, ids := range [][2]int{{1, 2}, {2, 1}} {
			meet := sync.OnceFunc(func() { holding.Done(); holding.Wait() })
			done.Go(func() {
				err := retry.Tx(f.Context(), f.db, serializable, func(tx *sql.Tx) error {
					// A read of what it loses over keeps unskew from hiding the deadlock by a replay.
					if err := exec(tx, "SELECT sum(n) FROM counter"); err != nil {
						return err
					}
					for _, id := range ids {
						_, err := tx.Exec("UPDATE counter SET n = n + 1 WHERE id = $1", id)
						meet()
						if code(err) == "40P01" {
							deadlocks <- struct{}{}
						}
						if err != nil {
							return err
						}
					}
					return nil
				})
				if err != nil {
					f.Error(err)
				}
			})
		}
		done.Wait()
		if len(deadlocks) == 0 {
			f.Error("no deadlock happened")
		}
		f.want(0, 2)
	})
}

func TestConflictAtCommitIsRetried(t *testing.T) {
	eachDriver(t, func(f *fixture) {
		f.must(f.tx(f.Context(), func(tx *sql.Tx) error {
			f.must(exec(tx, "SELECT sum(n) FROM counter"))
			f.must(exec(tx, increment))
			if f.runs == 1 {
				f.must(retry.Tx(f.Context(), f.db, serializable, func(other *sql.Tx) error {
					return exec(other, "UPDATE counter SET n = (SELECT sum(n) + 1 FROM counter) WHERE id = 2")
				}))
			}
			return nil
		}))
		f.want(2, 1)
	})
}

func TestHiddenConflictIsRetriedOnlyWhenTheDriverSawIt(t *testing.T) {
	eachDriver(t, func(f *fixture) {
		hidings := map[string]func(*sql.Tx, error) error{
			"dropped":           func(*sql.Tx, error) error { return nil },
			"followed by 25P02": func(tx *sql.Tx, _ error) error { return exec(tx, readCount) },
			"flattened":         func(_ *sql.Tx, err error) error { return errors.New(err.Error()) },
			"replaced":          func(*sql.Tx, error) error { return sql.ErrNoRows },
		}
		for name, hide := range hidings {
			err := f.tx(f.Context(), func(tx *sql.Tx) error {
				if f.runs == 1 {
					return hide(tx, f.lose(tx))
				}
				return nil
			})
			if f.driver == "unskew" && (err != nil || f.runs != 2) ||
				f.driver == "pgx" && (err == nil || f.runs != 1 || errors.Is(err, retry.ErrCommitUnknown)) {
				f.Errorf("%s: %d runs, error %v", name, f.runs, err)
			}
		}
	})
}

func TestDroppedErrorIsReported(t *testing.T) {
	eachDriver(t, func(f *fixture) {
		err := f.tx(f.Context(), func(tx *sql.Tx) error {
			f.must(exec(tx, increment))
			_ = exec(tx, "SELECT 1 / 0")
			return nil
		})
		if f.driver == "unskew" && code(err) != "22012" || f.driver == "pgx" && !errors.Is(err, pgx.ErrTxCommitRollback) {
			f.Errorf("got %v", err)
		}
		f.want(1, 0)
	})
}

func TestOtherErrorsComeBackUnwrapped(t *testing.T) {
	eachDriver(t, func(f *fixture) {
		f.exec("CREATE TABLE late (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
		for _, duplicate := range []string{"INSERT INTO counter VALUES (2, 0)", "INSERT INTO late VALUES (1), (1)"} {
			err := f.tx(f.Context(), func(tx *sql.Tx) error {
				f.must(exec(tx, increment))
				return exec(tx, duplicate)
			})
			if pgErr, ok := err.(*pgconn.PgError); !ok || pgErr.Code != "23505" {
				f.Errorf("%s: got %#v, want a bare unique violation", duplicate, err)
			}
			f.want(1, 0)
		}
	})
}

func TestUnansweredCommitIsNeverRetried(t *testing.T) {
	eachDriver(t, func(f *fixture) {
		// The trigger holds COMMIT up on the server until the test interrupts it.
		f.exec(`CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(60); RETURN NULL; END';
			CREATE TABLE slow (id int);
			CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON slow INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION stall()`)
		for _, kill := range []bool{true, false} {
			ctx, cancel := context.WithCancel(f.Context())
			var watcher sync.WaitGroup
			err := f.tx(ctx, func(tx *sql.Tx) error {
				var pid int
				f.must(tx.QueryRow("SELECT pg_backend_pid()").Scan(&pid))
				watcher.Go(func() { f.interruptWhenAsleep(ctx, pid, kill, cancel) })
				return exec(tx, "INSERT INTO slow VALUES (1)")
			})
			cancel()
			watcher.Wait()
			if !errors.Is(err, retry.ErrCommitUnknown) || retry.IsRetryable(err) || f.runs != 1 {
				f.Errorf("kill=%v: %d runs, error %v", kill, f.runs, err)
			}
		}
	})
}

// interruptWhenAsleep waits for a backend to reach pg_sleep, then ends the
// backend or calls cancel.
func (f *fixture) interruptWhenAsleep(ctx context.Context, pid int, kill bool, cancel func()) {
	const query = `SELECT CASE WHEN $2 THEN pg_terminate_backend(pid) ELSE true END
		FROM pg_stat_activity WHERE pid = $1 AND wait_event = 'PgSleep'`
	for ctx.Err() == nil {
		err := f.db.QueryRow(query, pid, kill).Scan(new(bool))
		if errors.Is(err, sql.ErrNoRows) {
			time.Sleep(time.Millisecond)
			continue
		}
		if err != nil {
			f.Error(err)
		}
		if err != nil || !kill {
			cancel()
		}
		return
	}
}

func TestCancellationBeforeCommitIsNotInDoubt(t *testing.T) {
	eachDriver(t, func(f *fixture) {
		ctx, cancel := context.WithCancel(f.Context())
		defer cancel()
		err := f.tx(ctx, func(tx *sql.Tx) error {
			f.must(exec(tx, increment))
			cancel()
			return nil
		})
		if !errors.Is(err, context.Canceled) || errors.Is(err, retry.ErrCommitUnknown) {
			f.Errorf("got %v", err)
		}
		f.want(1, 0)
	})
}

func TestCancellationKeepsTheConflict(t *testing.T) {
	eachDriver(t, func(f *fixture) {
		for cancelInRun, delay := range map[int]time.Duration{1: time.Hour, 2: time.Millisecond} {
			ctx, cancel := context.WithCancel(f.Context())
			err := f.tx(ctx, func(tx *sql.Tx) error {
				if f.runs == cancelInRun {
					defer cancel()
				}
				if f.runs == 1 {
					return f.lose(tx)
				}
				return nil
			}, retry.WithDelays(delay, delay), retry.WithMaxElapsed(24*time.Hour))
			cancel()
			if !errors.Is(err, context.Canceled) || code(err) != "40001" {
				f.Errorf("cancelled in run %d: got %v", cancelInRun, err)
			}
		}
	})
}

func TestLimitsEndTheRetries(t *testing.T) {
	f := newFixture(t, "pgx")
	for _, limit := range []struct {
		option retry.Option
		runs   int
	}{{retry.WithMaxAttempts(1), 1}, {retry.WithMaxAttempts(3), 3}, {retry.WithMaxElapsed(time.Nanosecond), 1}} {
		if err := f.tx(t.Context(), f.lose, limit.option); code(err) != "40001" {
			t.Errorf("got %v, want the last conflict", err)
		}
		f.want(limit.runs, 0)
	}
}

func TestPanicRollsBackAndPropagates(t *testing.T) {
	eachDriver(t, func(f *fixture) {
		defer func() {
			if got := recover(); got != "boom" {
				f.Errorf("recovered %v", got)
			}
			if inUse := f.db.Stats().InUse; inUse != 0 {
				f.Errorf("%d connections leaked", inUse)
			}
			f.want(1, 0)
		}()
		f.must(f.tx(f.Context(), func(tx *sql.Tx) error {
			f.must(exec(tx, increment))
			panic("boom")
		}))
	})
}

func TestFunctionThatCommitsIsNotRunAgain(t *testing.T) {
	eachDriver(t, func(f *fixture) {
		err := f.tx(f.Context(), func(tx *sql.Tx) error {
			f.must(exec(tx, increment))
			f.must(tx.Commit())
			return &pgconn.PgError{Code: "40001"}
		})
		if err == nil || !strings.Contains(err.Error(), "must not commit") {
			f.Errorf("got %v", err)
		}
		f.want(1, 1)
	})
}

func TestJoinedHelperLeavesTheRetryToItsCaller(t *testing.T) {
	eachDriver(t, func(f *fixture) {
		helperRuns := 0
		f.must(f.tx(f.Context(), func(outer *sql.Tx) error {
			return retry.Tx(f.Context(), retry.Join(outer), nil, func(tx *sql.Tx) error {
				helperRuns++
				f.must(exec(tx, increment))
				if helperRuns == 1 {
					return f.lose(tx)
				}
				return nil
			})
		}))
		f.want(2, 1)
	})
}

func TestNestedLoopsDoNotMultiplyAttempts(t *testing.T) {
	f := newFixture(t, "pgx")
	err := f.tx(t.Context(), func(*sql.Tx) error {
		return retry.Tx(t.Context(), f.db, serializable, f.lose, retry.WithMaxAttempts(2))
	})
	if code(err) != "40001" {
		t.Errorf("got %v", err)
	}
	f.want(1, 0)
}

func TestNestingOnOneConnectionIsRefused(t *testing.T) {
	f := newFixture(t, "pgx")
	conn, err := f.db.Conn(t.Context())
	f.must(err)
	defer conn.Close()
	add := func(tx *sql.Tx) error { return exec(tx, increment) }
	err = retry.Tx(t.Context(), conn, nil, func(tx *sql.Tx) error {
		f.must(add(tx))
		return retry.Tx(t.Context(), conn, nil, add)
	})
	if err == nil || !strings.Contains(err.Error(), "retry.Join") {
		t.Errorf("got %v", err)
	}
	f.must(retry.Tx(t.Context(), conn, nil, add))
	f.want(0, 1)
}

func TestValueComesFromTheCommittedRun(t *testing.T) {
	f := newFixture(t, "pgx")
	collect := func(tx *sql.Tx) ([]int, error) {
		if f.runs++; f.runs < 3 {
			return []int{f.runs}, f.lose(tx)
		}
		return []int{f.runs}, nil
	}
	if got, err := retry.Value(t.Context(), f.db, serializable, collect, retry.WithMaxAttempts(1)); got != nil || err == nil {
		t.Errorf("without a commit: got %v, %v", got, err)
	}
	if got, err := retry.Value(t.Context(), f.db, serializable, collect); !slices.Equal(got, []int{3}) || err != nil {
		t.Errorf("got %v, %v, want [3]", got, err)
	}
}

func TestDefaultsGetEveryoneThroughAHotRow(t *testing.T) {
	const clients, each = 32, 5
	eachDriver(t, func(f *fixture) {
		f.db.SetMaxIdleConns(clients)
		var done sync.WaitGroup
		for range clients {
			done.Go(func() {
				for range each {
					err := retry.Tx(f.Context(), f.db, serializable, func(tx *sql.Tx) error {
						var n int
						if err := tx.QueryRow(readCount).Scan(&n); err != nil {
							return err
						}
						_, err := tx.Exec("UPDATE counter SET n = $1 WHERE id = 1", n+1)
						return err
					})
					if err != nil {
						f.Error(err)
					}
				}
			})
		}
		done.Wait()
		f.want(0, clients*each)
	})
}

func TestBadArgumentsAreNamed(t *testing.T) {
	ctx, db := t.Context(), retry.Join(new(sql.Tx))
	nothing := func(*sql.Tx) error { return nil }
	for want, err := range map[string]error{
		"handle is nil":      retry.Tx(ctx, (*sql.DB)(nil), nil, nothing),
		"database handle":    retry.Tx(ctx, retry.Join(nil), nil, nothing),
		"function is nil":    retry.Tx(ctx, db, nil, nil),
		"option is nil":      retry.Tx(ctx, db, nil, nothing, nil),
		"WithMaxAttempts(0)": retry.Tx(ctx, db, nil, nothing, retry.WithMaxAttempts(0)),
		"WithDelays(2s, 1s)": retry.Tx(ctx, db, nil, nothing, retry.WithDelays(2*time.Second, time.Second)),
		"WithMaxElapsed(0s)": retry.Tx(ctx, db, nil, nothing, retry.WithMaxElapsed(0)),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want it to mention %q", err, want)
		}
	}
}

package schedule

import (
	"context"
	"encoding/json"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/unskew/unskew/integration/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

func copyCell(from, to int) Txn {
	return Txn{Steps: []Step{
		Query("SELECT v FROM cells WHERE id = $1", from),
		Exec("UPDATE cells SET v = $1::int + 10 WHERE id = $2", Answer(0), to),
	}}
}

func cells(txns ...Txn) Case {
	return Case{Schema: "CREATE TABLE cells (id int PRIMARY KEY, v int)", Seed: "INSERT INTO cells VALUES (1, 1), (2, 2)", Txns: txns}
}

// intercepted passes each request through do.
type intercepted struct {
	Client
	do func(context.Context, Client, Request) Reply
}

func (c intercepted) Do(ctx context.Context, request Request) Reply {
	return c.do(ctx, c.Client, request)
}

func intercept(dial Dialer, do func(context.Context, Client, Request) Reply) Dialer {
	return func(ctx context.Context) (Client, error) {
		client, err := dial(ctx)
		return intercepted{client, do}, err
	}
}

func throughJSON[T any](t *testing.T, in T) (out T) {
	text, err := json.Marshal(in)
	if err == nil {
		err = json.Unmarshal(text, &out)
	}
	if err != nil {
		t.Error(err)
	}
	return out
}

func TestVerdicts(t *testing.T) {
	stage, err := NewStage(t.Context(), pgtest.NewDatabase(t))
	if err != nil {
		t.Fatal(err)
	}
	defer stage.Close()
	check := func(t *testing.T, c Case, dial Dialer, patience time.Duration) Report {
		t.Helper()
		if err := stage.Load(t.Context(), c); err != nil {
			t.Fatal(err)
		}
		report, err := stage.Check(t.Context(), dial, patience)
		if err != nil {
			t.Fatal(err)
		}
		return report
	}
	expect := func(t *testing.T, report Report, runs, anomalies, refusals int) {
		t.Helper()
		if report.Runs != runs || len(report.Anomalies) != anomalies || len(report.Refusals) != refusals {
			t.Errorf("got %d runs, %d anomalies and %d refusals, want %d, %d and %d",
				report.Runs, len(report.Anomalies), len(report.Refusals), runs, anomalies, refusals)
		}
	}
	skew := cells(copyCell(1, 2), copyCell(2, 1))
	snapshot, serializable := DialPlain(stage.DSN(), "repeatable read"), DialPlain(stage.DSN(), "serializable")

	t.Run("write skew shows whenever snapshots overlap", func(t *testing.T) {
		expect(t, check(t, skew, snapshot, time.Minute), 20, 18, 0)
	})
	t.Run("SERIALIZABLE passes, through JSON", func(t *testing.T) {
		remote := intercept(serializable, func(ctx context.Context, c Client, request Request) Reply {
			return throughJSON(t, c.Do(ctx, throughJSON(t, request)))
		})
		expect(t, check(t, skew, remote, time.Minute), 20, 0, 0)
	})
	t.Run("a must-commit case allows no conflict", func(t *testing.T) {
		strict := skew
		strict.MustCommit = true
		expect(t, check(t, strict, serializable, time.Minute), 20, 0, 18)
	})
	t.Run("locks and deadlocks do not stop a run", func(t *testing.T) {
		set := func(id int) Step { return Exec("UPDATE cells SET v = v + 1 WHERE id = $1", id) }
		crossed := cells(Txn{Steps: []Step{set(1), set(2)}}, Txn{Steps: []Step{set(2), set(1)}})
		expect(t, check(t, crossed, snapshot, time.Minute), 20, 0, 0)
	})
	t.Run("a wait inside the client does not stop a run", func(t *testing.T) {
		turn := make(chan struct{}, 1)
		queued := intercept(snapshot, func(ctx context.Context, c Client, request Request) Reply {
			if request.Op == OpBegin {
				turn <- struct{}{}
			}
			if request.Op == OpCommit {
				defer func() { <-turn }()
			}
			return c.Do(ctx, request)
		})
		report := check(t, skew, queued, 10*time.Millisecond)
		expect(t, report, 20, 0, 0)
		if report.Stalled == 0 {
			t.Error("no run is reported as stalled")
		}
	})
	failWrites := func(code string) Dialer {
		return intercept(snapshot, func(ctx context.Context, c Client, request Request) Reply {
			if strings.HasPrefix(request.SQL, "UPDATE") {
				return Reply{Error: "refused", Code: code}
			}
			return c.Do(ctx, request)
		})
	}
	t.Run("refusing everything does not pass", func(t *testing.T) {
		expect(t, check(t, skew, failWrites("40001"), time.Minute), 20, 0, 20)
	})
	t.Run("an error that no serial order gives is an anomaly", func(t *testing.T) {
		expect(t, check(t, skew, failWrites("23505"), time.Minute), 20, 20, 0)
	})
}

func TestJudgingOneRun(t *testing.T) {
	stage, err := NewStage(t.Context(), pgtest.NewDatabase(t))
	if err != nil {
		t.Fatal(err)
	}
	defer stage.Close()
	bump, read := Exec("UPDATE cells SET v = v + 10 WHERE id = 1"), Query("SELECT v FROM cells ORDER BY id")
	type tamper = func(context.Context, Client, Request) Reply
	loseCommit := func(as Op) tamper {
		return func(ctx context.Context, c Client, request Request) Reply {
			if request.Op != OpCommit {
				return c.Do(ctx, request)
			}
			c.Do(ctx, Request{Op: as})
			return ErrorReply(io.ErrUnexpectedEOF)
		}
	}
	answer := func(step Step, reply Reply) tamper {
		return func(ctx context.Context, c Client, request Request) Reply {
			if got := c.Do(ctx, request); request.SQL != step.SQL {
				return got
			}
			return reply
		}
	}
	// The first transaction is tampered with, and ends before the second begins.
	for name, c := range map[string]struct {
		step      Step
		tamper    tamper
		explained bool
	}{
		"a lost commit that landed":      {bump, loseCommit(OpCommit), true},
		"a lost commit that did not":     {bump, loseCommit(OpRollback), true},
		"a conflict in a savepoint":      {bump.Tried(), answer(bump, Reply{Error: "refused", Code: "40001"}), true},
		"a false violation in one":       {bump.Tried(), answer(bump, Reply{Error: "refused", Code: "23505"}), false},
		"a false count, though undone":   {bump.Undone(), answer(bump, Reply{Count: 2}), false},
		"rows in another order":          {read, answer(read, Reply{Rows: [][]string{{"2"}, {"1"}}}), false},
		"the same, if any order will do": {read.Unordered(), answer(read, Reply{Rows: [][]string{{"2"}, {"1"}}}), true},
		"an answer from the future":      {read, answer(read, Reply{Rows: [][]string{{"11"}, {"2"}}}), false},
	} {
		t.Run(name, func(t *testing.T) {
			must := func(err error) {
				t.Helper()
				if err != nil {
					t.Fatal(err)
				}
			}
			ctx, txns := t.Context(), []Txn{{Steps: []Step{c.step}}, {Steps: []Step{read.Glued(), bump}}}
			must(stage.Load(ctx, cells(txns...)))
			cast, err := stage.plainCast(ctx)
			must(err)
			must(stage.reset(ctx, cast))
			run := PlayInOrder(ctx, txns, []Session{intercepted{cast.clients[0], c.tamper}, cast.clients[1]}, []int{0, 0, 1, 1})
			run.State, err = stage.state(ctx)
			must(err)
			if got, err := run.Explained(ctx, stage.runSerially); err != nil || got != c.explained {
				t.Errorf("got %t, %v for %v", got, err, run)
			}
		})
	}
}

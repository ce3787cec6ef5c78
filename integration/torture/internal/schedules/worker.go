package schedules

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/proxy"
	"github.com/unskew/unskew/integration/internal/schedule"
	"github.com/unskew/unskew/integration/torture/internal/fault"
	"github.com/unskew/unskew/integration/torture/internal/generate"
)

const (
	// One schedule in racingOdds runs all at once, with the queue on and real waits for locks.
	racingOdds = 10
	// One in impatientOdds of the contended ones gives up on locks. The others wait.
	impatientOdds = 8
	// One in faultOdds gets a fault, if faults are on. Each costs a new connection.
	faultOdds = 40
)

var errStray = errors.New("unexpected error")

// worker plays schedules on one database.
type worker struct {
	*run
	tables
	index    int
	features generate.Features
	proxy    *proxy.Proxy // nil without faults
	closers  []func()
	// watcher looks for waits, while admin may be injecting a fault.
	watcher *pgx.Conn

	ordered, waiting, racing, repeatable, serializable *cast
	serial                                             schedule.Session

	schema *generate.Schema
	// luck decides how schedules are played. They are drawn from another source, so
	// that a seed gives the same ones whatever the mode and the faults.
	luck *rand.Rand
}

func (w *worker) work(ctx context.Context) error {
	if err := w.connect(ctx); err != nil {
		return err
	}
	random := rand.New(rand.NewPCG(w.Seed, uint64(w.index)))
	w.luck = rand.New(rand.NewPCG(random.Uint64(), 0))
	for n := 0; w.claim(); n++ {
		if n%w.PerSchema == 0 {
			w.schema = generate.NewSchema(random, n/w.PerSchema, w.features)
			if err := w.install(ctx, w.schema); err != nil {
				return err
			}
			w.tally(func(t *Totals) { t.Schemas++ })
		}
		if err := w.try(ctx, random, w.Sample > 0 && n%w.Sample == 0); err != nil {
			return fmt.Errorf("%w\n%s;", err, strings.Join(w.schema.DDL, ";\n"))
		}
	}
	return nil
}

// draw returns a schedule and who plays it. A sampled one comes from the whole range of
// SQL, asks for no level, takes turns and never waits, so that any level can play it alike.
func (w *worker) draw(random *rand.Rand, sampled bool) (s generate.Schedule, c *cast) {
	if sampled {
		return w.schema.NewSchedule(random), w.ordered
	}
	c = w.ordered
	if random.IntN(100) >= w.Contended {
		if s = w.schema.NewSchedule(random); w.luck.IntN(2) == 0 {
			c = w.waiting
		}
	} else if s = w.schema.NewContendedSchedule(random); w.luck.IntN(impatientOdds) > 0 {
		c = w.waiting
	}
	if s.AskForLevels(random); w.luck.IntN(racingOdds) == 0 {
		c = w.racing
	}
	return s, c
}

// try plays a schedule in the mode under test.
func (w *worker) try(ctx context.Context, random *rand.Rand, sampled bool) error {
	s, c := w.draw(random, sampled)
	if !sampled && w.luck.IntN(4) > 0 {
		// unskew learns by name which transactions to keep on a fixed snapshot.
		ctx = driver.Named(ctx, fmt.Sprint(w.luck.Uint64()))
	}
	run, ok, err := w.judge(ctx, s, c, w.luck.IntN(faultOdds) == 0 && w.Faults && !sampled)
	if err != nil {
		return err
	}
	w.tally(func(t *Totals) {
		t.Schedules++
		t.Transactions += len(run.Outcomes)
		for _, outcome := range run.Outcomes {
			if outcome.Committed {
				t.Committed++
			} else if outcome.Unknown {
				t.Unknown++
			}
		}
	})
	if !ok {
		w.stopped.Store(true)
		if c == w.racing {
			c = w.waiting
		}
		run, err = w.shrink(ctx, s, c, run)
		report := fmt.Sprintf("no serial order that respects real time explains this\n%s;\n%s;\n%v\n", strings.Join(w.schema.DDL, ";\n"), w.schema.Seeds[s.Seed], run)
		w.tally(func(t *Totals) { t.Anomalies = append(t.Anomalies, report) })
		return err
	}
	if sampled {
		return w.compare(ctx, s, run)
	}
	return nil
}

// judge plays a schedule on fresh rows, and reports whether the run is strictly serializable.
func (w *worker) judge(ctx context.Context, s generate.Schedule, c *cast, faulty bool) (run schedule.Run, ok bool, err error) {
	if err := w.reset(ctx, s.Seed); err != nil {
		return run, false, fmt.Errorf("%w\n%s;", err, w.schema.Seeds[s.Seed])
	}
	if faulty {
		run, err = w.playWithFault(ctx, s, c)
	} else {
		run = w.play(ctx, s, c)
	}
	if err == nil {
		if err = w.strayError(run); err != nil {
			err = fmt.Errorf("%w\n%s;", err, w.schema.Seeds[s.Seed])
		}
	}
	if err == nil {
		run.State, err = w.state(ctx)
	}
	if err == nil {
		ok, err = run.Explained(ctx, w.serially(s))
	}
	return run, ok, err
}

func (w *worker) play(ctx context.Context, s generate.Schedule, c *cast) schedule.Run {
	var sessions []schedule.Session
	for _, client := range s.Clients {
		sessions = append(sessions, c[client])
	}
	if c == w.racing {
		return schedule.PlayAtOnce(ctx, s.Txns, sessions)
	}
	if c != w.waiting {
		return schedule.PlayInOrder(ctx, s.Txns, sessions, s.Order)
	}
	waited := false
	run := schedule.PlayWithWaits(ctx, s.Txns, sessions, s.Order, func() (blocked int) {
		// After an error the count is zero, which costs only time.
		_ = w.watcher.QueryRow(ctx, `SELECT count(*) FROM pg_stat_get_activity(NULL)
			WHERE CASE WHEN wait_event_type = 'Lock' AND datid = (SELECT oid FROM pg_database WHERE datname = current_database())
			THEN pg_blocking_pids(pid) <> '{}' END`).Scan(&blocked)
		waited = waited || blocked > 0
		return blocked
	})
	if waited {
		w.tally(func(t *Totals) { t.Waited++ })
	}
	return run
}

func (w *worker) serially(s generate.Schedule) schedule.Serial {
	return func(ctx context.Context, run schedule.Run, order []int) (again schedule.Run, err error) {
		if err := w.reset(ctx, s.Seed); err != nil {
			return again, err
		}
		sessions := make([]schedule.Session, len(s.Txns))
		for i, txn := range s.Txns {
			sessions[i] = generate.Vouching(w.serial, txn, run.Outcomes[i].Answers)
		}
		again = run.Repeat(ctx, sessions, order)
		for _, reply := range again.Replies() {
			if reply.Lost {
				return again, fmt.Errorf("the serial run failed: %s", reply.Error)
			}
		}
		again.State, err = w.state(ctx)
		return again, err
	}
}

// strayError returns the first error that neither the SQL, a conflict nor a fault explains.
func (w *worker) strayError(run schedule.Run) error {
	// These are cardinality, integrity and check option violations.
	ownFault := []string{"21", "23", "44"}
	excused := map[int]bool{} // what follows a failure may only repeat it
	for txn, reply := range run.Replies() {
		switch {
		case !reply.Failed(), excused[txn]:
		case reply.Contended(), w.Faults && reply.Lost:
			excused[txn] = true
		case strings.Contains(reply.Error, "moving row to another partition"): // one that does not belong, under a trigger
		case !slices.Contains(ownFault, reply.Class()):
			return fmt.Errorf("%w: %s\n%v", errStray, reply.Error, run)
		}
	}
	return nil
}

func hadConflict(run schedule.Run) bool {
	for _, reply := range run.Replies() {
		if reply.Contended() {
			return true
		}
	}
	return false
}

func (w *worker) playWithFault(ctx context.Context, s generate.Schedule, c *cast) (run schedule.Run, err error) {
	struck := false
	if w.luck.IntN(4) == 0 {
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			struck, err = fault.EndControl(ctx, w.admin)
		}()
		run = w.play(ctx, s, c)
		<-ended
	} else {
		disarm := fault.CutCommit(w.proxy, w.luck)
		run = w.play(ctx, s, c)
		struck = disarm()
		err = w.awaitQuiet(ctx)
	}
	if struck {
		w.tally(func(t *Totals) { t.Faults++ })
	}
	return run, err
}

// awaitQuiet waits until no commit can still land: until nobody holds a writer's lock.
func (w *worker) awaitQuiet(ctx context.Context) error {
	for {
		var busy bool
		err := w.admin.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_locks WHERE mode = 'RowExclusiveLock'
			AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))`).Scan(&busy)
		if err != nil || !busy {
			return err
		}
		time.Sleep(time.Millisecond)
	}
}

// shrink drops steps for as long as the anomaly stays.
func (w *worker) shrink(ctx context.Context, s generate.Schedule, c *cast, run schedule.Run) (schedule.Run, error) {
	for _, smaller := range s.Smaller() {
		again, ok, err := w.judge(ctx, smaller, c, false)
		if errors.Is(err, errStray) {
			continue // it has lost the start of a savepoint or a cursor
		}
		if err != nil {
			return run, err
		}
		if !ok {
			return w.shrink(ctx, smaller, c, again)
		}
	}
	return run, nil
}

// compare plays the schedule of run again, at PostgreSQL's own levels.
func (w *worker) compare(ctx context.Context, s generate.Schedule, run schedule.Run) error {
	repeatable, repeatableOK, err := w.judge(ctx, s, w.repeatable, false)
	if err != nil {
		return err
	}
	serializable, serializableOK, err := w.judge(ctx, s, w.serializable, false)
	if err != nil {
		return err
	}
	uncommitted := func(o schedule.Outcome) bool { return !o.Committed }
	harmless := repeatableOK && !hadConflict(repeatable) && !slices.ContainsFunc(repeatable.Outcomes, uncommitted)
	w.tally(func(t *Totals) {
		for counter, holds := range map[*int]bool{
			&t.Sampled:                 true,
			&t.Harmless:                harmless,
			&t.Needless:                harmless && hadConflict(run),
			&t.NeedlessAtSerializable:  harmless && hadConflict(serializable),
			&t.AnomalousAtRepeatable:   !repeatableOK,
			&t.AnomalousAtSerializable: !serializableOK,
		} {
			if holds {
				*counter++
			}
		}
	})
	return nil
}

package schedules

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/unskew/unskew/integration/internal/proxy"
	"github.com/unskew/unskew/integration/internal/schedule"
	"github.com/unskew/unskew/integration/torture/internal/fault"
	"github.com/unskew/unskew/integration/torture/internal/generate"
)

const (
	// One schedule in racingOdds runs all at once, with the queue on and real waits for locks.
	racingOdds = 10
	// One in faultOdds gets a fault, if faults are on. Each costs a new connection.
	faultOdds = 40
)

// worker plays schedules on one database.
type worker struct {
	*run
	tables
	index    int
	features generate.Features
	proxy    *proxy.Proxy // nil without faults
	closers  []func()

	ordered, racing, repeatable, serializable *cast
	serial                                    schedule.Session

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
		if err := w.try(ctx, w.schema.NewSchedule(random), w.Sample > 0 && n%w.Sample == 0); err != nil {
			return fmt.Errorf("%w\n%s;", err, strings.Join(w.schema.DDL, ";\n"))
		}
	}
	return nil
}

// try plays a schedule in the mode under test. A sampled one takes turns, with no fault.
func (w *worker) try(ctx context.Context, s generate.Schedule, sampled bool) error {
	c, faulty := w.ordered, w.luck.IntN(faultOdds) == 0 && w.Faults && !sampled
	if w.luck.IntN(racingOdds) == 0 && !sampled {
		c = w.racing
	}
	run, ok, err := w.judge(ctx, s, c, faulty)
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
		run, err = w.shrink(ctx, s, run)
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
		err = w.strayError(run)
	}
	if err == nil {
		run.State, err = w.state(ctx)
	}
	if err == nil {
		ok, err = run.Explained(ctx, w.serially(s.Seed))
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
	return schedule.PlayInOrder(ctx, s.Txns, sessions, s.Order)
}

func (w *worker) serially(seed int) schedule.Serial {
	return func(ctx context.Context, run schedule.Run, order []int) (again schedule.Run, err error) {
		if err := w.reset(ctx, seed); err != nil {
			return again, err
		}
		again = run.Repeat(ctx, slices.Repeat([]schedule.Session{w.serial}, len(run.Outcomes)), order)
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
			return fmt.Errorf("unexpected error: %s\n%v", reply.Error, run)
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
func (w *worker) shrink(ctx context.Context, s generate.Schedule, run schedule.Run) (schedule.Run, error) {
	for _, smaller := range s.Smaller() {
		again, ok, err := w.judge(ctx, smaller, w.ordered, false)
		if err != nil {
			return run, err
		}
		if !ok {
			return w.shrink(ctx, smaller, again)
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

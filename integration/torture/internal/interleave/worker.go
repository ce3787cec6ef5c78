package interleave

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/unskew/unskew/integration/internal/proxy"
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
	oracle
	index    int
	features generate.Features
	proxy    *proxy.Proxy // nil without faults
	closers  []func()

	ordered, racing, repeatable, serializable *cast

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
		t.Transactions += len(run.txns)
		t.Committed += run.count(committed)
		t.Unknown += run.count(unknown)
	})
	if !ok {
		w.stopped.Store(true)
		run, err = w.shrink(ctx, s, run)
		report := fmt.Sprintf("no serial order that respects real time explains this\n%s;\n%s;\n%v", strings.Join(w.schema.DDL, ";\n"), w.schema.Seeds[s.Seed], run)
		w.tally(func(t *Totals) { t.Anomalies = append(t.Anomalies, report) })
		return err
	}
	if sampled {
		return w.compare(ctx, s, run)
	}
	return nil
}

// judge plays a schedule on fresh rows, and reports whether the run is strictly serializable.
func (w *worker) judge(ctx context.Context, s generate.Schedule, c *cast, faulty bool) (run *played, ok bool, err error) {
	if err := w.reset(ctx, s.Seed); err != nil {
		return nil, false, fmt.Errorf("%w\n%s;", err, w.schema.Seeds[s.Seed])
	}
	if faulty {
		run, err = w.playWithFault(ctx, s, c)
	} else {
		run = play(ctx, s, c, c == w.racing)
	}
	if err == nil {
		err = run.strayError(w.Faults)
	}
	if err == nil {
		run.state, err = w.state(ctx)
	}
	if err == nil {
		ok, err = w.explains(ctx, s.Seed, run)
	}
	return run, ok, err
}

func (w *worker) playWithFault(ctx context.Context, s generate.Schedule, c *cast) (run *played, err error) {
	struck := false
	if w.luck.IntN(4) == 0 {
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			struck, err = fault.EndControl(ctx, w.admin)
		}()
		run = play(ctx, s, c, c == w.racing)
		<-ended
	} else {
		disarm := fault.CutCommit(w.proxy, w.luck)
		run = play(ctx, s, c, c == w.racing)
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
func (w *worker) shrink(ctx context.Context, s generate.Schedule, run *played) (*played, error) {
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
func (w *worker) compare(ctx context.Context, s generate.Schedule, run *played) error {
	repeatable, repeatableOK, err := w.judge(ctx, s, w.repeatable, false)
	if err != nil {
		return err
	}
	serializable, serializableOK, err := w.judge(ctx, s, w.serializable, false)
	if err != nil {
		return err
	}
	harmless := repeatableOK && !repeatable.hadConflict() && repeatable.count(committed) == len(s.Txns)
	w.tally(func(t *Totals) {
		for counter, holds := range map[*int]bool{
			&t.Sampled:                 true,
			&t.Harmless:                harmless,
			&t.Needless:                harmless && run.hadConflict(),
			&t.NeedlessAtSerializable:  harmless && serializable.hadConflict(),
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

// Package schedules draws random schedules, has package schedule play and judge them,
// and shrinks one that goes wrong.
package schedules

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/unskew/unskew/integration/internal/remote"
)

// Config describes a run. It ends at a limit, or at the first anomaly.
type Config struct {
	// DSNs names an empty database for each worker.
	DSNs []string
	Mode string
	// Fixed is unskew_snapshot=fixed.
	Fixed bool
	Seed  uint64
	// Procs is how many processes a schedule's clients are spread over.
	Procs  int
	Faults bool
	// Keys allows unique and foreign keys in the schemas.
	Keys bool
	// PerSchema is the number of schedules on each schema. One in Sample, if
	// that is not zero, is also played without unskew.
	PerSchema, Sample int
	// Contended is the percentage of the others that lock and write the same few rows.
	Contended int
	For       time.Duration
	Schedules int
}

// Totals counts what a run did.
type Totals struct {
	Schemas, Schedules               int
	Transactions, Committed, Unknown int
	Faults                           int
	// Waited counts the schedules in which a statement was seen to wait for a lock.
	Waited int
	// Anomalies holds a minimal history for each.
	Anomalies []string

	// Sampled schedules were also played at REPEATABLE READ and SERIALIZABLE. The
	// Harmless ones commit everything at REPEATABLE READ, with no conflict, and are
	// serializable. A conflict in one of those is needless.
	Sampled, Harmless                              int
	Needless, NeedlessAtSerializable               int
	AnomalousAtRepeatable, AnomalousAtSerializable int
}

// run is what the workers share.
type run struct {
	Config
	children []*remote.Process
	deadline time.Time
	started  atomic.Int64
	stopped  atomic.Bool

	mu     sync.Mutex
	totals Totals
}

// Run plays schedules on all the databases at once.
func Run(ctx context.Context, c Config) (_ Totals, err error) {
	r := &run{Config: c, deadline: time.Now().Add(c.For)}
	defer func() {
		for _, child := range r.children {
			err = errors.Join(err, child.Close())
		}
	}()
	for range c.Procs - 1 {
		child, err := remote.Start()
		if err != nil {
			return Totals{}, err
		}
		r.children = append(r.children, child)
	}
	errs := make([]error, len(c.DSNs))
	var workers sync.WaitGroup
	for i := range c.DSNs {
		workers.Go(func() {
			w := &worker{run: r, index: i}
			defer w.close()
			if errs[i] = w.work(ctx); errs[i] != nil {
				r.stopped.Store(true)
			}
		})
	}
	workers.Wait()
	return r.totals, errors.Join(errs...)
}

// claim reports whether another schedule is wanted.
func (r *run) claim() bool {
	return !r.stopped.Load() && time.Now().Before(r.deadline) && r.started.Add(1) <= int64(r.Schedules)
}

func (r *run) tally(update func(*Totals)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	update(&r.totals)
}

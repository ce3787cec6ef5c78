package stale

import (
	"cmp"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/rowlock"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

// A routine that catches an error and tries again expects a new snapshot, and without
// one it may never end. Nothing comes from the server meanwhile, so it is watched from outside.

const (
	// spinPatience is the first pause between looks. It doubles with each run that is
	// cancelled, so that work which is only long gets to end.
	spinPatience = 100 * time.Millisecond
	// spinLooks is how many looks must find it failing, and spinLooksIfFinal how
	// many if it cannot run again.
	spinLooks, spinLooksIfFinal = 2, 10
)

// SpinWatch cancels a statement whose subtransactions keep failing, while a table
// that it uses has rows that its snapshot lacks.
type SpinWatch struct {
	witness
	closed   <-chan struct{}
	pid      stmt.Datum
	patience time.Duration
	// suspects are the rows that it may be failing on. dynamic is set if it may be any.
	suspects []rowlock.Rows
	dynamic  bool
	// repeatable reports whether the work can run again, and doomed whether its
	// commit would be refused anyway. One of them must hold.
	repeatable func() bool
	doomed     func(serverSnapshot) bool
	timer      *time.Timer

	mu                 sync.Mutex
	stopped, cancelled bool
}

// WatchForSpin is called as a batch is sent. It returns nil unless that has a statement which could spin.
func (j *Judge) WatchForSpin(run mode.Hindsight) *SpinWatch {
	var (
		f      conflict.Footprint
		hidden replay.Hidden
	)
	for command := range j.server.Commands {
		if c := &j.log.Commands[command]; c.Plan != nil && c.Traits.Has(stmt.CatchesErrors|stmt.UnknownEffects) && c.Traits.Has(stmt.Writes) {
			j.planner.AddFootprint(&f, c, stmt.Outcome{})
			hidden.Add(c)
		}
	}
	if len(f.Writes) == 0 {
		return nil
	}
	return j.watch(f, hidden, run)
}

func (j *Judge) watch(f conflict.Footprint, hidden replay.Hidden, run mode.Hindsight) *SpinWatch {
	w := &SpinWatch{
		witness: j.witness, closed: j.closed, pid: stmt.Datum{Bytes: strconv.AppendUint(nil, uint64(j.server.PID), 10)},
		patience: spinPatience << min(j.tx.Hints.Spins, 16),
	}
	looped, replays := j.tx.Looped, j.log.MayRerun(j.tx, txn.Collision) && !j.log.SawData()
	w.repeatable = func() bool {
		if looped || !replays || hidden == nil {
			return looped || replays
		}
		sql, args := hidden.EffectsQuery(w.pid.Bytes)
		answer, err := w.askWithin("2s", sql, args...)
		return err == nil && len(answer) == 0
	}
	guardsOf, exact := run.Guards(), j.snapshot // not yet known to a first statement
	w.doomed = func(since serverSnapshot) bool {
		if guardsOf == nil {
			return len(run.Overwritten(conflict.Footprint{Reads: f.Writes, Probes: f.Probes})) > 0
		}
		now, err := w.count(guardsOf(slices.Concat(f.Probes, f.Reads)), cmp.Or(exact, since+":"+since))
		return now.unseen > 0 || err != nil
	}
	cat, scope := j.planner.Peek(), j.planner.Scope()
	w.timer = time.AfterFunc(w.patience, func() {
		for _, access := range slices.Concat(f.Probes, f.Writes) {
			if rows, ok := rowlock.Select(cat, scope, access); ok {
				w.suspects = append(w.suspects, rows)
			} else {
				w.dynamic = true
			}
		}
		w.run()
	})
	return w
}

// Stop returns once no cancellation can follow, and reports whether there was one. w may be nil.
func (w *SpinWatch) Stop() (cancelled bool) {
	if w == nil {
		return false
	}
	w.timer.Stop()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stopped = true
	return w.cancelled
}

func (w *SpinWatch) hasStopped() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.stopped
}

// progressSQL gives a server process's oldest snapshot, the next transaction id, and
// whether a subtransaction may have failed since the id $2. Whose it was is not known.
const progressSQL = `SELECT backend_xmin, next, backend_xid IS NOT NULL AND wait_event_type IS DISTINCT FROM 'Lock' AND EXISTS (
		SELECT FROM pg_catalog.generate_series(GREATEST(COALESCE($2, next), next - 1000), next - 1) id WHERE pg_catalog.txid_status(id) = 'aborted')
	FROM pg_catalog.pg_stat_activity, pg_catalog.txid_snapshot_xmax(pg_catalog.txid_current_snapshot()) next WHERE pid = $1`

// lockedTablesSQL finds the tables that dynamic SQL writes.
const lockedTablesSQL = `SELECT pg_catalog.format('%I.%I WHERE true', nspname, relname) FROM pg_catalog.pg_locks
	JOIN pg_catalog.pg_class c ON c.oid = relation JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
	WHERE pid = $1 AND mode IN ('RowExclusiveLock', 'RowShareLock') AND relkind = 'r' AND relpersistence <> 't' AND nspname <> 'pg_catalog'`

func (w *SpinWatch) run() {
	var next stmt.Datum
	for failing, pause := 0, w.patience; ; {
		if w.hasStopped() {
			return
		}
		answer, err := w.ask(progressSQL, w.pid, next)
		if err == nil && len(answer) == 0 {
			return
		}
		if err == nil {
			if next.Bytes = answer[0][1]; string(answer[0][2]) == "t" && answer[0][0] != nil {
				if failing++; failing >= spinLooks && w.isHopeless(serverSnapshot(answer[0][0]), failing) && w.cancel() {
					return
				}
			}
		}
		if failing > spinLooksIfFinal {
			pause = min(2*pause, max(w.patience, 2*time.Second))
		}
		select {
		case <-time.After(pause):
		case <-w.closed:
			return
		}
	}
}

func (w *SpinWatch) isHopeless(since serverSnapshot, failing int) bool {
	if !w.repeatable() && (failing < spinLooksIfFinal || !w.doomed(since)) {
		return false
	}
	if w.dynamic {
		locked, _ := w.ask(lockedTablesSQL, w.pid)
		for _, row := range locked {
			if from := string(row[0]); !slices.ContainsFunc(w.suspects, func(rows rowlock.Rows) bool { return rows.From == from }) {
				w.suspects = append(w.suspects, rowlock.Rows{From: from})
			}
		}
	}
	if w.dynamic && len(w.suspects) == 0 {
		// A subtransaction's locks end with it, so a loop that sleeps shows none.
		return w.anyCommit(since + ":" + since + ":")
	}
	return slices.ContainsFunc(w.suspects, func(rows rowlock.Rows) bool {
		changed, err := w.anyRecent(rows, since)
		return changed || err != nil && failing >= spinLooksIfFinal
	})
}

// cancel holds the session back meanwhile, so that the signal cannot hit its next statement.
func (w *SpinWatch) cancel() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.stopped {
		_, err := w.ask("SELECT pg_catalog.pg_cancel_backend($1)", w.pid)
		w.cancelled = err == nil
	}
	return w.stopped || w.cancelled
}

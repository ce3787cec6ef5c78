package engine

import (
	"cmp"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/rowlock"
	"github.com/unskew/unskew/internal/stmt"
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

var errSpinning = newConflict("a concurrent write that a routine kept failing on")

// spinWatch cancels a statement whose subtransactions keep failing, while a table
// that it uses has rows that its snapshot lacks.
type spinWatch struct {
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

// watchForSpin returns nil unless the flight has a statement that could spin.
func (s *Session) watchForSpin() *spinWatch {
	tx := s.tx
	if tx == nil || tx.term == nil || !tx.snapshot || s.server.pooled {
		return nil
	}
	var (
		f      conflict.Footprint
		hidden []string
	)
	for _, r := range s.flight.requests {
		if r.purpose != forCaller {
			continue
		}
		if c := &s.work[r.command]; c.op == opExecute && c.plan != nil && c.traits.Has(stmt.CatchesErrors|stmt.UnknownEffects) && c.traits.Has(stmt.Writes) {
			s.footprintOf(&f, c, stmt.Outcome{})
			hidden = s.appendHidden(hidden, c)
		}
	}
	if len(f.Writes) == 0 {
		return nil
	}
	w := &spinWatch{
		witness: witness{s.db.control}, closed: s.db.closed, pid: stmt.Datum{Bytes: strconv.AppendUint(nil, uint64(s.pid), 10)},
		patience: spinPatience << min(tx.lessons.spins, 16),
	}
	retried, replays := tx.record != nil, s.mayRerun(collision) && !s.sawData()
	w.repeatable = func() bool {
		if retried || !replays || hidden == nil {
			return retried || replays
		}
		answer, err := w.askWithin("2s", lastingEffectsSQL, lastingEffectsArgs(hidden, w.pid.Bytes)...)
		return err == nil && len(answer) == 0
	}
	certifier, txn, mode := s.db.certifier, tx.txn, tx.term.Mode
	cat, scope, layout := s.peek(), s.scope, s.db.guards.Layout()
	exact := tx.serverSnapshot // not yet known to a first statement
	w.doomed = func(since serverSnapshot) bool {
		if txn != nil {
			return len(certifier.Overwritten(txn, conflict.Footprint{Reads: f.Writes, Probes: f.Probes})) > 0
		}
		if mode != presence.Cluster || layout == nil {
			return false
		}
		planner := guard.Planner{Layout: layout, Catalog: cat, Scope: scope}
		guards := planner.GuardsOf(slices.Concat(f.Probes, f.Reads))
		now, err := w.count(rowlock.Rows{From: guards.SQL, Args: guards.Args}, cmp.Or(exact, since+":"+since))
		return now.unseen > 0 || err != nil
	}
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

// stop returns once no cancellation can follow. w may be nil.
func (w *spinWatch) stop() {
	if w != nil {
		w.timer.Stop()
		w.mu.Lock()
		w.stopped = true
		w.mu.Unlock()
	}
}

// ended reports whether the watch has stopped, and whether it cancelled the statement.
func (w *spinWatch) ended() (stopped, cancelled bool) {
	if w == nil {
		return true, false
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.stopped, w.cancelled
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

func (w *spinWatch) run() {
	var next stmt.Datum
	for failing, pause := 0, w.patience; ; {
		if stopped, _ := w.ended(); stopped {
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

func (w *spinWatch) isHopeless(since serverSnapshot, failing int) bool {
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
func (w *spinWatch) cancel() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.stopped {
		_, err := w.ask("SELECT pg_catalog.pg_cancel_backend($1)", w.pid)
		w.cancelled = err == nil
	}
	return w.stopped || w.cancelled
}

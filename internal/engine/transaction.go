package engine

import (
	"errors"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/attempt"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/footprint"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
)

// transaction is one transaction as the caller sees it. On the server it may be
// several runs.
type transaction struct {
	first          int // its first command in the work list
	openedExplicit bool
	openedModes    stmt.Modes
	name           string
	opened         time.Time
	// retry is set, until it is counted, if a retry loop has run it before.
	retry   bool
	verdict verdict
	// record is set if a retry loop runs the transaction.
	record  *attempt.Record
	lessons lessons
	reruns  int
	// cause is why it last ran again, and is reported if the replay differs.
	cause *pgconn.PgError
	// lost is set when it can only be rolled back, savepoints or not.
	lost *pgconn.PgError
	// unrepeatable is set once it cannot run again.
	unrepeatable bool
	// unsharpened is set once a hidden RETURNING may have caused an error.
	unsharpened bool
	carry       carry
	place       place
	// bases are those of the run's plans.
	bases map[*catalog.Basis]struct{}

	run
}

// run is one transaction on the server.
type run struct {
	explicit bool // begun by BEGIN; otherwise it ends at the next Sync
	modes    stmt.Modes
	failed   bool

	begun      bool // BEGIN has been sent
	snapshot   bool // and the fence after it
	readOnly   bool // as of the snapshot
	vouched    bool
	ending     bool // COMMIT or ROLLBACK has been sent
	committing bool // and no answer to COMMIT has come
	givesWay   bool // its fence may wait for a run that has priority
	evicted    bool // the server has rolled it back already
	counted    bool // by the term, as committing
	changing   bool // the schema watcher has been told of this commit

	started   time.Time
	term      *presence.Term // nil on a standby, and in observe mode
	mode      mode
	txn       *conflict.Txn
	schema    schemaUse
	traits    stmt.Traits
	footprint footprint.Transaction
	// probesEscaped is set once a constraint check may have failed, or lost its
	// locks, without ending the transaction.
	probesEscaped bool
	// modesInDoubt is set until the server has confirmed its isolation level and READ ONLY.
	modesInDoubt bool
	guarding     guarding
	// upgraded is set until the program itself locks that row.
	upgraded *upgrade
	// serverSnapshot is known only if the run may write.
	serverSnapshot serverSnapshot
	duplicate      *duplicate
	// refusal is the certifier's.
	refusal *conflict.Conflict
	tally   tally
	// released is closed at the end of a run that holds locks for its own sake.
	released chan struct{}
}

func (s *Session) openTransaction(explicit bool, modes stmt.Modes) {
	s.release()
	s.tx = &s.spare
	*s.tx = transaction{
		first: s.next, openedExplicit: explicit, openedModes: modes, run: run{explicit: explicit, modes: modes},
		name: givenName(s.ctx), opened: time.Now(), bases: s.spare.bases,
	}
	if explicit {
		if s.tx.record = attempt.FromContext(s.ctx); s.tx.record != nil {
			// Every run that fails leaves lessons, if only empty ones.
			s.tx.lessons, s.tx.retry = s.tx.record.Begin().(lessons)
		}
	}
}

func (tx *transaction) setModes(modes stmt.Modes) {
	if modes.ReadOnly != stmt.Unsaid {
		tx.modes.ReadOnly = modes.ReadOnly
	}
	if modes.Deferrable != stmt.Unsaid {
		tx.modes.Deferrable = modes.Deferrable
	}
}

func modesSQL(modes stmt.Modes) string {
	return [...]string{"", " READ ONLY", " READ WRITE"}[modes.ReadOnly] +
		[...]string{"", " DEFERRABLE", " NOT DEFERRABLE"}[modes.Deferrable]
}

// noteFailure tells the retry loop what aborted the transaction.
func (tx *transaction) noteFailure(cause error) {
	if tx.record != nil {
		tx.record.Fail(cause)
		tx.record.Teach(tx.lessons)
	}
}

// recover follows a rollback to a savepoint. A conflict still counts, in case
// the caller goes on to fail because of it.
func (tx *transaction) recover() {
	tx.failed = false
	var failure *pgconn.PgError
	if tx.record != nil && (!errors.As(tx.record.Failure(), &failure) || !isConflict(failure)) {
		tx.record.Recover()
	}
}

// begin adds BEGIN to the flight, unless the server has had it.
func (s *Session) begin() error {
	tx := s.tx
	if tx.begun {
		return nil
	}
	switch {
	case s.server.standby:
		tx.mode = plainSnapshot{}
	case s.engine.config.Observe:
		tx.mode = observeMode{}
	default:
		term, err := s.db.presence.Enter(s.ctx, s.engine.config.Mode)
		if err != nil {
			if interrupted := s.interruption(); interrupted != nil {
				return interrupted
			}
			tx.lost = presenceError(err)
			return tx.lost
		}
		tx.term, tx.mode = term, modes[term.Mode]
	}
	tx.begun = true
	if tx.carry.chained {
		tx.carry.chained = false
		s.flight.addOwn(housekeeping, "ROLLBACK")
	}
	sql := tx.mode.beginSQL()
	if tx.modes != (stmt.Modes{}) {
		sql += modesSQL(tx.modes)
	}
	s.flight.addOwn(housekeeping, sql)
	return nil
}

// takeSnapshot waits for the transaction's turn, then adds to the flight what
// comes before its first statement, which is c if that is known.
func (s *Session) takeSnapshot(c *command) error {
	tx, f := s.tx, &s.flight
	if tx.snapshot {
		return nil
	}
	if tx.name == "" && c != nil {
		tx.name = c.statement.Shape
	}
	if err := s.waitTurn(c); err != nil {
		return err
	}
	var fenceColumn string
	if !tx.begun {
		if err := s.begin(); err != nil {
			return err
		}
		fenceColumn = s.addWaits()
	}
	// The server allows no way back to READ WRITE after the snapshot.
	tx.snapshot, tx.readOnly = true, tx.modes.ReadOnly == stmt.On
	if err := tx.mode.beforeSnapshot(s, c); err != nil {
		return err
	}
	tx.started, tx.schema.witness.Since = time.Now(), s.db.schema.Now()
	if !tx.readOnly && (tx.explicit || c == nil || c.traits.Has(stmt.Writes) || !s.alone()) {
		fenceColumn += snapshotColumn
	}
	s.addCarriedLocks()
	switch {
	case tx.term != nil:
		f.addOwn(fencing, tx.term.Fence+fenceColumn)
	case s.server.standby:
		f.addOwn(fencing, standbyFence)
	default:
		f.addOwn(fencing, "SELECT") // its answer shows that the snapshot has been taken
	}
	return tx.mode.afterFence(s)
}

// vouch is the check that stands between a transaction and its commit.
func (s *Session) vouch() error {
	tx := s.tx
	if !tx.snapshot {
		return nil
	}
	if tx.vouched {
		return s.checkSchema() // a later statement of a batch may have met a TRUNCATE since
	}
	if err := tx.doom(); err != nil {
		return err
	}
	err := s.checkSchema()
	if err == nil {
		err = tx.mode.certify(s)
	}
	tx.vouched = err == nil
	return err
}

// doom says why the run can no longer commit, if that is so.
func (r *run) doom() error {
	switch {
	case r.evicted:
		return errEvicted
	case r.term != nil && r.term.Doomed():
		return errModeChanged
	}
	return nil
}

func (s *Session) checkSchema() error {
	if s.engine.config.Observe || s.schemaHeld() {
		return nil
	}
	if err := s.interruption(); err != nil {
		return err
	}
	return errSchemaChanged
}

// commit ends the transaction, or returns why it did not commit.
func (s *Session) commit() error {
	tx := s.tx
	if s.engine.config.RunTwice && tx.record != nil && !tx.lessons.rehearsed {
		tx.lessons.rehearsed = true
		tx.lost, tx.tally.cause = newConflict("unskew_run_twice"), telemetry.Housekeeping
		return tx.lost
	}
	var announcement *guard.Announcement
	if tx.begun {
		if s.ctx.Err() != nil {
			return s.interruption()
		}
		if err := s.askDeeds(); err != nil {
			return err
		}
		f := s.newFlight()
		if err := s.vouch(); err != nil {
			return err
		}
		if tx.snapshot {
			if err := tx.mode.addChecks(s); err != nil {
				return err
			}
		}
		s.addModeCheck()
		if tx.term != nil {
			if tx.counted = tx.term.BeginCommit(); !tx.counted {
				return errModeChanged
			}
		}
		f.addOwn(committing, "COMMIT")
		if tx.changing = tx.changesCatalog(); tx.changing {
			s.db.schema.BeginChange()
		}
		if tx.guarding.announces {
			announcement = s.db.guards.Announce()
			if err := s.await(announcement.AwaitHold); err != nil {
				announcement.End(false)
				return err
			}
		}
		tx.setInDoubt(true)
		tx.ending = true
		err := s.exchange()
		_, refused := err.(*pgconn.PgError)
		if err == nil || refused {
			tx.setInDoubt(false)
		}
		if announcement != nil {
			announcement.End(!refused)
		}
		if err != nil {
			return err
		}
	}
	if s.endTransaction(true); announcement != nil {
		_ = s.await(announcement.Await) // it has committed, whether or not the caller still waits
	}
	return nil
}

func (tx *transaction) setInDoubt(inDoubt bool) {
	if tx.committing = inDoubt; tx.record != nil {
		tx.record.SetInDoubt(inDoubt)
	}
}

func (s *Session) rollBack() error {
	if err := s.rollBackRun(); err != nil {
		return err
	}
	s.endTransaction(false)
	return nil
}

// rollBackRun rolls the server back, and leaves the transaction open and not begun.
func (s *Session) rollBackRun() error {
	tx := s.tx
	if s.link.status != 'I' || tx.carry.held != nil || tx.place.global {
		f := s.newFlight()
		if s.link.status != 'I' {
			f.addOwn(asking, "ROLLBACK") // unnamed, so that it cannot be missing
		}
		if s.dropCarriedLocks(); tx.place.global {
			tx.place.global = false
			f.addOwn(asking, dropKeysSQL)
		}
		tx.ending = true
		if err := s.exchange(); err != nil {
			return errors.Join(errors.New("unskew: cannot roll back"), err)
		}
	}
	s.endRun(false)
	return nil
}

// endRun lets go of all that the run held in this process.
func (s *Session) endRun(committed bool) {
	tx := s.tx
	if tx.begun {
		s.count(committed)
	}
	switch {
	case tx.committing && tx.term != nil && !s.server.pooled:
		s.settleLater()
	case tx.begun:
		s.db.finish(&tx.run, committed)
	}
	if s.leaveQueue(committed); tx.released != nil {
		close(tx.released)
	}
	if tx.traits.Has(scopeChanges) {
		s.scope = nil
	}
	clear(tx.bases)
	tx.run = run{explicit: tx.explicit}
}

func (s *Session) endTransaction(committed bool) {
	s.tx.place.kept = false
	s.endRun(committed)
	s.tx = nil
}

func (db *database) finish(r *run, committed bool) {
	if r.changing {
		db.schema.EndChange(r.traits.Has(scopeChanges))
	}
	if r.mode.end(db, r, committed); r.term != nil {
		r.term.Leave(r.counted)
	}
}

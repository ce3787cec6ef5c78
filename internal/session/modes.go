package session

import (
	"cmp"
	"log/slog"
	"regexp"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/engine"
	"github.com/unskew/unskew/internal/explain"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/mode/native"
	"github.com/unskew/unskew/internal/mode/observe"
	"github.com/unskew/unskew/internal/mode/standby"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/planning"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// startMode chooses the mode of a run. This is the one place that knows them all.
func (s *Session) startMode(first *replay.Command) (mode.Run, error) {
	db := s.db
	switch {
	case s.server.Standby:
		return standby.Run{}, nil
	case s.engine.Config.Observe:
		return observe.Start(db.Auditor, &s.tx, s.reportFinding), nil
	}
	term, err := db.Presence.Enter(s.ctx, s.engine.Config.Mode)
	if err != nil {
		return nil, cmp.Or[error](s.Interruption(), &txn.Setback{Err: engine.PresenceError(err), Kind: txn.Fatal})
	}
	switch s.run.term = term; term.Mode {
	case presence.Process:
		return s.process.Start(s.forMode(first)), nil
	case presence.Locking:
		return s.locking.Start(term, s.forMode(first)), nil
	case presence.Cluster:
		return s.cluster.Start(term.Busy(), func() { db.Presence.Lapsed(term) }), nil
	}
	return native.Run{}, nil
}

// isNative reports whether plans serve only the queue and replay, and so are not worth waiting for.
func (s *Session) isNative() bool {
	if s.run.mode != nil {
		return s.run.isIn(presence.Native)
	}
	return !s.engine.Config.Observe && (s.engine.Config.Mode == presence.Native || s.db.Presence.Current() == presence.Native)
}

func (s *Session) modeName() string {
	switch {
	case s.server.Standby:
		return engine.Standby
	case s.engine.Config.Observe:
		return engine.Observe
	case s.run.term != nil:
		return s.run.term.Mode.String()
	}
	return s.db.Presence.Current().String()
}

func (s *Session) reportFinding(found *conflict.Conflict) {
	e := s.explainer.Explain(explain.Verdict{
		Transaction: s.tx.Name, Cause: telemetry.CauseOf(found), Mode: engine.Observe, Edges: found.Edges, Action: explain.Observed,
	})
	level := slog.LevelDebug
	if s.db.Findings.Add(e) {
		level = slog.LevelWarn
	}
	s.explainer.Announce(s.ctx, e, level)
}

// modeStatement is a mode.Statement.
type modeStatement struct {
	session *Session
	command *replay.Command
}

func (m *modeStatement) Plan() *analyzer.Plan          { return m.command.Plan }
func (m *modeStatement) Kind() stmt.Kind               { return m.command.Statement.Kind }
func (m *modeStatement) Draws() bool                   { return m.command.Draws() }
func (m *modeStatement) Traits() stmt.Traits           { return m.command.Traits }
func (m *modeStatement) Footprint() conflict.Footprint { return m.session.planner.Footprint(m.command) }
func (m *modeStatement) IsNewer() bool                 { return m.session.planner.IsNewer(m.command) }
func (m *modeStatement) CanRepeat(wrote bool) bool     { return m.session.canRepeat(m.command, wrote) }

func (m *modeStatement) Names() conflict.Access { return planning.Names(m.command) }
func (m *modeStatement) Confirm() error         { return m.session.planner.Confirm(m.command) }

func (m *modeStatement) AsksForKeys() bool { return m.command.Questions.Joins != nil }

func (m *modeStatement) Ask() error {
	m.session.planner.AddQuestions(m.command)
	return m.session.server.Exchange()
}

func (m *modeStatement) NarrowsLater() bool { return narrowsLater(m.command) }

func (m *modeStatement) Expected() conflict.Footprint {
	f := m.session.planner.Scratch()
	// A query can run again if it finds fewer, and a write that has found some may be unable to.
	m.session.planner.AddFootprint(f, m.command, stmt.Outcome{Rechecked: true, Rows: 1, FindsAll: !m.command.Traits.Has(stmt.Writes)})
	return *f
}

// SawData implements locking.Replay.
func (s *Session) SawData() bool { return s.log.SawData() }

// CanReplay implements locking.Replay.
func (s *Session) CanReplay() bool {
	for c := range s.log.Recent {
		if c.Traits.Has(stmt.Writes) && mentionsReturning.MatchString(c.Statement.Shape) {
			return false
		}
	}
	return s.log.MayRerun(&s.tx, txn.Restart)
}

var mentionsReturning = regexp.MustCompile(`(?i)\breturning\b`)

func (m *modeStatement) Failure() (*pgconn.PgError, bool) {
	return m.session.answer.failure, m.session.answer.hasRows
}

func (s *Session) forMode(c *replay.Command) mode.Statement {
	if c == nil {
		return nil
	}
	s.run.statement = modeStatement{s, c}
	return &s.run.statement
}

// Some servers let set_config drop a transaction's isolation level or its READ
// ONLY, and let a READ ONLY transaction write large objects. Every mode relies on
// both, so the server is asked after any statement that could have done it.

const (
	readCommittedSQL = "pg_catalog.current_setting('transaction_isolation') OPERATOR(pg_catalog.=) 'read committed'"
	readOnlyHeldSQL  = ` AND pg_catalog.current_setting('transaction_read_only')::pg_catalog.bool
	AND CASE WHEN pg_catalog.txid_current_if_assigned() IS NULL THEN true ELSE NOT EXISTS (
		SELECT FROM pg_catalog.pg_locks WHERE pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid()
		AND relation OPERATOR(pg_catalog.=) ANY ('{2613,2995}') AND mode OPERATOR(pg_catalog.=) 'RowExclusiveLock') END`
)

// doubtModes follows a statement.
func (s *Session) doubtModes(c *replay.Command) {
	s.run.modesInDoubt = s.run.modesInDoubt || c.Plan != nil && s.run.term != nil &&
		(c.Traits.Has(stmt.ScopeChanges) || s.tx.ReadOnly && c.Traits.Has(stmt.Writes))
}

// addModeCheck comes before anything else can run, as a ROLLBACK TO would put the
// settings back.
func (s *Session) addModeCheck() {
	if !s.run.modesInDoubt || s.tx.HasFailed() {
		return
	}
	s.run.modesInDoubt = false
	held := readCommittedSQL
	if s.tx.Snapshot != txn.Moving {
		held = "NOT " + held
	}
	if s.tx.ReadOnly {
		held += readOnlyHeldSQL
	}
	s.server.Add(backend.Statement{SQL: pgerr.Assert(held, "the modes have changed"), Failed: func(e *pgconn.PgError) error {
		if e.Code != pgerr.InvalidText {
			return nil
		}
		refusal := pgerr.Refusal("the transaction has changed its isolation level, or has written although it is READ ONLY")
		return &txn.Setback{Err: refusal, Kind: txn.Fatal, Cause: telemetry.Error}
	}})
}

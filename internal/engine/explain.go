package engine

import (
	"cmp"
	"encoding/json"
	"log/slog"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/telemetry"
)

// What unskew did about a conflict.
const (
	actionRerun    = "unskew rolled it back and ran its statements again."
	actionReturned = "unskew failed it, so that it can be run again."
	actionDiverged = "unskew ran its statements again, but their answers had changed, so it failed it."
	actionObserved = "unskew let it commit: observe mode protects nothing."
)

// verdict is why a transaction last lost, kept until someone needs it in words.
type verdict struct {
	cause     telemetry.Cause
	mode      string
	edges     []conflict.Edge
	bothWrote bool
	action    string
	announced bool
}

// causeOf names a setback. raw is the error before classify reworded it as e.
func (s *Session) causeOf(raw, e *pgconn.PgError, kind setback, why purpose) telemetry.Cause {
	switch {
	case kind == final:
		return telemetry.Error
	case e == errLateKey:
		return telemetry.LateKey
	case e == errModeChanged:
		return telemetry.ModeChange
	case e == errSchemaChanged:
		return telemetry.SchemaChange
	case kind == falseStart:
		return telemetry.Housekeeping
	case s.tx.refusal != nil:
		return causeOfRefusal(s.tx.refusal)
	case why == lockingReads:
		return telemetry.ChangedRead
	case why == updatingGuards:
		return telemetry.GuardCollision
	case raw.Code == codeDeadlock:
		return telemetry.Deadlock
	case raw.Code == codeUniqueViolation || raw.Code == codeExclusionViolation:
		return telemetry.DuplicateKey
	case isServerVerdict(raw):
		return telemetry.ServerRefusal
	}
	return telemetry.ConcurrentWrite
}

func causeOfRefusal(found *conflict.Conflict) telemetry.Cause {
	switch edge := found.Edges[0]; {
	case found.Cause != conflict.StaleProbe:
	case edge.Read.Table == conflict.AllTables || edge.Write.Table == conflict.AllTables:
		return telemetry.WidenedStatement
	default:
		return telemetry.StaleProbe
	}
	return telemetry.DangerousStructure
}

func (s *Session) modeName() string {
	switch {
	case s.server.standby:
		return Standby
	case s.engine.config.Observe:
		return Observe
	case s.tx.term != nil:
		return s.tx.term.Mode.String()
	}
	return s.db.presence.Current().String()
}

func (s *Session) explain(v verdict) conflict.Explanation {
	e := conflict.Explanation{Transaction: telemetry.Label(s.tx.name), Mode: v.mode, Cause: string(v.cause), Action: v.action}
	cat := s.peek()
	for _, edge := range v.edges {
		d := conflict.Dependency{From: sideOf(edge.Reader, edge.Read), To: sideOf(edge.Writer, edge.Write), BothWrote: v.bothWrote}
		d.Table, d.Columns = namesOf(cat, edge)
		e.Dependencies = append(e.Dependencies, d)
	}
	return e
}

func sideOf(party conflict.Party, access conflict.Access) conflict.Side {
	const maxStatementBytes = 300
	statement, rest, _ := strings.Cut(access.Statement, labelSeparator)
	site, values, _ := strings.Cut(rest, labelSeparator)
	return conflict.Side{
		Transaction: telemetry.Label(party.Name), Self: party.Self,
		Statement: telemetry.Line(statement, maxStatementBytes), CallSite: site, Values: values,
	}
}

func namesOf(cat *catalog.Snapshot, edge conflict.Edge) (table string, columns []string) {
	id := cmp.Or(edge.Read.Table, edge.Write.Table)
	r := cat.Table(id)
	if r == nil || r.System {
		return map[conflict.TableID]string{catalog.Definitions: "pg_catalog.pg_class", catalog.LargeObjects: "pg_catalog.pg_largeobject"}[id], nil
	}
	if table = r.Name; r.Schema != "public" {
		table = r.Schema + "." + table
	}
	shared := cmp.Or(edge.Read.Columns, conflict.AllColumns) & cmp.Or(edge.Write.Columns, conflict.AllColumns)
	for _, column := range r.Columns {
		if shared != conflict.AllColumns && shared&column.Number.Set() != 0 {
			columns = append(columns, telemetry.Label(column.Name))
		}
	}
	return telemetry.Label(table), columns
}

// announceVerdict tells of the transaction's verdict, once.
func (s *Session) announceVerdict(action string) {
	v := &s.tx.verdict
	if v.action = action; !v.announced {
		v.announced = true
		s.announce(s.explain(*v), slog.LevelDebug)
	}
}

func (s *Session) announce(e conflict.Explanation, level slog.Level) {
	config := &s.engine.config
	s.engine.recorder.Conflict(e)
	if config.Logger.Enabled(s.ctx, level) {
		config.Logger.Log(s.ctx, level, "unskew found a conflict",
			"transaction", e.Transaction, "cause", e.Cause, "mode", e.Mode, "detail", e.String())
	}
	if config.OnConflict != nil {
		defer func() {
			if cause := recover(); cause != nil {
				config.Logger.Error("unskew's conflict hook panicked", "panic", cause)
			}
		}()
		config.OnConflict(s.ctx, e)
	}
}

// explanationPrefix marks the field in which an error carries its Explanation. pgx
// builds the error from the wire, so only its fields can take anything to the caller.
const explanationPrefix = "unskew:"

// explained returns a copy of a conflict that says what happened.
func (s *Session) explained(e *pgconn.PgError) *pgconn.PgError {
	tx := s.tx
	if tx == nil || tx.verdict.cause == "" || !isConflict(e) {
		return e
	}
	if tx.verdict.action != actionDiverged {
		tx.verdict.action = actionReturned
	}
	s.announceVerdict(tx.verdict.action)
	explanation, own := s.explain(tx.verdict), *e
	own.Detail = strings.TrimPrefix(e.Detail+"\n"+explanation.String(), "\n")
	if encoded, err := json.Marshal(explanation); err == nil {
		own.InternalQuery = explanationPrefix + string(encoded)
	}
	return &own
}

// ExplanationOf returns what an error of the engine's carries.
func ExplanationOf(e *pgconn.PgError) (explanation conflict.Explanation, ok bool) {
	encoded, ok := strings.CutPrefix(e.InternalQuery, explanationPrefix)
	return explanation, ok && json.Unmarshal([]byte(encoded), &explanation) == nil
}

// Package explain puts conflicts into words, for errors, logs, metrics and hooks.
package explain

import (
	"cmp"
	"context"
	"encoding/json"
	"log/slog"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/telemetry"
)

// What unskew did about a conflict.
const (
	Rerun    = "unskew rolled it back and ran its statements again."
	Returned = "unskew failed it, so that it can be run again."
	Diverged = "unskew ran its statements again, but their answers had changed, so it failed it."
	Observed = "unskew let it commit: observe mode protects nothing."
)

// Verdict is why a transaction last lost, kept until someone needs it in words.
type Verdict struct {
	Transaction string
	Cause       telemetry.Cause
	Mode        string
	Edges       []conflict.Edge
	// BothWrote is set if the reads of Edges are in fact writes.
	BothWrote bool
	Action    string

	announced bool
}

// Explainer serves one session.
type Explainer struct {
	Catalog  func() *catalog.Snapshot
	Recorder *telemetry.Recorder
	Logger   *slog.Logger
	// OnConflict and OnEvent may be nil.
	OnConflict func(context.Context, conflict.Explanation)
	OnEvent    func(context.Context, Event)
}

// Explain names the tables and statements behind v.
func (x *Explainer) Explain(v Verdict) conflict.Explanation {
	e := conflict.Explanation{Transaction: telemetry.Label(v.Transaction), Mode: v.Mode, Cause: string(v.Cause), Action: v.Action}
	cat := x.Catalog()
	for _, edge := range v.Edges {
		d := conflict.Dependency{From: sideOf(edge.Reader, edge.Read), To: sideOf(edge.Writer, edge.Write), BothWrote: v.BothWrote}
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

// Act notes what was done about v, and announces it unless that has been done.
func (x *Explainer) Act(ctx context.Context, v *Verdict, action string) {
	if v.Action = action; !v.announced {
		v.announced = true
		x.Announce(ctx, x.Explain(*v), slog.LevelDebug)
	}
}

// Announce tells the metrics, the log and the hooks.
func (x *Explainer) Announce(ctx context.Context, e conflict.Explanation, level slog.Level) {
	x.Recorder.Conflict(e)
	if x.Logger.Enabled(ctx, level) {
		x.Logger.Log(ctx, level, "unskew found a conflict",
			"transaction", e.Transaction, "cause", e.Cause, "mode", e.Mode, "detail", e.String())
	}
	if x.OnEvent != nil {
		x.Tell(ctx, conflictEvent(e))
	}
	if x.OnConflict != nil {
		defer func() {
			if cause := recover(); cause != nil {
				x.Logger.Error("unskew's conflict hook panicked", "panic", cause)
			}
		}()
		x.OnConflict(ctx, e)
	}
}

// explanationPrefix marks the field in which an error carries its Explanation. pgx
// builds the error from the wire, so only its fields can take anything to the caller.
const explanationPrefix = "unskew:"

// Attach returns a copy of a conflict that says what happened.
func (x *Explainer) Attach(ctx context.Context, v *Verdict, e *pgconn.PgError) *pgconn.PgError {
	if v.Cause == "" || !pgerr.IsConflict(e) {
		return e
	}
	if v.Action != Diverged {
		v.Action = Returned
	}
	x.Act(ctx, v, v.Action)
	explanation, own := x.Explain(*v), *e
	own.Detail = strings.TrimPrefix(e.Detail+"\n"+explanation.String(), "\n")
	if encoded, err := json.Marshal(explanation); err == nil {
		own.InternalQuery = explanationPrefix + string(encoded)
	}
	return &own
}

// Attached returns what Attach put in an error.
func Attached(e *pgconn.PgError) (explanation conflict.Explanation, ok bool) {
	encoded, ok := strings.CutPrefix(e.InternalQuery, explanationPrefix)
	return explanation, ok && json.Unmarshal([]byte(encoded), &explanation) == nil
}

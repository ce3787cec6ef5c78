// Package predict is the checker's only door to the analyzer and the catalog.
// It computes footprints the way a session of the engine does.
package predict

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/footprint"
	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

// Split divides SQL text into statements.
func Split(sql string) (statements []string) {
	for _, s := range analyzer.New(nil).Split(sql, false) {
		if s.Kind != stmt.Empty {
			statements = append(statements, s.Text[:s.End])
		}
	}
	return statements
}

// Predictor gives the footprints of one session's statements.
type Predictor struct {
	session  *pgconn.PgConn
	analyzer *analyzer.Analyzer
	catalog  *catalog.Cache
}

const scopeStatement = "checker_scope"

// New returns the Predictor of session. loader is an idle connection to the same database.
func New(ctx context.Context, session, loader *pgconn.PgConn) (*Predictor, error) {
	_, err := session.Prepare(ctx, scopeStatement, catalog.ScopeSQL, nil)
	source := func(ctx context.Context, work func(catalog.Conn) error) error {
		return work(catalog.Direct(ctx, loader))
	}
	return &Predictor{session, analyzer.New(nil), catalog.NewCache(source)}, err
}

// SchemaChanged makes the Predictor check the catalog again.
func (p *Predictor) SchemaChanged() { p.catalog.Invalidate(true) }

func (p *Predictor) look(ctx context.Context) (*catalog.Snapshot, *stmt.Scope, error) {
	result := p.session.ExecPrepared(ctx, scopeStatement, nil, nil, nil).Read()
	if result.Err != nil {
		return nil, nil, fmt.Errorf("reading the scope: %w", result.Err)
	}
	scope, err := catalog.ParseScope(result.Rows[0])
	if err != nil {
		return nil, nil, err
	}
	return p.catalog.Snapshot(ctx, scope.Role), scope, nil
}

// Column tells how footprints name a column and its values.
type Column struct {
	Number conflict.Column
	// Encode takes a value as the server prints it, or nil for NULL. It reports
	// false for one that footprints cannot name.
	Encode func(text []byte) (conflict.Value, bool)
}

// Layout returns a relation's table in footprints, and its columns by name.
type Layout func(oid uint32) (conflict.TableID, map[string]Column)

// Layout describes the relations that the database has now.
func (p *Predictor) Layout(ctx context.Context) (Layout, error) {
	cat, scope, err := p.look(ctx)
	return func(oid uint32) (conflict.TableID, map[string]Column) {
		r := cat.RelationByOID(oid)
		if r == nil {
			return conflict.TableID(oid), nil
		}
		columns := map[string]Column{}
		for _, c := range r.Columns {
			t := pgvalue.Type{OID: c.Type, Typmod: c.Typmod, Deterministic: c.Collation.Deterministic, ByteOrdered: c.Collation.ByteOrder}
			if base := cat.Type(c.Type); base != nil {
				t.Enum = base.Kind == catalog.Enum
			}
			columns[c.Name] = Column{c.Number, func(text []byte) (conflict.Value, bool) {
				if text == nil {
					return conflict.Null, true
				}
				encoded, ok := t.AppendReturned(nil, stmt.Datum{Bytes: text, Type: c.Type}, scope)
				return conflict.Value(encoded), ok
			}}
		}
		return r.Table, columns
	}, err
}

// Transaction gathers the footprint of a script.
type Transaction struct {
	footprint.Transaction
	// Attempted holds every statement's accesses, those that were rolled back too.
	Attempted conflict.Footprint

	predictor *Predictor
	traits    stmt.Traits
	steps     []*Step
}

// Begin starts a footprint. It sends nothing.
func (p *Predictor) Begin() *Transaction { return &Transaction{predictor: p} }

// Step is a statement that has been planned.
type Step struct {
	// SQL is what to send: the statement with its hidden RETURNING list.
	SQL string

	hidden    []uint32
	statement *stmt.Statement
	plan      *analyzer.Plan
	basis     *catalog.Basis
}

// Hidden counts the fields that SQL adds to the end of each row.
func (s *Step) Hidden() int { return len(s.hidden) }

// Plan plans one statement under the session's present scope.
func (t *Transaction) Plan(ctx context.Context, sql string) (*Step, error) {
	s := &Step{statement: t.predictor.analyzer.Split(sql, false)[0]}
	if t.traits.Has(stmt.ChangesSchema | stmt.UnknownEffects) {
		s.plan = t.predictor.analyzer.Plan(s.statement, nil, nil)
	} else {
		cat, scope, err := t.predictor.look(ctx)
		if err != nil {
			return nil, err
		}
		if s.plan = t.predictor.analyzer.Plan(s.statement, cat, scope); cat.Err() != nil {
			return nil, cat.Err()
		}
		s.basis = cat.Planned()
	}
	clause, hidden := s.plan.Returning()
	s.SQL, s.hidden = s.statement.Text[:s.statement.End]+clause, hidden
	t.traits |= s.plan.Traits()
	t.steps = append(t.steps, s)
	return s, nil
}

// Record adds a step's footprint. result is nil if the step failed or did not run.
func (t *Transaction) Record(s *Step, result *pgconn.Result) {
	var outcome stmt.Outcome
	if result != nil {
		outcome = stmt.Outcome{Succeeded: true, Rows: result.CommandTag.RowsAffected()}
		if len(result.Rows) <= stmt.MaxReturnedRows {
			for _, row := range result.Rows {
				for i, field := range row[len(row)-len(s.hidden):] {
					outcome.Returned = append(outcome.Returned, stmt.Datum{Bytes: field, Type: s.hidden[i]})
				}
			}
		}
	}
	var f conflict.Footprint
	s.plan.Footprint(&f, s.statement, nil, outcome)
	t.Attempted.Add(f)
	t.Add(f)
}

// RestsOn reports whether the analyzer took a relation into account. It may have,
// and still left it out of the footprint, if a condition can match no row.
func (t *Transaction) RestsOn(oid uint32) bool {
	return slices.ContainsFunc(t.steps, func(s *Step) bool { return s.basis != nil && s.basis.Has(oid) })
}

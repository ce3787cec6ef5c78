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
	loader   *pgconn.PgConn // the catalog cannot be read in the session's transaction
	analyzer *analyzer.Analyzer
	catalogs map[uint32]*catalog.Snapshot // by role
}

const scopeStatement = "checker_scope"

// New returns the Predictor of session. loader is an idle connection to the same database.
func New(ctx context.Context, session, loader *pgconn.PgConn) (*Predictor, error) {
	_, err := session.Prepare(ctx, scopeStatement, catalog.ScopeSQL, nil)
	return &Predictor{session, loader, analyzer.New(nil), map[uint32]*catalog.Snapshot{}}, err
}

// SchemaChanged makes the Predictor read the catalog again.
func (p *Predictor) SchemaChanged() { clear(p.catalogs) }

func (p *Predictor) look(ctx context.Context) (*catalog.Snapshot, *stmt.Scope, error) {
	result := p.session.ExecPrepared(ctx, scopeStatement, nil, nil, nil).Read()
	if result.Err != nil {
		return nil, nil, fmt.Errorf("reading the scope: %w", result.Err)
	}
	scope, err := catalog.ParseScope(result.Rows[0])
	if err != nil {
		return nil, nil, err
	}
	if p.catalogs[scope.Role] == nil {
		if p.catalogs[scope.Role], err = catalog.Load(ctx, p.loader, scope.Role); err != nil {
			return nil, nil, fmt.Errorf("loading the catalog: %w", err)
		}
	}
	return p.catalogs[scope.Role], scope, nil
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
				return t.Returned(stmt.Datum{Bytes: text, Type: c.Type}, scope)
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
	catalog   *catalog.Snapshot
	scope     *stmt.Scope
}

// Hidden counts the fields that SQL adds to the end of each row.
func (s *Step) Hidden() int { return len(s.hidden) }

// Plan plans one statement under the session's present scope.
func (t *Transaction) Plan(ctx context.Context, sql string) (*Step, error) {
	s := &Step{statement: t.predictor.analyzer.Split(sql, false)[0]}
	if !t.traits.Has(stmt.ChangesSchema | stmt.UnknownEffects) {
		var err error
		if s.catalog, s.scope, err = t.predictor.look(ctx); err != nil {
			return nil, err
		}
	}
	s.plan = t.predictor.analyzer.Plan(s.statement, s.catalog, s.scope)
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
	return slices.ContainsFunc(t.steps, func(s *Step) bool {
		if s.catalog == nil || s.catalog.RelationByOID(oid) == nil {
			return false
		}
		// A plan's signature follows the hashes of the relations that it rests on.
		family := s.catalog.Family(s.catalog.RelationByOID(oid).Table)
		flip := func() {
			for _, r := range family {
				r.Hash = ^r.Hash
			}
		}
		flip()
		defer flip()
		return analyzer.New(nil).Plan(s.statement, s.catalog, s.scope).Signature() != s.plan.Signature()
	})
}

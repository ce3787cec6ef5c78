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
	// Tokens is Encode for the column's token column.
	Tokens func(text []byte) (conflict.Bound, bool)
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
			z := t.Tokenizer()
			if base := cat.Type(c.Type); base != nil {
				if t.Enum = base.Kind == catalog.Enum; base.Extension == "citext" && base.Name == "citext" {
					z.Kind = pgvalue.Folded
				}
			}
			columns[c.Name] = Column{c.Number, func(text []byte) (conflict.Value, bool) {
				if text == nil {
					return conflict.Null, true
				}
				encoded, ok := t.AppendReturned(nil, stmt.Datum{Bytes: text, Type: c.Type}, scope)
				return conflict.Value(encoded), ok
			}, func(text []byte) (conflict.Bound, bool) {
				bound := conflict.Bound{Column: pgvalue.TokenColumn(c.Number)}
				if z.Kind == 0 {
					return bound, false
				}
				tokens, ok := z.All(nil, z.Returned(stmt.Datum{Bytes: text, Type: c.Type}, scope))
				slices.Sort(tokens)
				for _, token := range slices.Compact(tokens) {
					bound.Spans = append(bound.Spans, conflict.Point(token))
				}
				return bound, ok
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
	// Added is set once a statement has had hidden columns or questions.
	Added bool

	predictor *Predictor
	traits    stmt.Traits
	steps     []*Step
}

// Begin starts a footprint. It sends nothing.
func (p *Predictor) Begin() *Transaction { return &Transaction{predictor: p} }

// Step is a statement that has been planned.
type Step struct {
	// SQL is what to send: the statement with its hidden columns.
	SQL string

	hidden    []uint32
	questions stmt.Questions
	answers   *stmt.Answers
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
		s.questions = s.plan.Questions(s.statement, func() []stmt.Datum { return nil }, cat, stmt.Always)
	}
	clause, hidden := s.plan.Returning()
	text, at := s.statement.Text[:s.statement.End], s.statement.End
	if s.plan.HidesInList() {
		at = s.statement.ListEnd
	}
	s.SQL, s.hidden = text[:at]+clause+text[at:], hidden
	t.Added = t.Added || clause != "" || s.questions.Settings != "" || s.questions.Joins != nil
	t.traits |= s.plan.Traits()
	t.steps = append(t.steps, s)
	return s, nil
}

// Ask puts a step's questions to the server, just before the step runs.
func (t *Transaction) Ask(ctx context.Context, s *Step) error {
	q, session := s.questions, t.predictor.session
	if q.Settings == "" && q.Joins == nil {
		return nil
	}
	s.answers = &stmt.Answers{Joins: make([]stmt.Keys, len(q.Joins))}
	if q.Settings != "" {
		result := session.ExecParams(ctx, q.Settings, nil, nil, nil, nil).Read()
		if result.Err != nil {
			return result.Err
		}
		s.answers.Settings = result.Rows[0]
	}
	for i, join := range q.Joins {
		if join.SQL == "" {
			continue
		}
		values, types, formats := make([][]byte, len(join.Args)), make([]uint32, len(join.Args)), make([]int16, len(join.Args))
		for j, arg := range join.Args {
			if values[j], types[j] = arg.Bytes, arg.Type; arg.Binary {
				formats[j] = 1
			}
		}
		result := session.ExecParams(ctx, join.SQL, values, types, formats, nil).Read()
		if result.Err != nil {
			return result.Err
		}
		s.answers.Joins[i] = stmt.Keys{Keys: slices.Concat(result.Rows...), Complete: true}
	}
	return nil
}

// Record adds a step's footprint. result is nil if the step failed or did not run.
func (t *Transaction) Record(s *Step, result *pgconn.Result) {
	outcome := stmt.Outcome{Answers: s.answers}
	if result != nil {
		outcome.Succeeded, outcome.Rows = true, result.CommandTag.RowsAffected()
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

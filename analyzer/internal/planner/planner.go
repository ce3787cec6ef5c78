// Package planner walks a parse tree and the catalog to find all that a
// statement may touch.
//
// Each use of a table is a scan, which gathers facts: conditions that hold
// wherever one of its rows matters to the result. Facts speak of variables, which
// stand for columns. Where a condition on a result says nothing of the rows behind
// it (above a LIMIT, or on the nullable side of a join), the result gets new
// variables. In the end each scan's facts are projected onto its own columns.
//
// # Plain ground
//
// A read is of whole rows of the whole table unless a narrowing applies. Each has
// its conditions, which one function checks:
//
//   - A column is bounded by constants if no user's cast makes or takes values of
//     its type (typeOf), and no user's operator could be meant (operator).
//   - A query's conditions confine its scans if nothing in its FROM or WHERE has
//     effects (confineIfPure).
//   - A write through views confines only the table below them, and only if no rule
//     applies. It reads single columns only if no trigger takes its place (descend).
//   - An UPDATE reads only the columns that it uses if it cannot be undone
//     (readUndoneRows, and package footprint) and moves no row (settleNewRows).
//   - A key is taken for new if it is a random UUID, or is drawn from the column's
//     own sequence, which does not cycle (newnessOf).
//   - A trigger knows the columns of NEW and OLD that are neither generated nor
//     assigned (rowTrigger).
//   - A name is resolved by the search path if it is used at once and by the same
//     role. Otherwise it must mean one thing in all schemas (underAnyPath).
//   - A column is read under a lock on the conditions in lock.go.
//   - Tokens, the keys of joins, settings, the last row of a LIMIT, a routine's arguments
//     and unnest each bound a read on the conditions in the file of that name.
//   - EXECUTE counts as the statements that it may run on the conditions in dynamic.go.
//   - The keys in a temporary table bound what is joined to it on the conditions in staging.go.
package planner

import (
	"slices"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/ddl"
	"github.com/unskew/unskew/analyzer/internal/planned"
	"github.com/unskew/unskew/analyzer/internal/routine"
	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

type node = pg_query.Node

type (
	// Result is a statement's plan.
	Result = planned.Result
	// Pin is a literal whose value shaped one.
	Pin = planned.Pin
)

// Request is a statement to plan.
type Request struct {
	Statement *stmt.Statement
	// Tree is nil if the statement could not be parsed.
	Tree *pg_query.Node
	// Prepared is the text of the statement that an EXECUTE names, or "".
	Prepared string
	// Without a Catalog or a Scope, the plan is the widest.
	Catalog      *catalog.Snapshot
	Scope        *stmt.Scope
	Declarations Declarations
	// Parse returns the tree of one stored statement, or nil. Trees are not changed.
	Parse func(sql string) *pg_query.Node
	// Filtered returns the columns of a table that readers filter on.
	Filtered func(conflict.TableID) (values, tokens conflict.Columns)
}

// Why a plan is the widest.
const (
	noCatalog        = "no catalog"
	notParsed        = "SQL not parsed"
	unknownSyntax    = "syntax not understood"
	unknownName      = "unknown name"
	ambiguousName    = "name depends on the role or the search path"
	unknownPrepared  = "unknown prepared statement"
	unknownFunction  = "function that may run any SQL"
	temporaryObject  = "temporary object with hidden work"
	schemaChange     = "schema change"
	scopeChange      = "search path or role changes within the statement"
	viewNotWritable  = "write through a view not understood"
	dynamicSQL       = "dynamic SQL"
	tooComplex       = "too much hidden work"
	castWithEffects  = "cast that writes"
	systemTableWrite = "write to a system catalog"
)

// Limits on the stored SQL that one plan follows.
const (
	maxNesting    = 100
	maxExpansions = 20_000
	// maxRepeats bounds the walks that are only repeated for precision.
	maxRepeats = 128
)

type planner struct {
	Request
	result Result
	// frame is that of the SQL being walked, and caller that of the innermost
	// routine or the statement: it has the search path in force.
	frame, caller *frame

	scans []*scan
	// open holds the scans that the conditions of enclosing queries will confine.
	open []*scan
	// given is what is known of NEW and OLD in the trigger being walked.
	given *fact
	// needsRows is set while walking what only happens if the statement counts a row.
	needsRows bool
	// effects counts the calls that may write or lock.
	effects int
	// staleJoins counts the joins that a recheck does not work out again: see lock.go.
	staleJoins int
	// repeatsEffects is set if a recheck may run something with effects for a second time,
	// and opaqueRecheck if it is not known what one runs.
	repeatsEffects, opaqueRecheck bool
	changesSettings               bool
	// hidden is set while walking what does not run on the statement's snapshot.
	hidden bool
	// depth counts the subqueries around what is being walked.
	depth int
	// outermost is the SELECT of the statement being walked, if it is one.
	outermost struct {
		query   *pg_query.SelectStmt
		counted bool
	}

	parameters map[int32][]*parameterUse
	// walkedParameters holds the locations of those uses.
	walkedParameters map[int]bool
	defaults         map[defaultKey]term
	bodies           map[*catalog.Function]*routine.Body
	// done maps the hidden work already walked to what it gave.
	done   map[task]outcome
	active map[task]bool
	// staged has the variables that stand for columns of temporary tables.
	staged    map[*variable]template.Join
	tokenized map[*catalog.Relation]conflict.Columns
	// types holds the types whose values occur, each with whether a cast names it.
	types map[uint32]bool

	nesting, expansions, repeats, projectionSteps int
	// followsPath is set once a routine's names were resolved by the caller's path.
	followsPath, changesPath bool
	// redefines is set by DDL in a routine, and usesObjects by a query on a user's relation.
	redefines, usesObjects bool
}

// frame is what gives meaning to the names and constants in one piece of SQL.
type frame struct {
	scope *stmt.Scope
	// own is set for the statement's own text, whose literals are slots.
	own bool
	// parameter, if not nil, says what $n stands for.
	parameter func(n int32) term
	// anyPath is set when the real search path may differ from the scope's: under
	// another role, or at a later time.
	anyPath bool
	// stored is set for SQL that the server deparsed.
	stored bool
	// routine is set for the body of a function or a DO block.
	routine bool
	// inlines is set for a function whose query the server may merge with its caller's.
	inlines bool
	// variables are the names that may mean something other than a column.
	variables []string
	// arguments has what is known of a routine's, by each of their names.
	arguments map[string]term
	// rows are a trigger's NEW and OLD, and transitions its transition tables.
	rows        map[string]*item
	transitions []string
	// trigger, if not nil, has fired the routine, on triggerTable.
	trigger      *catalog.Trigger
	triggerTable *catalog.Relation
}

// task names a piece of hidden work.
type task struct {
	kind  string
	oid   uint32
	text  string
	event catalog.Events
	// path and needsRows are those in force where it is walked.
	path      string
	needsRows bool
}

type outcome struct {
	columns    conflict.Columns
	hasEffects bool
}

// Plan returns the plan of a statement of kind Query or Execute.
func Plan(request Request) *Result {
	p := &planner{
		Request:          request,
		parameters:       map[int32][]*parameterUse{},
		walkedParameters: map[int]bool{},
		defaults:         map[defaultKey]term{},
		bodies:           map[*catalog.Function]*routine.Body{},
		done:             map[task]outcome{},
		active:           map[task]bool{},
		types:            map[uint32]bool{},
		staged:           map[*variable]template.Join{},
		tokenized:        map[*catalog.Relation]conflict.Columns{},
	}
	p.frame = &frame{scope: p.Scope, own: true, parameter: p.argument}
	p.caller = p.frame
	switch {
	case p.Tree == nil:
		p.widen(notParsed)
	case p.Catalog == nil || p.Scope == nil:
		p.widen(noCatalog)
	default:
		p.statement(p.Tree, true)
		p.implicitCalls()
		if p.changesPath && p.followsPath {
			p.widen(scopeChange)
		}
		// The rest of the routine may no longer mean what the catalog says.
		if p.redefines && (p.usesObjects || p.result.Traits.Has(stmt.Expands)) {
			p.widen(schemaChange)
		}
	}
	result := p.finish() // a copy, so that the planner is not kept alive
	return &result
}

func (p *planner) finish() Result {
	if len(p.result.Widened) > 0 {
		p.result.Traits |= planned.EvidentTraits(p.Statement.Text) | planned.EvidentTraits(p.Prepared) | schemaTraits(p.Tree)
		p.result.MakeWidest()
		return p.result
	}
	p.settleParameters()
	p.askForStaged()
	p.askForJoins()
	for _, s := range p.scans {
		p.needsRows = s.needsRows
		a := p.access(template.Read, s.relation, s.columns|conflict.Existence, both(both(p.rowsOf(s), s.joined), s.last))
		if a.Locked, a.Seal = s.locked&^s.shared, s.seal; s.seal != nil {
			s.seal.Shared = s.shared
		}
	}
	p.readUndoneRows()
	p.settleLocks()
	p.settleSettings()
	p.result.Accesses = tidy(p.result.Accesses)
	p.result.Scope = p.Scope
	return p.result
}

// schemaTraits returns what only the tree shows of a schema change. tree may be nil.
func schemaTraits(tree *node) stmt.Traits {
	switch {
	case intoClause(tree.GetSelectStmt()) != nil:
		return stmt.ChangesSchema | stmt.ChangesScope
	case tree != nil && len(ddl.Classify(tree).Rewrites) > 0:
		return stmt.ChangesStorage
	}
	return 0
}

// tidy merges the accesses to the same rows, and puts those that share a
// condition side by side, where it is evaluated once.
func tidy(accesses []template.Access) []template.Access {
	var order []*template.Cond
	groups := map[*template.Cond][]template.Access{}
	for _, a := range accesses {
		group, seen := groups[a.Rows]
		if !seen {
			order = append(order, a.Rows)
		}
		i := slices.IndexFunc(group, func(b template.Access) bool {
			// Existence tells an update, which counts for more if it is undone, from other writes.
			return a.Mode == b.Mode && a.Table == b.Table && a.NeedsRows == b.NeedsRows && (a.Columns^b.Columns)&conflict.Existence == 0 &&
				a.IfAsked == b.IfAsked && a.Manner == b.Manner && a.Locked == b.Locked && a.Seal == b.Seal && a.WholeRows == b.WholeRows
		})
		if i >= 0 {
			group[i].Columns |= a.Columns
		} else {
			groups[a.Rows] = append(group, a)
		}
	}
	var tidied []template.Access
	for _, rows := range order {
		tidied = append(tidied, groups[rows]...)
	}
	return tidied
}

func (p *planner) widen(reason string) {
	if !slices.Contains(p.result.Widened, reason) {
		p.result.Widened = append(p.result.Widened, reason)
	}
}

func (p *planner) notFound() {
	p.result.Traits |= stmt.UnknownName
	p.widen(unknownName)
}

// access returns what it has added, which may be changed until the next call.
func (p *planner) access(mode template.Mode, r *catalog.Relation, columns conflict.Columns, rows *template.Cond) *template.Access {
	p.Catalog.Privileges(r) // so that they are loaded when its rows are to be locked
	return p.accessTable(mode, r.Table, columns, rows)
}

func (p *planner) accessTable(mode template.Mode, table conflict.TableID, columns conflict.Columns, rows *template.Cond) *template.Access {
	p.result.Traits |= stmt.Touches
	if mode == template.Write {
		p.result.Traits |= stmt.Writes
		p.effects++
	}
	if rows == template.None {
		return new(template.Access)
	}
	p.result.Accesses = append(p.result.Accesses, template.Access{Mode: mode, Table: table, Columns: columns, Rows: rows, NeedsRows: p.needsRows})
	return &p.result.Accesses[len(p.result.Accesses)-1]
}

// within walks stored SQL in its own frame.
func (p *planner) within(f *frame, walk func()) {
	if p.expansions++; p.nesting >= maxNesting || p.expansions > maxExpansions {
		p.widen(tooComplex)
		return
	}
	outer := p.frame
	p.frame = f
	p.nesting++
	walk()
	p.nesting--
	p.frame = outer
}

// detached walks work whose reads the enclosing queries do not confine.
func (p *planner) detached(walk func()) {
	mark := len(p.open)
	walk()
	p.open = p.open[:mark]
}

// underAnyPath walks work whose routines may find another search path in force.
func (p *planner) underAnyPath(walk func()) {
	caller := p.caller
	p.caller = &frame{scope: caller.scope, anyPath: true}
	walk()
	p.caller = caller
}

// once walks hidden work that is the same wherever it occurs, unless it has been
// walked or is being walked. It returns the columns that walk gave.
func (p *planner) once(t task, walk func() conflict.Columns) conflict.Columns {
	t.path, t.needsRows = p.callerKey(), p.needsRows
	o, ok := p.done[t]
	if ok {
		if o.hasEffects {
			p.effects++
		}
		return o.columns
	}
	p.done[t] = outcome{columns: conflict.AllColumns, hasEffects: t.kind == "function"}
	given, effects, hidden := p.given, p.effects, p.hidden
	p.given, p.hidden = nil, true
	p.detached(func() { o.columns = walk() })
	p.given, o.hasEffects, p.hidden = given, p.effects != effects, hidden
	p.done[t] = o
	return o.columns
}

// do is once for work that gives no columns.
func (p *planner) do(t task, walk func()) {
	p.once(t, func() conflict.Columns {
		walk()
		return 0
	})
}

// repeat runs a walk that is more precise than one for all occurrences. It
// declines if the work recurs, or if too much has been repeated.
func (p *planner) repeat(t task, walk func()) bool {
	if p.active[t] || p.repeats >= maxRepeats {
		return false
	}
	p.repeats++
	p.active[t] = true
	hidden := p.hidden
	p.hidden = true
	walk()
	p.hidden = hidden
	delete(p.active, t)
	return true
}

// parse returns the tree of stored SQL, or nil after widening the plan.
func (p *planner) parse(sql string) *node {
	tree := p.Parse(sql)
	if tree == nil {
		p.widen(notParsed)
	}
	return tree
}

// names returns the strings in a list of nodes, with "" for any other node.
func names(list []*node) []string {
	out := make([]string, len(list))
	for i, n := range list {
		out[i] = n.GetString_().GetSval()
	}
	return out
}

// qualified returns the last two parts of a dotted name.
func qualified(parts []string) (schema, name string) {
	switch n := len(parts); n {
	case 0:
		return "", ""
	case 1:
		return "", parts[0]
	default:
		return parts[n-2], parts[n-1]
	}
}

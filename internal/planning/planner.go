// Package planning gives each of a session's statements its plan and its footprint,
// under the definitions and the search path that the server will use for it. It then
// shows that those definitions held from the transaction's snapshot to its commit.
package planning

import (
	"context"
	"regexp"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/schema"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
	"github.com/unskew/unskew/internal/wire"
)

// Planner serves one session.
type Planner struct {
	// Label, if set, returns what explanations are to know of a statement.
	Label func(c *replay.Command, args []stmt.Datum) string

	// Audits is set if footprints are to be as narrow as can be, whatever that costs.
	Audits bool

	analyzer *analyzer.Analyzer
	watcher  *schema.Watcher
	server   *backend.Conn
	tx       *txn.Txn

	role         uint32
	scope        *stmt.Scope    // nil when it may have changed
	lastScope    *stmt.Scope    // good enough for plans that only affect speed
	paths        *catalog.Basis // as they were when scope was read
	hadTemporary bool
	// unknownName is the last plan that named something missing.
	unknownName *analyzer.Plan
	// readFailure is the reader's latest, if no exchange has succeeded since.
	readFailure error

	use   schemaUse
	bases []*catalog.Basis // of the run's plans

	// Memory for reuse.
	snapshot catalog.Snapshot
	args     []stmt.Datum
	scratch  conflict.Footprint
}

// New returns a Planner for the transactions that tx describes.
func New(a *analyzer.Analyzer, watcher *schema.Watcher, server *backend.Conn, tx *txn.Txn) *Planner {
	return &Planner{analyzer: a, watcher: watcher, server: server, tx: tx, role: server.Role}
}

// Scope returns the session's role and search path, or nil if they may have changed.
func (p *Planner) Scope() *stmt.Scope { return p.scope }

// ForgetScope follows whatever may have changed them.
func (p *Planner) ForgetScope() { p.scope = nil }

// Invalidate follows a sign that any definition may have changed.
func (p *Planner) Invalidate() { p.watcher.Invalidate(true) }

// Peek returns what is loaded of the catalog, for uses that can do without it.
func (p *Planner) Peek() *catalog.Snapshot { return p.watcher.Peek(p.role) }

// Latest gives use the catalog, which waits for the server where it is in doubt.
func (p *Planner) Latest(use func(*catalog.Snapshot)) {
	ctx, cancel := p.server.ControlContext()
	defer cancel()
	use(p.watcher.Snapshot(ctx, p.role))
}

// TraitsOfKind returns the traits of a statement that needs no plan.
func TraitsOfKind(statement *stmt.Statement) (traits stmt.Traits) {
	switch statement.Kind {
	case stmt.Setting:
		traits = stmt.LocalEffects
	case stmt.Lock:
		traits = stmt.ExplicitLocks
	case stmt.Prepare, stmt.Deallocate, stmt.Unwrapped:
		traits = stmt.Unrepeatable | stmt.LocalEffects
	}
	if statement.ChangesScope {
		traits |= stmt.ChangesScope
	}
	if statement.ChangesSchema {
		traits |= stmt.ChangesSchema
	}
	return traits
}

// Plan analyses c, asking the server whatever that takes. Unless it waits, it makes
// do with what is loaded of the catalog.
func (p *Planner) Plan(c *replay.Command, waits bool) error {
	if !stmt.HasParser {
		// No answer could narrow its plan. It is not Unplanned, so it is replayed no sooner than dynamic SQL.
		p.planUnder(c, nil)
		return p.server.Client.Interruption()
	}
	ctx, cancel := p.server.ControlContext()
	defer cancel()
	known, err := p.refreshScope(ctx, waits)
	if err != nil {
		return err
	}
	var cat *catalog.Snapshot
	if known {
		cat = p.catalog(ctx, waits)
	}
	p.planUnder(c, cat)
	// The name may have been made elsewhere. A schema change does nothing with one that
	// is missing, so it looks every time.
	suspect := c.Traits.Has(stmt.UnknownName) && (c.Plan != p.unknownName || !c.Traits.Has(stmt.Touches))
	switch {
	case !waits && (c.Basis == nil || suspect):
		c.Unplanned = c.Basis == nil
		p.prefetch(c.Statement, c.Executes)
	case suspect && c.Basis != nil && !cat.Recheck(c.Basis):
		p.planUnder(c, cat)
	}
	if suspect {
		p.unknownName = c.Plan
	}
	if c.Basis != nil {
		return p.witness(c)
	}
	if err := (*reader)(p).take(); err != nil {
		return err
	}
	return p.server.Client.Interruption()
}

// PlanAtOnce plans c for the batch that is being put together, and reports false if
// that would take a question to the server.
func (p *Planner) PlanAtOnce(c *replay.Command) bool {
	p.planUnder(c, p.catalog(p.server.Client.Context(), false))
	return c.Basis != nil && !c.Traits.Has(stmt.UnknownName) && !p.mustWitness(c)
}

// PlanLate gives an unplanned statement its footprint, so that its conflict can be
// explained and queued for. Its traits stay as they were.
func (p *Planner) PlanLate(ctx context.Context, c *replay.Command) {
	if !c.Unplanned || p.lastScope == nil || p.tx.Traits.Has(stmt.ChangesSchema) {
		return
	}
	cat := p.watcher.Snapshot(ctx, p.role)
	if plan := p.plan(c.Statement, c.Executes, cat, p.lastScope); cat.Err() == nil {
		c.Plan = plan
	}
}

func (p *Planner) planUnder(c *replay.Command, cat *catalog.Snapshot) {
	c.Answers = nil
	c.Plan, c.Basis, c.Unplanned = p.planOrRecall(c, cat), nil, false
	c.Traits = TraitsOfKind(c.Statement) | c.Plan.Traits()
	switch {
	case cat == nil || p.scope == nil || cat.Err() != nil:
	case cat.Stale():
		// In native mode that only costs a transaction which the statement may not need.
		c.Traits |= stmt.Touches | stmt.Writes
	default:
		c.Basis = cat.Planned()
	}
}

// memo is the last plan of a prepared statement.
type memo struct {
	plan      *analyzer.Plan
	statement *stmt.Statement
	scope     *stmt.Scope
}

func (p *Planner) planOrRecall(c *replay.Command, cat *catalog.Snapshot) *analyzer.Plan {
	if c.Source == nil || c.Executes != nil || cat == nil || p.scope == nil {
		return p.plan(c.Statement, c.Executes, cat, p.scope)
	}
	last, _ := c.Source.Memo.(*memo)
	if last == nil || last.statement != c.Statement || last.scope != p.scope || !p.analyzer.StillPlans(last.plan, cat) {
		last = &memo{p.plan(c.Statement, nil, cat, p.scope), c.Statement, p.scope}
		c.Source.Memo = last
	}
	return last.plan
}

func (p *Planner) plan(statement, executes *stmt.Statement, cat *catalog.Snapshot, scope *stmt.Scope) *analyzer.Plan {
	if executes != nil {
		return p.analyzer.PlanExecute(statement, executes, cat, scope)
	}
	return p.analyzer.Plan(statement, cat, scope)
}

// prefetch has a statement planned in the background, for its next use.
func (p *Planner) prefetch(statement, executes *stmt.Statement) {
	scope := p.lastScope
	p.watcher.Prefetch(p.role, func(cat *catalog.Snapshot) {
		if cat.Paths(); scope == nil {
			return
		}
		if p.plan(statement, executes, cat, scope).Traits().Has(stmt.UnknownName) && cat.Err() == nil {
			cat.Recheck(cat.Planned())
		}
	})
}

// catalog returns what names mean to this session. It returns nil, which gives the
// widest footprint, after a statement that may have done anything.
func (p *Planner) catalog(ctx context.Context, waits bool) *catalog.Snapshot {
	cache := p.watcher.Cache
	switch tx := p.tx; {
	case tx.Traits.Has(stmt.UnknownEffects):
		return nil
	case tx.Traits.Has(stmt.ChangesSchema):
		if p.use.private == nil {
			p.use.private = cache.Private((*reader)(p).source, tx.Traits.Has(stmt.ChangesScope))
		}
		cache = p.use.private
	}
	p.snapshot.Reset(ctx, cache, p.role, waits)
	return &p.snapshot
}

// refreshScope brings p.scope up to date, and reports whether it could. The search
// path also changes when a schema on it comes or goes.
func (p *Planner) refreshScope(ctx context.Context, waits bool) (known bool, err error) {
	if p.tx.Traits.Has(stmt.UnknownEffects) {
		return false, nil
	}
	cat := &p.snapshot
	cat.Reset(ctx, p.watcher.Cache, p.role, waits)
	if p.paths == nil || !cat.Reuse(p.paths) {
		if p.paths = cat.Record(func() { cat.Paths() }); p.paths != nil {
			p.scope = nil
		}
	}
	known = p.paths != nil && !cat.Stale()
	if p.scope != nil {
		return known, nil
	}
	var row [][]byte
	if !p.hadTemporary {
		row, err = p.server.Ask(catalog.PlainScopeSQL)
	}
	if row == nil && err == nil {
		p.hadTemporary = true
		row, err = p.server.Ask(catalog.ScopeSQL)
	}
	if err != nil {
		return false, err
	}
	if p.scope, err = catalog.ParseScope(row); err != nil {
		return false, err
	}
	p.role, p.lastScope = p.scope.Role, p.scope
	return known, nil
}

var runsRoutine = regexp.MustCompile(`(?i)^\s*(do|call)\b`)

// RelayedTraits returns the traits of a statement that passes through unprotected.
// analysed is false if they are a guess.
func (p *Planner) RelayedTraits(statement *stmt.Statement) (traits stmt.Traits, analysed bool) {
	if statement == nil || statement.Kind == stmt.Execute {
		return stmt.UnknownEffects, false
	} else if statement.Kind != stmt.Query {
		return TraitsOfKind(statement), true
	}
	cat := p.Peek()
	traits = p.analyzer.Plan(statement, cat, p.scope).Traits()
	if p.scope != nil && cat.Err() == nil && !cat.Stale() || runsRoutine.MatchString(statement.Shape) {
		return traits, !traits.Has(stmt.UnknownEffects)
	}
	// Suspecting every statement that has not been analysed would keep the catalog in
	// doubt for good. A schema change that one hides is noticed as if made elsewhere.
	p.prefetch(statement, nil)
	return traits&^stmt.UnknownEffects | stmt.ChangesScope, false
}

// AddFootprint adds to dst what one execution of c may have touched.
func (p *Planner) AddFootprint(dst *conflict.Footprint, c *replay.Command, outcome stmt.Outcome) {
	p.args = c.Args.AppendTo(p.args, c.Types)
	outcome.Answers = c.Answers
	reads, writes, probes := len(dst.Reads), len(dst.Writes), len(dst.Probes)
	c.Plan.Footprint(dst, c.Statement, p.args, outcome)
	if p.Label != nil {
		label := p.Label(c, p.args)
		for _, added := range [...][]conflict.Access{dst.Reads[reads:], dst.Writes[writes:], dst.Probes[probes:]} {
			for i := range added {
				added[i].Statement = label
			}
		}
	}
	clear(p.args)
	p.args = wire.Reuse(p.args)
}

// Footprint returns what c may touch, which is nothing if it has no plan.
func (p *Planner) Footprint(c *replay.Command) (f conflict.Footprint) {
	if c.Plan != nil {
		p.AddFootprint(&f, c, stmt.Outcome{})
	}
	return f
}

// Scratch returns an empty footprint, in memory that the next call reuses.
func (p *Planner) Scratch() *conflict.Footprint {
	f := &p.scratch
	f.Reads, f.Writes, f.Probes = f.Reads[:0], f.Writes[:0], f.Probes[:0]
	return f
}

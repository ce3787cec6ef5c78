package engine

import (
	"context"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/stmt"
)

const (
	scopeChanges  = stmt.ChangesScope | stmt.UnknownEffects
	schemaChanges = stmt.ChangesSchema | stmt.ChangesStorage | stmt.UnknownEffects
	// needsProtection is what a statement must not do outside a transaction of the engine's.
	needsProtection = stmt.Touches | stmt.Writes | schemaChanges
	// lasting is what a COMMIT would make permanent, or a lock held until then.
	lasting = stmt.Writes | stmt.LocalEffects | stmt.ExplicitLocks | scopeChanges | schemaChanges
)

// traitsOfKind returns the traits of a statement that needs no plan.
func traitsOfKind(statement *stmt.Statement) (traits stmt.Traits) {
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

// plan analyses c, asking the server whatever that takes.
func (s *Session) plan(c *command) error {
	c.plan, c.basis, c.traits = nil, nil, traitsOfKind(c.statement)
	switch c.statement.Kind {
	case stmt.Query:
	case stmt.Execute:
		p, err := s.lookUp(c.statement.Name)
		if err != nil {
			return err
		}
		if !p.fromSQL {
			return errUnreadablePrepared(p.name)
		}
		c.executes = p.statement
	case stmt.Unwrapped:
		if s.tx == nil && s.alone() {
			return nil
		}
	default:
		return nil
	}
	ctx, cancel := s.controlContext()
	defer cancel()
	waits := !s.isNative()
	known, err := s.refreshScope(ctx, waits)
	if err != nil {
		return err
	}
	var cat *catalog.Snapshot
	if known {
		cat = s.catalog(ctx, waits)
	}
	s.planUnder(c, cat)
	// The name may have been made elsewhere. A schema change does nothing with one that
	// is missing, so it looks every time.
	suspect := c.traits.Has(stmt.UnknownName) && (c.plan != s.unknownName || !c.traits.Has(stmt.Touches))
	switch {
	case !waits && (c.basis == nil || suspect):
		s.prefetch(c.statement, c.executes)
	case suspect && c.basis != nil && !cat.Recheck(c.basis):
		s.planUnder(c, cat)
	}
	if suspect {
		s.unknownName = c.plan
	}
	if c.basis != nil {
		return s.witness(c)
	}
	if err := s.reader.take(); err != nil {
		return err
	}
	return s.interruption()
}

// planAtOnce plans c for the flight that is being put together, and reports false if
// that would take a question to the server.
func (s *Session) planAtOnce(c *command) bool {
	s.planUnder(c, s.catalog(s.ctx, false))
	return c.basis != nil && !c.traits.Has(stmt.UnknownName) && !s.mustWitness(c)
}

func (s *Session) planUnder(c *command, cat *catalog.Snapshot) {
	c.plan, c.basis = s.engine.plan(c.statement, c.executes, cat, s.scope), nil
	c.traits = traitsOfKind(c.statement) | c.plan.Traits()
	switch {
	case cat == nil || s.scope == nil || cat.Err() != nil:
	case cat.Stale():
		// In native mode that only costs a transaction which the statement may not need.
		c.traits |= stmt.Touches | stmt.Writes
	default:
		c.basis = cat.Planned()
	}
}

func (e *Engine) plan(statement, executes *stmt.Statement, cat *catalog.Snapshot, scope *stmt.Scope) *analyzer.Plan {
	if executes != nil {
		return e.analyzer.PlanExecute(statement, executes, cat, scope)
	}
	return e.analyzer.Plan(statement, cat, scope)
}

// isNative reports whether plans serve only the queue and replay, and so are not worth waiting for.
func (s *Session) isNative() bool {
	if s.tx != nil && s.tx.begun {
		return s.tx.term != nil && s.tx.term.Mode == presence.Native
	}
	return !s.engine.config.Observe && (s.engine.config.Mode == presence.Native || s.db.presence.Current() == presence.Native)
}

// prefetch has a statement planned in the background, for its next use.
func (s *Session) prefetch(statement, executes *stmt.Statement) {
	e, scope := s.engine, s.lastScope
	s.db.schema.Prefetch(s.role, func(cat *catalog.Snapshot) {
		if cat.Paths(); scope == nil {
			return
		}
		if e.plan(statement, executes, cat, scope).Traits().Has(stmt.UnknownName) && cat.Err() == nil {
			cat.Recheck(cat.Planned())
		}
	})
}

// catalog returns what names mean to this session. It returns nil, which gives the
// widest footprint, after a statement that may have done anything.
func (s *Session) catalog(ctx context.Context, waits bool) *catalog.Snapshot {
	cache := s.db.schema.Cache
	switch tx := s.tx; {
	case tx == nil:
	case tx.traits.Has(stmt.UnknownEffects):
		return nil
	case tx.traits.Has(stmt.ChangesSchema):
		if tx.schema.private == nil {
			tx.schema.private = cache.Private(s.reader.source, tx.traits.Has(stmt.ChangesScope))
		}
		cache = tx.schema.private
	}
	s.snapshot.Reset(ctx, cache, s.role, waits)
	return &s.snapshot
}

// refreshScope brings s.scope up to date, and reports whether it could. The search
// path also changes when a schema on it comes or goes.
func (s *Session) refreshScope(ctx context.Context, waits bool) (known bool, err error) {
	if s.tx != nil && s.tx.traits.Has(stmt.UnknownEffects) {
		return false, nil
	}
	cat := &s.snapshot
	cat.Reset(ctx, s.db.schema.Cache, s.role, waits)
	if s.paths == nil || !cat.Reuse(s.paths) {
		if s.paths = cat.Record(func() { cat.Paths() }); s.paths != nil {
			s.scope = nil
		}
	}
	known = s.paths != nil && !cat.Stale()
	if s.scope != nil {
		return known, nil
	}
	row, err := s.ask(catalog.ScopeSQL)
	if err != nil {
		return false, err
	}
	if s.scope, err = catalog.ParseScope(row); err != nil {
		return false, err
	}
	s.role, s.lastScope = s.scope.Role, s.scope
	return known, nil
}

// planLate gives a statement that native mode sent unplanned its footprint, so that
// its conflict can be explained and queued for. Its traits stay as they were.
func (s *Session) planLate(ctx context.Context, c *command) {
	if c.basis != nil || s.lastScope == nil || !s.isNative() || s.tx.traits.Has(stmt.ChangesSchema) {
		return
	}
	cat := s.db.schema.Snapshot(ctx, s.role)
	if plan := s.engine.plan(c.statement, c.executes, cat, s.lastScope); cat.Err() == nil {
		c.plan = plan
	}
}

package engine

import (
	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/schema"
	"github.com/unskew/unskew/internal/stmt"
)

const (
	scopeChanges  = stmt.ChangesScope | stmt.ChangesSchema | stmt.UnknownEffects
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

// planned is what a plan was made from, so that it can be made again under
// another catalog.
type planned struct {
	statement *stmt.Statement
	prepare   *stmt.Statement // what an EXECUTE runs
	scope     *stmt.Scope
}

func (p planned) under(a *analyzer.Analyzer, cat *catalog.Snapshot) *analyzer.Plan {
	if p.prepare != nil {
		return a.PlanExecute(p.statement, p.prepare, cat, p.scope)
	}
	return a.Plan(p.statement, cat, p.scope)
}

// plan analyses c, asking the server whatever that takes. It returns the
// catalog that the statements sent with c are to be planned under.
func (s *Session) plan(c *command) (*catalog.Snapshot, error) {
	c.plan, c.traits = nil, traitsOfKind(c.statement)
	switch c.statement.Kind {
	case stmt.Query:
	case stmt.Execute:
		p, err := s.lookUp(c.statement.Name)
		if err != nil {
			return nil, err
		}
		if !p.fromSQL {
			return nil, errUnreadablePrepared(p.name)
		}
		c.executes = p.statement
	case stmt.Unwrapped:
		if s.tx == nil && s.alone() {
			return nil, nil
		}
	default:
		return nil, nil
	}
	cat, err := s.catalog(s.db.schema.Current)
	if err != nil {
		return nil, err
	}
	s.planUnder(c, cat)
	if cat != nil && c.traits.Has(stmt.UnknownName) && c.plan != s.unknownName {
		if cat, err = s.catalog(s.db.schema.Refresh); err != nil {
			return nil, err
		}
		s.planUnder(c, cat)
		s.unknownName = c.plan
	}
	return cat, nil
}

func (s *Session) planUnder(c *command, cat *catalog.Snapshot) {
	c.planned = cat != nil
	c.plan = s.sourceOf(c).under(s.engine.analyzer, cat)
	c.traits = traitsOfKind(c.statement) | c.plan.Traits()
}

func (s *Session) sourceOf(c *command) planned { return planned{c.statement, c.executes, s.scope} }

// catalog returns what names mean to this session, with s.scope up to date. It
// returns nil if that is not known, which gives the widest footprint.
func (s *Session) catalog(read schema.Reader) (*catalog.Snapshot, error) {
	if s.tx != nil && s.tx.traits.Has(stmt.ChangesSchema|stmt.UnknownEffects) {
		return nil, nil
	}
	cat := s.view(read).Catalog
	if cat == nil {
		return nil, s.interruption()
	}
	if s.scope != nil && s.scopeVersion == cat.Version {
		return cat, nil
	}
	// The search path also changes when a schema on it comes or goes.
	row, err := s.ask(catalog.ScopeSQL)
	if err != nil {
		return nil, err
	}
	if s.scope, err = catalog.ParseScope(row); err != nil {
		return nil, err
	}
	s.role, s.scopeVersion = s.scope.Role, cat.Version
	return s.view(s.db.schema.Current).Catalog, nil
}

// maxPlansChecked bounds what a transaction keeps for schemaHeld.
const maxPlansChecked = 4096

// notePlan keeps what schemaHeld needs of a statement that rests on any definition.
func (s *Session) notePlan(c *command) {
	tx := s.tx
	if !c.planned || c.plan.Signature() == 0 {
		return
	}
	if tx.plans == nil {
		tx.plans = map[*analyzer.Plan]planned{}
	}
	if len(tx.plans) < maxPlansChecked {
		tx.plans[c.plan] = s.sourceOf(c)
	}
}

// schemaHeld reports whether each statement meant the same from before the
// snapshot until now. A table that was truncated, rewritten or swapped has not
// shown the transaction its snapshot, and a new trigger is not in its footprint.
func (s *Session) schemaHeld() bool {
	tx := s.tx
	if tx.view.Catalog == nil && tx.readOnly && tx.traits.Has(stmt.Touches) && tx.mode.tracksFootprints() {
		return false // one that may write is kept from a TRUNCATE by its widest footprint
	}
	if len(tx.plans) == 0 || s.db.schema.Unchanged(tx.view) {
		return true
	}
	if tx.view.Catalog == nil || len(tx.plans) == maxPlansChecked {
		return false
	}
	ctx, cancel := s.controlContext()
	defer cancel()
	for plan, source := range tx.plans {
		now := s.db.schema.Settled(ctx, source.scope.Role)
		if now == nil {
			return false
		}
		if now.Version == tx.view.Catalog.Version {
			continue
		}
		for _, cat := range [...]*catalog.Snapshot{tx.view.Catalog, now} {
			if source.under(s.engine.analyzer, cat).Signature() != plan.Signature() {
				return false
			}
		}
	}
	return true
}

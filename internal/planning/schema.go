package planning

import (
	"cmp"
	"iter"
	"reflect"
	"slices"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

// schemaUse is what a run keeps to show that each statement meant the same from
// before its snapshot until its commit. A table that was truncated, rewritten or
// swapped has not shown it its snapshot, and a new trigger is not in its footprint.
type schemaUse struct {
	witness catalog.Witness
	// private is the catalog as the run's latest schema change left it.
	private *catalog.Cache
	// undoable is set if a schema change ran inside a savepoint.
	undoable bool
	// dynamic is set if it may have changed the schema unseen.
	dynamic bool
	// deeds is the server's account, once it has been asked for.
	deeds *catalog.Deeds
}

// maxBases bounds what a transaction keeps for schemaHeld.
const maxBases = 4096

// NoteSnapshot is called just before the run takes its snapshot.
func (p *Planner) NoteSnapshot() { p.use.witness.Since = p.watcher.Now() }

// EndRun forgets what was kept of the run.
func (p *Planner) EndRun() {
	if p.tx.Traits.Has(stmt.ScopeChanges) {
		p.scope = nil
	}
	clear(p.bases)
	p.bases = p.bases[:0]
	p.use = schemaUse{}
}

// restsOnCatalog reports whether c's footprint is right only while its definitions hold.
func restsOnCatalog(c *replay.Command) bool { return c.Basis != nil && len(c.Plan.Widened()) == 0 }

// IsNewer reports whether c may rest on definitions that are newer than the run.
func (p *Planner) IsNewer(c *replay.Command) bool {
	return c.Basis == nil || p.use.private != nil || c.Traits.Has(stmt.ChangesSchema) || p.use.witness.Precedes(c.Basis)
}

func (p *Planner) mustWitness(c *replay.Command) bool {
	return p.tx.HasSnapshot() && p.tx.Footprints == txn.Enforced && p.use.private == nil &&
		restsOnCatalog(c) && p.use.witness.MustAsk(c.Basis)
}

// witness fails the run if c's plan rests on a definition that is newer than its snapshot.
func (p *Planner) witness(c *replay.Command) error {
	if !p.mustWitness(c) {
		return nil
	}
	return p.show(&p.use.witness, c.Basis)
}

func (p *Planner) show(w *catalog.Witness, b *catalog.Basis) error {
	shown, err := w.Shows((*reader)(p), b)
	if err != nil || shown {
		return (*reader)(p).explain(err)
	}
	return txn.SchemaChanged(txn.Conflict)
}

// Names returns a read of the definitions that c's plan may rest on.
func Names(c *replay.Command) conflict.Access {
	if restsOnCatalog(c) {
		// The name that nothing has keeps the list from being empty.
		return catalog.Naming(append(c.Basis.Names(), ""), c.Statement.Shape)[0]
	}
	return conflict.Access{Table: catalog.Definitions, Statement: c.Statement.Shape}
}

// Confirm fails the run unless its own connection still shows those.
func (p *Planner) Confirm(c *replay.Command) error {
	if !restsOnCatalog(c) {
		return nil
	}
	return p.show(new(catalog.Witness), c.Basis)
}

// NoteSent is called as a planned statement is sent, in a mode that uses footprints.
func (p *Planner) NoteSent(c *replay.Command) {
	switch {
	case c.Basis == nil:
		p.planUnder(c, nil) // it may have been planned for native mode, which has ended since
	case !restsOnCatalog(c):
	case p.use.private != nil:
		// It was planned from the snapshot, and runs by the latest definitions.
		p.tx.Footprint.Add(conflict.Footprint{Probes: catalog.Naming(c.Basis.Names(), c.Statement.Shape)})
	case len(p.bases) < maxBases && !slices.Contains(p.bases, c.Basis):
		p.bases = append(p.bases, c.Basis)
	}
}

// NoteEffects follows a statement, whether or not it succeeded.
func (p *Planner) NoteEffects(c *replay.Command) {
	tx, use := p.tx, &p.use
	everything := []conflict.Access{{Table: conflict.AllTables, Statement: c.Statement.Shape}}
	if tx.Traits.Has(stmt.Defers) && c.Plan != nil && c.Traits.Has(stmt.ChangesScope|stmt.ChangesSchema) {
		// It may have redefined what the deferred work will run.
		tx.Traits |= stmt.UnknownEffects | stmt.Writes
		tx.Footprint.Add(conflict.Footprint{Reads: everything, Writes: everything, Probes: everything})
	}
	if kind := c.Statement.Kind; (kind == stmt.Lock || kind == stmt.Prepare) && tx.HasSnapshot() {
		// It has no plan, and has looked its names up in the latest definitions.
		tx.Footprint.Add(conflict.Footprint{Probes: []conflict.Access{{Table: catalog.Definitions, Columns: conflict.AllColumns, Statement: c.Statement.Shape}}})
	}
	use.dynamic = use.dynamic || c.Traits.Has(stmt.UnknownEffects) && c.Basis != nil
	if c.Traits.Has(stmt.ChangesSchema) {
		use.private, use.undoable = nil, use.undoable || tx.Footprint.InSavepoint()
	}
	if c.Statement.Kind == stmt.RollbackTo && use.undoable {
		// With its locks has gone the only record of the rows that the change looked at.
		use.private = nil
		tx.Footprint.Add(conflict.Footprint{Probes: everything})
	}
}

// AskDeeds has the server say what the run did, once, and completes its footprint by that.
func (p *Planner) AskDeeds() (*catalog.Deeds, error) {
	if p.use.deeds != nil {
		return p.use.deeds, nil
	}
	deeds, err := catalog.AskDeeds((*reader)(p))
	if err != nil {
		return nil, (*reader)(p).explain(err)
	}
	// Nothing shows what dynamic SQL has read, and only a writer's probes stand in for that.
	blind := p.tx.Traits.Has(stmt.UnknownEffects) && (!deeds.Wrote || p.tx.ReadOnly) && !p.watcher.UnchangedSince(p.use.witness.Since)
	if (deeds.Outdated || blind) && p.tx.Footprints == txn.Enforced {
		return nil, txn.SchemaChanged(txn.Conflict)
	}
	p.tx.Footprint.Settle(deeds)
	p.use.deeds, p.use.dynamic = &deeds, p.tx.Traits.Has(stmt.UnknownEffects) && (deeds.Redefined || deeds.Unfinished)
	return &deeds, nil
}

// ChangesCatalog reports whether the run's commit may change the catalog.
func (p *Planner) ChangesCatalog() bool {
	return p.tx.Traits.Has(stmt.ChangesSchema|stmt.ChangesStorage) || p.use.dynamic
}

// Redefines is ChangesCatalog without TRUNCATE and its like.
func (p *Planner) Redefines() bool { return p.tx.Traits.Has(stmt.ChangesSchema) || p.use.dynamic }

// PeekOwnCatalog is Peek with the run's own changes. It is nil if those are not known.
func (p *Planner) PeekOwnCatalog() *catalog.Snapshot {
	switch {
	case p.use.private != nil:
		return p.use.private.Peek(p.role)
	case p.tx.Traits.Has(stmt.ChangesSchema) || p.use.dynamic:
		return nil
	}
	return p.Peek()
}

// Bases yields the definitions behind the run's plans.
func (p *Planner) Bases() iter.Seq[*catalog.Basis] { return slices.Values(p.bases) }

// CheckDefinitions fails the run if any of them has changed.
func (p *Planner) CheckDefinitions() error {
	if p.tx.Footprints != txn.Enforced || p.schemaHeld() {
		return nil
	}
	if err := p.server.Client.Interruption(); err != nil {
		return err
	}
	return txn.SchemaChanged(txn.Conflict)
}

// Recheck is CheckDefinitions with the server's word, for a process that may not have heard of a change.
func (p *Planner) Recheck() error {
	ctx, cancel := p.server.ControlContext()
	defer cancel()
	all, cat := catalog.Merge(p.bases), p.watcher.Snapshot(ctx, p.role)
	holds := cat.Recheck(all)
	if cat.Err() != nil && p.tx.Snapshot == txn.Moving && !p.Redefines() {
		// A pooler may have no connection to spare, and the run's own sees the latest too.
		if err := p.show(new(catalog.Witness), all); err != nil {
			return err
		}
		holds = true
	} else if before := p.scope; holds && before != nil && p.paths != nil && !cat.Recheck(p.paths) {
		if _, err := p.refreshScope(ctx, true); err != nil {
			return err
		}
		holds = reflect.DeepEqual(before, p.scope)
	}
	if holds && len(p.bases) < maxBases {
		return nil
	}
	return cmp.Or[error](p.server.Client.Interruption(), txn.SchemaChanged(txn.Conflict))
}

func (p *Planner) schemaHeld() bool {
	if len(p.bases) == 0 {
		return true
	}
	ctx, cancel := p.server.ControlContext()
	defer cancel()
	cat := &p.snapshot
	cat.Reset(ctx, p.watcher.Cache, p.role, true)
	for _, basis := range p.bases {
		if !cat.Held(basis) {
			return false
		}
	}
	return len(p.bases) < maxBases || p.watcher.UnchangedSince(p.use.witness.Since)
}

// Outlived has the server say whether the definitions behind c's plan have changed.
func (p *Planner) Outlived(c *replay.Command) bool {
	ctx, cancel := p.server.ControlContext()
	defer cancel()
	return c.Basis != nil && p.use.private == nil && !p.watcher.Snapshot(ctx, p.role).Recheck(c.Basis)
}

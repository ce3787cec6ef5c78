package engine

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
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

// restsOnCatalog reports whether c's footprint is right only while its definitions hold.
func (s *Session) restsOnCatalog(c *command) bool {
	return c.basis != nil && len(c.plan.Widened()) == 0 && s.tx.mode.tracksFootprints()
}

func (s *Session) mustWitness(c *command) bool {
	tx := s.tx
	return tx != nil && tx.snapshot && tx.schema.private == nil && !s.engine.config.Observe &&
		s.restsOnCatalog(c) && tx.schema.witness.MustAsk(c.basis)
}

// witness fails the run if c's plan rests on a definition that is newer than its snapshot.
func (s *Session) witness(c *command) error {
	if !s.mustWitness(c) {
		return nil
	}
	shown, err := s.tx.schema.witness.Shows(&s.reader, c.basis)
	if err != nil || shown {
		return s.reader.explain(err)
	}
	return errSchemaChanged
}

// noteBasis is called as c is sent.
func (s *Session) noteBasis(c *command) {
	switch tx := s.tx; {
	case !s.restsOnCatalog(c):
	case tx.schema.private != nil:
		// It was planned from the snapshot, and runs by the latest definitions.
		tx.footprint.Add(conflict.Footprint{Probes: catalog.Naming(c.basis.Names(), c.statement.Shape)})
	case len(tx.bases) < maxBases:
		if tx.bases == nil {
			tx.bases = map[*catalog.Basis]struct{}{}
		}
		tx.bases[c.basis] = struct{}{}
	}
}

// noteSchemaEffects follows a statement, whether or not it succeeded.
func (s *Session) noteSchemaEffects(c *command) {
	tx, use := s.tx, &s.tx.schema
	everything := []conflict.Access{{Table: conflict.AllTables, Statement: c.statement.Shape}}
	if tx.traits.Has(stmt.Defers) && c.plan != nil && c.traits.Has(stmt.ChangesScope|stmt.ChangesSchema) {
		// It may have redefined what the deferred work will run.
		tx.traits |= stmt.UnknownEffects | stmt.Writes
		tx.footprint.Add(conflict.Footprint{Reads: everything, Writes: everything, Probes: everything})
	}
	use.dynamic = use.dynamic || c.traits.Has(stmt.UnknownEffects) && c.basis != nil
	if c.traits.Has(stmt.ChangesSchema) {
		use.private, use.undoable = nil, use.undoable || tx.footprint.InSavepoint()
	}
	if c.statement.Kind == stmt.RollbackTo && use.undoable {
		// With its locks has gone the only record of the rows that the change looked at.
		use.private = nil
		tx.footprint.Add(conflict.Footprint{Probes: everything})
	}
}

// askDeeds completes the footprint of a run whose statements do not tell all that it did.
func (s *Session) askDeeds() error {
	tx := s.tx
	// Guards must know which tables are new: no key of those can be armed.
	guardsNewTables := tx.traits.Has(stmt.ChangesSchema) && tx.mode == clusterMode{} && len(tx.footprint.Current().Reads) > 0
	if !tx.snapshot || !tx.mode.tracksFootprints() || !tx.traits.Has(stmt.UnknownEffects) && !guardsNewTables {
		return nil
	}
	if err := tx.doom(); err != nil {
		return err
	}
	deeds, err := catalog.AskDeeds(&s.reader)
	if err != nil {
		return s.reader.explain(err)
	}
	if deeds.Outdated && !s.engine.config.Observe {
		return errSchemaChanged
	}
	tx.footprint.Settle(deeds)
	tx.schema.deeds, tx.schema.dynamic = &deeds, tx.traits.Has(stmt.UnknownEffects) && (deeds.Redefined || deeds.Unfinished)
	return nil
}

// changesCatalog reports whether the run's commit may change the catalog.
func (r *run) changesCatalog() bool {
	return r.traits.Has(stmt.ChangesSchema|stmt.ChangesStorage) || r.schema.dynamic
}

func (s *Session) schemaHeld() bool {
	if len(s.tx.bases) == 0 {
		return true
	}
	ctx, cancel := s.controlContext()
	defer cancel()
	cat := &s.snapshot
	cat.Reset(ctx, s.db.schema.Cache, s.role, true)
	for basis := range s.tx.bases {
		if !cat.Held(basis) {
			return false
		}
	}
	return len(s.tx.bases) < maxBases || s.db.schema.UnchangedSince(s.tx.schema.witness.Since)
}

// outlived has the server say whether the definitions behind c's plan have changed.
func (s *Session) outlived(c *command) bool {
	ctx, cancel := s.controlContext()
	defer cancel()
	return c.basis != nil && s.tx.schema.private == nil && !s.db.schema.Snapshot(ctx, s.role).Recheck(c.basis)
}

// catalogReader reads the catalog in the session's open transaction.
type catalogReader struct {
	session *Session
	// failure is the latest, if no exchange has succeeded since.
	failure error
}

func (r *catalogReader) InTransaction() bool { return true }

func (r *catalogReader) Exchange(statements []catalog.Statement) ([]catalog.Rows, error) {
	if _, recoverable := r.failure.(*pgconn.PgError); r.failure != nil && !recoverable {
		return nil, r.failure
	}
	s := r.session
	f := s.newFlight()
	f.results = make([]catalog.Rows, len(statements))
	for _, statement := range statements {
		args := make([]stmt.Datum, len(statement.Args))
		for i, arg := range statement.Args {
			args[i].Bytes = []byte(arg)
		}
		f.addOwn(readingCatalog, statement.SQL, args...)
	}
	r.failure = s.exchange()
	results := f.results
	f.results = nil
	return results, r.failure
}

func (r *catalogReader) source(_ context.Context, work func(catalog.Conn) error) error {
	return work(r)
}

// take returns the failure that has left the transaction or the connection unusable, if any.
func (r *catalogReader) take() (err error) {
	err, r.failure = r.failure, nil
	return err
}

// explain turns a failure to read the catalog into that of the statement in hand.
func (r *catalogReader) explain(err error) error {
	var refusal *pgconn.PgError
	if failure := r.take(); failure != nil || err == nil {
		return failure
	} else if errors.As(err, &refusal) {
		return refusal
	}
	return errSchemaChanged
}

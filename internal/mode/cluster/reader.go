package cluster

import (
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/footprint"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

// checkReader has the server confirm that a run which wrote nothing saw only its snapshot.
func (r *run) checkReader(work guard.Work) error {
	tx := r.Tx
	if tx.Traits.Has(stmt.UnknownEffects) || tx.Explicit && slices.ContainsFunc(work.Probes, footprint.OfSystem) {
		if err := r.checkEpoch(); err != nil {
			return err
		}
	}
	// After DDL of its own, AskDeeds has checked the tables.
	if check, needed := guard.StorageCheck(r.Schema.Peek(), r.Schema.Scope(), work.Reads); needed && !tx.Traits.Has(stmt.ChangesSchema) {
		r.Server.Add(backend.Statement{SQL: check.SQL, Args: check.Args, Failed: r.checkFailed})
	}
	// Only a view, a routine or a new role or path can change an answer with no table changing.
	if tx.Explicit && tx.Traits.Has(stmt.Expands|stmt.ChangesScope) {
		check := guard.DefinitionCheck(r.Schema.Bases())
		r.Server.Add(backend.Statement{SQL: check.SQL, Args: check.Args, Failed: r.checkFailed})
	}
	return nil
}

// checkEpoch fails unless the snapshot shows the current epoch, and so every schema change.
func (r *run) checkEpoch() error {
	r.Server.Run(guard.AwaitAnnouncedSQL)
	r.addEpochQuery()
	if err := r.Server.Exchange(); err != nil {
		return err
	}
	var unknown error
	if err := r.Server.Await(func() { unknown = r.Store.Check() }); err != nil {
		return err
	}
	if now := r.Store.Layout(); unknown != nil || now == nil || now.Epoch() != r.epoch {
		return txn.SchemaChanged(txn.Conflict)
	}
	return nil
}

func (r *run) addEpochQuery() {
	defer r.assumeLogin()()
	r.Server.Add(backend.Statement{
		SQL:    guard.EpochSQL,
		Row:    func(row [][]byte) { r.epoch, _ = strconv.ParseInt(string(row[0]), 10, 64) },
		Failed: func(e *pgconn.PgError) error { return r.lockFailed(e, guard.Lock{}) },
	})
}

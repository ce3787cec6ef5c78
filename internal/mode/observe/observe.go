package observe

import (
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/txn"
)

// Start returns a run that tells report of each anomaly that it may complete.
func Start(auditor *conflict.Certifier, tx *txn.Txn, report func(*conflict.Conflict)) mode.Run {
	return &run{auditor: auditor, tx: tx, report: report}
}

type run struct {
	mode.Plain
	auditor *conflict.Certifier
	tx      *txn.Txn
	report  func(*conflict.Conflict)
	entry   *conflict.Txn
}

func (r *run) Rules() mode.Rules {
	return mode.Rules{Begin: mode.RepeatableRead, Footprints: txn.Observed, Fence: "SELECT"}
}

func (r *run) BeforeSnapshot(mode.Statement) error {
	r.entry = r.auditor.Begin(r.tx.Name)
	return nil
}

func (r *run) SnapshotTaken() { r.auditor.SnapshotTaken(r.entry) }

func (r *run) Certify() error {
	for _, found := range r.auditor.Admit(r.entry, r.tx.ToCertify()) {
		r.report(found)
	}
	return nil
}

func (r *run) End(outcome mode.Outcome) {
	switch {
	case r.entry == nil:
	case outcome != mode.Aborted:
		r.auditor.Committed(r.entry)
	default:
		r.auditor.Aborted(r.entry)
	}
}

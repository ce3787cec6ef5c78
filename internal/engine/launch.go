package engine

import (
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/wire"
)

// barrier is what must have its answer before the next statement is planned.
const barrier = scopeChanges | stmt.ChangesSchema | stmt.Unrepeatable | stmt.ExplicitLocks

// launch sends c, with the statements after it that need not wait for its answer.
func (s *Session) launch(c *command) error {
	err := s.plan(c)
	if err != nil {
		return err
	}
	if s.tx == nil {
		if s.alone() && (c.statement.Kind == stmt.Unwrapped || !c.traits.Has(needsProtection)) {
			s.newFlight().addExecute(s.next, c, "", nil)
			s.flight.copies = c.statement.CopiesIn
			return s.takeOff()
		}
		s.openTransaction(false, stmt.Modes{})
	}
	if err := s.tx.doom(); err != nil {
		return err
	}
	if err := s.checkDuplicate(c); err != nil {
		return err
	}
	if s.tx.snapshot && s.isLate(c, s.next >= s.seen) {
		return errLateKey
	}
	f, whole := s.newFlight(), !s.tx.begun && !s.tx.explicit
	if takesSnapshot(c.statement.Kind) {
		err = s.takeSnapshot(c)
	} else {
		err = s.begin()
	}
	if err != nil {
		return err
	}

	s.addModeCheck()
	var traits stmt.Traits
	for i := s.next; ; {
		s.addToFlight(i)
		if traits |= c.traits; c.statement.Kind != stmt.Query || c.statement.CopiesIn || c.traits.Has(barrier) {
			break
		}
		for i++; i < s.seen && !s.work[i].ran; {
			i++
		}
		if i == len(s.work) {
			break
		}
		if c = &s.work[i]; c.op != opExecute || !s.resolveKnown(c) || c.statement.Kind != stmt.Query {
			break
		}
		// What cannot be undone waits until a replay before it has come out the same.
		if !s.planAtOnce(c) || c.traits.Has(stmt.Unrepeatable) {
			break
		}
		s.isLate(c, false)
	}
	if whole && !traits.Has(lasting) && !f.copies && f.end < len(s.work) && s.work[f.end].op == opSync && f.end > s.seen {
		if err := s.commitWithReads(); err != nil {
			return err
		}
	}
	return s.takeOff()
}

// takesSnapshot also counts SAVEPOINT, since rolling back to one would release
// a fence taken after it.
func takesSnapshot(kind stmt.Kind) bool {
	return kind != stmt.Setting && kind != stmt.Lock && kind != stmt.Empty
}

func (s *Session) addToFlight(i int) {
	c := &s.work[i]
	var (
		clause string
		types  []uint32
	)
	if c.plan != nil && s.tx.mode.tracksFootprints() {
		if c.basis == nil {
			s.planUnder(c, nil) // it may have been planned for native mode, which has ended since
		}
		if s.noteBasis(c); len(c.plan.Widened()) > 0 && !c.ran {
			s.engine.recorder.Widened(c.statement.Shape, c.plan.Widened()[0])
		}
		if !s.tx.unsharpened {
			clause, types = c.plan.Returning()
		}
	}
	s.flight.addExecute(i, c, clause, types)
	s.flight.copies = c.statement.CopiesIn
}

// commitWithReads adds COMMIT to a flight that is a whole transaction and changes
// nothing. Committing it is harmless, so it is vouched for when its rows are
// about to be seen, and its footprint must be known by then.
func (s *Session) commitWithReads() error {
	f := &s.flight
	for _, r := range f.requests {
		if r.purpose == forCaller {
			s.record(&s.work[r.command], stmt.Outcome{})
		}
	}
	if s.tx.snapshot {
		if err := s.tx.mode.addChecks(s); err != nil {
			return err
		}
	}
	f.addOwn(housekeeping, "COMMIT")
	f.commits = true
	return nil
}

// launchPreparation sends a run of Parse, Describe and Close commands, or a ping.
func (s *Session) launchPreparation() error {
	f := s.newFlight()
	if s.work[s.next].op == opPing {
		f.bytes = wire.AppendText(f.bytes, wire.Query, "")
		f.requests, f.end = append(f.requests, request{command: s.next}), s.next+1
		return s.takeOff()
	}
	for ; f.end < len(s.work); f.end++ {
		c := &s.work[f.end]
		if c.op != opParse && c.op != opDescribe && c.op != opClose {
			break
		}
		if tx := s.tx; tx != nil && c.op != opClose && (c.op != opParse || !endsTransaction(c.statement.Kind) && !c.statement.EndsBlock) {
			// The server analyses a statement under the transaction's snapshot. Behind
			// a pooler, only a transaction keeps a name on the connection that has it.
			needsSnapshot := (tx.begun || s.server.pooled && tx.explicit && len(c.name) > 0) && !tx.snapshot && s.analysesUnderSnapshot(f.end)
			if len(f.requests) > 0 && (tx.failed || needsSnapshot) {
				break
			}
			if tx.failed && c.op == opParse {
				return errInFailed
			}
			if needsSnapshot && !tx.failed {
				if err := s.takeSnapshot(nil); err != nil {
					return err
				}
			}
		}
		switch name := string(c.name); c.op {
		case opParse:
			if c.sent { // before the transaction ran again
				f.bytes = wire.AppendCloseStatement(f.bytes, name)
			}
			f.bytes = wire.AppendParse(f.bytes, name, c.statement.Text, c.types)
		case opDescribe:
			s.addDescribe(name)
		default:
			f.bytes = wire.AppendCloseStatement(f.bytes, name)
		}
		f.requests = append(f.requests, request{command: f.end})
	}
	return s.takeOff()
}

func endsTransaction(kind stmt.Kind) bool {
	return kind == stmt.Commit || kind == stmt.Rollback || kind == stmt.RollbackTo
}

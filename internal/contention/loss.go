package contention

import (
	"context"
	"slices"
	"time"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/queue"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

// maxEdges bounds the guesses at a conflict whose other side is not known.
const maxEdges = 4

// Loss is what is known of a lost conflict.
type Loss struct {
	// Edges have a zero Writer and Write where that side is not known.
	Edges []conflict.Edge
	// BothWrote is set if their Reads are in fact writes.
	BothWrote bool
	// ReadsHold is set if nothing suggests that what the caller read has changed.
	ReadsHold bool

	footprint conflict.Footprint
	blames    []queue.Blame
	upgrade   *txn.Upgrade
}

// Learn works out what the run lost over, and leaves hints for the next. inHand
// tells whether the server raised the setback for the statement in hand.
func (s *Scheduler) Learn(setback *txn.Setback, inHand bool) Loss {
	l, h := s.study(setback, inHand), &s.tx.Hints
	if h.Losses++; !s.started.IsZero() {
		h.Duration = max(h.Duration, time.Since(s.started))
	}
	if s.tx.Traits.Has(stmt.Writes) {
		h.Wrote, h.Upgrade = true, l.upgrade
	}
	if setback.Cured {
		l.blames = nil
	}
	if s.place != outside {
		h.Keys = s.queue.Lost(&s.ticket, &l.footprint, l.blames)
	}
	return l
}

func (s *Scheduler) study(setback *txn.Setback, inHand bool) (l Loss) {
	ctx, cancel := context.WithTimeout(s.server.Client.Context(), backend.ControlPatience)
	defer cancel()
	f, c, self := &l.footprint, s.log.Current(), conflict.Party{Name: s.tx.Name, Self: true}
	for earlier := range s.log.Recent {
		s.planner.PlanLate(ctx, earlier)
		s.addIntent(f, earlier)
		earlier.Plan.NoteConflict()
	}
	if c.Plan != nil {
		c.Plan.NoteConflict()
	}
	reads, writes := len(f.Reads), len(f.Writes)
	if inHand && c.Plan != nil {
		s.planner.PlanLate(ctx, c)
		s.addIntent(f, c)
	}
	guess := func(a, b conflict.Access) {
		if len(l.Edges) < maxEdges {
			l.Edges = append(l.Edges, conflict.Edge{Reader: self, Read: a})
			s.blame(&l, a, b)
		}
	}
	switch {
	case setback.Edges != nil:
		l.Edges = setback.Edges
		for _, edge := range l.Edges {
			s.blame(&l, edge.Read, edge.Write)
		}
	case setback.Reads != nil:
		for _, read := range setback.Reads {
			guess(read, read)
		}
	case len(f.Writes) > writes && !pgerr.IsServerVerdict(setback.Err):
		l.upgrade, l.BothWrote, l.ReadsHold = s.upgradeFor(c), true, true
		for _, write := range f.Writes[writes:] {
			guess(write, write)
			l.ReadsHold = l.ReadsHold && !slices.ContainsFunc(f.Reads[:reads], write.Overlaps)
		}
	default:
		// Transactions that conflict with their like read what they write.
		for _, read := range f.Reads {
			if i := slices.IndexFunc(f.Writes, read.Overlaps); i >= 0 {
				guess(read, f.Writes[i])
			}
		}
		for i := 0; len(l.blames) == 0 && i < min(len(f.Reads), maxEdges-len(l.Edges)); i++ {
			l.Edges = append(l.Edges, conflict.Edge{Reader: self, Read: f.Reads[i]})
		}
	}
	return l
}

// blame names the key by which two accesses met, if they have one.
func (s *Scheduler) blame(l *Loss, a, b conflict.Access) {
	if len(a.Region) == 0 || len(b.Region) == 0 || a.Table != b.Table {
		return
	}
	var common conflict.Box
	var by []conflict.Column
	for _, bound := range a.Region[0] {
		if bound.Spans[0].IsPoint() && b.Region[0].Points(bound.Column) != nil {
			common, by = append(common, bound), append(by, bound.Column)
		}
	}
	if indexed := guard.KeyOf(s.planner.Peek(), a.Table, common); indexed != nil {
		by = indexed
	}
	same := func(other queue.Blame) bool { return other.Table == a.Table && slices.Equal(other.By, by) }
	if by != nil && !slices.ContainsFunc(l.blames, same) {
		l.blames = append(l.blames, queue.Blame{Table: a.Table, By: by, Contested: a.Columns & b.Columns})
	}
}

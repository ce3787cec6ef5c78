package engine

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/queue"
	"github.com/unskew/unskew/internal/stmt"
)

const (
	// maxEdges bounds the guesses at a conflict whose other side is not known.
	maxEdges = 4
	// maxCommandsStudied keeps a long transaction's loss cheap.
	maxCommandsStudied = 256
)

// lessons is what the runs that lost leave to the next.
type lessons struct {
	rehearsed bool // by RunTwice
	losses    int
	// overtaken counts the losses that stopping the other writers would have spared it.
	overtaken int
	wrote     bool
	duration  time.Duration
	keys      []queue.Key
	upgrade   *upgrade
	doubts    doubts
	// spins counts the runs that were cancelled for looping.
	spins int
	// evicted is set once locks taken for its sake have held others up for too
	// long, and impatient once it has waited too long for another process.
	evicted, impatient bool
	// nextPriority is the number of losses at which it may hold other processes back again.
	nextPriority int
	// shift moves the next run to other stripes of the guards.
	shift int
	// duplicate is the last unique violation that was taken for a conflict.
	duplicate string
}

// loss is what is known of a lost conflict.
type loss struct {
	// edges have a zero Writer and Write where that side is not known.
	edges []conflict.Edge
	// bothWrote is set if their Reads are in fact writes.
	bothWrote bool
	// readsHold is set if nothing suggests that what the caller read has changed.
	readsHold bool
	footprint conflict.Footprint
	blames    []queue.Blame
	upgrade   *upgrade
}

// study works out what the run lost over.
func (s *Session) study(e *pgconn.PgError, c *command, failed request) (l loss) {
	tx, f := s.tx, &l.footprint
	ctx, cancel := context.WithTimeout(s.ctx, controlPatience)
	defer cancel()
	for i := max(tx.first, s.next-maxCommandsStudied); i < s.next; i++ {
		if earlier := &s.work[i]; earlier.ran && earlier.plan != nil {
			s.planLate(ctx, earlier)
			s.addIntent(f, earlier)
		}
	}
	reads, writes := len(f.Reads), len(f.Writes)
	if failed.purpose == forCaller && c.plan != nil {
		s.planLate(ctx, c)
		s.addIntent(f, c)
	}
	guess := func(a, b conflict.Access) {
		if len(l.edges) < maxEdges {
			l.edges = append(l.edges, conflict.Edge{Reader: conflict.Party{Name: tx.name, Self: true}, Read: a})
			s.blame(&l, a, b)
		}
	}
	switch {
	case tx.refusal != nil:
		l.edges = tx.refusal.Edges
		for _, edge := range l.edges {
			s.blame(&l, edge.Read, edge.Write)
		}
	case failed.purpose == lockingReads:
		for _, read := range tx.guarding.Locks[failed.command].Reads {
			guess(read, read)
		}
		if len(tx.guarding.Wanted) > 0 {
			l.blames = nil // the keys just armed may be cure enough
		}
	case len(f.Writes) > writes && !isServerVerdict(e):
		l.upgrade, l.bothWrote, l.readsHold = s.upgradeFor(c), true, true
		for _, write := range f.Writes[writes:] {
			guess(write, write)
			l.readsHold = l.readsHold && !slices.ContainsFunc(f.Reads[:reads], write.Overlaps)
		}
		if tx.term != nil && tx.txn != nil {
			s.findWriters(l.edges)
		}
	default:
		// Transactions that conflict with their like read what they write.
		for _, read := range f.Reads {
			if i := slices.IndexFunc(f.Writes, read.Overlaps); i >= 0 {
				guess(read, f.Writes[i])
			}
		}
		for i := 0; len(l.blames) == 0 && i < min(len(f.Reads), maxEdges-len(l.edges)); i++ {
			l.edges = append(l.edges, conflict.Edge{Reader: conflict.Party{Name: tx.name, Self: true}, Read: f.Reads[i]})
		}
	}
	return l
}

// findWriters fills in the other side of write-write conflicts, where the certifier knows it.
func (s *Session) findWriters(edges []conflict.Edge) {
	for i := range edges {
		rows := edges[i].Read
		rows.Columns = conflict.AllColumns
		if found := s.db.certifier.Overwritten(s.tx.txn, conflict.Footprint{Reads: []conflict.Access{rows}}); len(found) > 0 {
			edges[i].Writer, edges[i].Write = found[0].Writer, found[0].Write
		}
	}
}

// isServerVerdict tells SERIALIZABLE's own refusals from those of concurrent writes.
func isServerVerdict(e *pgconn.PgError) bool { return e.File == "predicate.c" }

// blame names the key by which two accesses met, if they have one.
func (s *Session) blame(l *loss, a, b conflict.Access) {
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
	if indexed := guard.KeyOf(s.peek(), a.Table, common); indexed != nil {
		by = indexed
	}
	same := func(other queue.Blame) bool { return other.Table == a.Table && slices.Equal(other.By, by) }
	if by != nil && !slices.ContainsFunc(l.blames, same) {
		l.blames = append(l.blames, queue.Blame{Table: a.Table, By: by, Contested: a.Columns & b.Columns})
	}
}

func (s *Session) learn(l *loss, failed request) {
	tx := s.tx
	if tx.lessons.losses++; failed.purpose == updatingGuards {
		tx.lessons.shift = rand.N(guard.Stripes)
	}
	if failed.purpose == lockingReads || failed.purpose == updatingGuards {
		tx.lessons.overtaken++
	}
	if !tx.started.IsZero() {
		tx.lessons.duration = max(tx.lessons.duration, time.Since(tx.started))
	}
	if tx.traits.Has(stmt.Writes) {
		tx.lessons.wrote, tx.lessons.upgrade = true, l.upgrade
	}
	if tx.place.taken {
		tx.lessons.keys = s.db.queue.Lost(&s.ticket, &l.footprint, l.blames)
	}
}

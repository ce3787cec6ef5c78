package locking

import (
	"slices"
	"sync/atomic"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/keylock"
)

// Locks that are taken together are taken in order, and cannot deadlock. So a run begins with
// those of the later reads whose keys its first statement already has. That affects speed only.

// guess is a read whose values are among those of the first statement.
type guess struct {
	table   conflict.TableID
	columns conflict.Columns
	sources [maxGuessed]source
	// score rises with each run that made the read, and falls with each that did not.
	score atomic.Int32
}

// source says which of the first statement's values a column has.
type source struct {
	column conflict.Column
	value  int
}

const (
	maxGuessed, maxGuesses, maxValues = 4, 6, 8
	goodScore, maxScore               = 4, 16
)

// guesser is a run's part in that.
type guesser struct {
	values []conflict.Value
	// made has a bit for each of the habit's guesses that has come true.
	made uint8
}

func (h *habit) allGuesses() []*guess {
	if all := h.guesses.Load(); all != nil {
		return *all
	}
	return nil
}

// appendGuessed is for the first statement, whose reads are given.
func (r *run) appendGuessed(dst keylock.Set, first []conflict.Access) keylock.Set {
	if r.habit == nil || !r.Tx.Explicit || !r.Tx.Looped {
		return dst
	}
	for _, read := range first {
		for i := 0; len(read.Region) == 1 && i < len(read.Region[0]); i++ {
			if spans := read.Region[0][i].Spans; len(spans) == 1 && spans[0].IsPoint() && len(r.values) < maxValues {
				r.values = append(r.values, spans[0].Lo)
			}
		}
	}
	for _, g := range r.habit.allGuesses() {
		var box conflict.Box
		for _, s := range g.sources {
			if s.column != 0 && s.value < len(r.values) {
				box = append(box, conflict.Bound{Column: s.column, Spans: []conflict.Span{conflict.Point(r.values[s.value])}})
			}
		}
		if g.score.Load() >= goodScore {
			read, intent := conflict.Access{Table: g.table, Columns: g.columns, Region: conflict.Region{box}}, keylock.Intent{Writes: r.habit.writes(g.table), ByColumn: true}
			if more, keyed := r.table(g.table).AppendRead(dst, read, intent, r.room(len(dst))); keyed {
				dst = more
			}
		}
	}
	return dst
}

// noteLaterRead learns from a read that needs locks.
func (r *run) noteLaterRead(read conflict.Access) {
	if len(r.values) == 0 || len(read.Region) != 1 || len(read.Region[0]) > maxGuessed {
		return
	}
	var sources [maxGuessed]source
	for i, bound := range read.Region[0] {
		at := slices.Index(r.values, bound.Spans[0].Lo)
		if at < 0 || len(bound.Spans) > 1 || !bound.Spans[0].IsPoint() {
			return
		}
		sources[i] = source{bound.Column, at}
	}
	h := r.habit
	all := h.allGuesses()
	if i := slices.IndexFunc(all, func(g *guess) bool { return g.table == read.Table && g.columns == read.Columns && g.sources == sources }); i >= 0 {
		r.made |= 1 << i
		return
	}
	grown := append(slices.DeleteFunc(slices.Clone(all), func(g *guess) bool { return g.score.Load() < 0 }), &guess{table: read.Table, columns: read.Columns, sources: sources})
	if len(grown) <= maxGuesses {
		h.guesses.Store(&grown)
	}
}

// scoreGuesses follows a commit.
func (r *run) scoreGuesses() {
	if len(r.values) == 0 {
		return
	}
	for i, g := range r.habit.allGuesses() {
		if score := g.score.Load(); r.made&(1<<i) == 0 && score >= 0 {
			g.score.Add(-2)
		} else if r.made&(1<<i) != 0 && score < maxScore {
			g.score.Add(1)
		}
	}
}

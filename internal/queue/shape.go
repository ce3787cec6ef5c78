package queue

import (
	"slices"
	"time"

	"github.com/unskew/unskew/conflict"
)

const (
	maxShapes     = 4096
	maxPredictors = 8
	maxValues     = 16
	// writeMemory is how many commits a shape remembers a write for.
	writeMemory = 64

	minLease = 50 * time.Millisecond
	maxLease = time.Second
)

// shape is what has been learnt of the transactions that start alike.
type shape struct {
	// commits starts past writeMemory, so that what was never written seems long ago.
	commits   uint64
	lastWrite uint64
	wrote     map[*class]uint64

	predictors []*predictor
	// divergence is how often starting again has changed what the caller had read.
	divergence frequency
	hold       time.Duration // a moving average

	running int
	limit   limit
}

// predictor says that a key's values are some of the first statement's.
type predictor struct {
	class     *class
	positions []int
	accuracy  frequency
}

func (q *Queue) shapeLocked(name Name) *shape {
	s := q.shapes[name]
	if s == nil {
		if q.shapes == nil || len(q.shapes) >= maxShapes {
			q.shapes = map[Name]*shape{}
		}
		s = &shape{commits: writeMemory, wrote: map[*class]uint64{}, limit: newLimit()}
		q.shapes[name] = s
	}
	return s
}

func (s *shape) isWriter() bool       { return s.commits-s.lastWrite < writeMemory }
func (s *shape) writes(c *class) bool { return s.commits-s.wrote[c] < writeMemory }

// noteUsesLocked is usesLocked, and has s remember what f writes.
func (q *Queue) noteUsesLocked(s *shape, f *conflict.Footprint, now time.Time) []use {
	if len(f.Writes) > 0 {
		s.lastWrite = s.commits
	}
	uses := q.usesLocked(f, now)
	for _, u := range uses {
		if u.writes {
			if len(s.wrote) > maxClasses {
				clear(s.wrote)
			}
			s.wrote[u.class] = s.commits
		}
	}
	return uses
}

func (s *shape) lease() time.Duration { return min(max(8*s.hold, minLease), maxLease) }

func (s *shape) noteHold(d time.Duration) { s.hold += (d - s.hold) / 16 }

func (s *shape) full() bool { return s.running >= s.limit.current() }

func (s *shape) noteCommit(now time.Time) {
	s.commits++
	s.divergence.observe(false, 256) // so that starting again gets another try
	s.limit.noteCommit(now)
}

// appendValues lists the single values by which a statement picks its rows.
func appendValues(values []conflict.Value, f *conflict.Footprint) []conflict.Value {
	for _, accesses := range [...][]conflict.Access{f.Reads, f.Writes} {
		for _, a := range accesses {
			if len(a.Region) == 0 {
				continue
			}
			for _, bound := range a.Region[0] {
				if len(bound.Spans) > 0 && bound.Spans[0].IsPoint() && len(values) < maxValues {
					values = append(values, bound.Spans[0].Lo)
				}
			}
		}
	}
	return values
}

func (p *predictor) predict(values []conflict.Value) (hash uint64, ok bool) {
	hash = p.class.seed
	for _, position := range p.positions {
		if position >= len(values) {
			return 0, false
		}
		hash = mixValue(hash, values[position])
	}
	return hash, true
}

// learn looks for a late key's values among the first statement's.
func (s *shape) learn(u use, values []conflict.Value) {
	if u.box == nil || len(s.predictors) >= maxPredictors {
		return
	}
	var found [maxValues]int
	positions := found[:0]
	for _, column := range u.class.by {
		position := slices.Index(values, u.box.Points(column)[0].Lo)
		if position < 0 {
			return
		}
		positions = append(positions, position)
	}
	if !slices.ContainsFunc(s.predictors, func(p *predictor) bool { return p.class == u.class && slices.Equal(p.positions, positions) }) {
		s.predictors = append(s.predictors, &predictor{class: u.class, positions: slices.Clone(positions), accuracy: 0.25})
	}
}

// scorePredictor drops a predictor that was a coincidence.
func (s *shape) scorePredictor(p *predictor, right bool) {
	if p.accuracy.observe(right, 16); p.accuracy < 0.2 {
		s.predictors = slices.DeleteFunc(s.predictors, func(other *predictor) bool { return other == p })
	}
}

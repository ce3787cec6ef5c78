package queue

import (
	"slices"
	"time"

	"github.com/unskew/unskew/conflict"
)

const (
	// A streak is conflicts that each come within warmGap and warmRuns of the last.
	// Rarer ones cost less than watching for them. It takes warmUp to make a class hot.
	warmUp   = 3
	warmGap  = time.Second
	warmRuns = 40
	// The queue hides the conflicts that it prevents, so a class is let go from time
	// to time, to see whether they come back. Each return doubles the time.
	firstHotTime = 4 * time.Second
	maxHotTime   = 64 * time.Second

	maxOverstays   = 0.3
	overstayWindow = 32

	maxClasses = 256
	// maxKeysOfAccess leaves out bulk work, which would have to wait for everyone.
	maxKeysOfAccess = 16

	// A key is also taken across processes if it loses this share of its uses.
	globalLoss = 0.1
	// Whether a late key has changed elsewhere is not known. Past this share of
	// losses, starting again every time costs less than finding out.
	restartLoss = 0.5
	// One late key in this many is tried all the same, to keep measuring.
	trialEvery = 8
)

// Blame names the rows and columns over which a transaction lost.
type Blame struct {
	Table conflict.TableID
	// By are the columns that picked the rows.
	By        []conflict.Column
	Contested conflict.Columns
}

type class struct {
	table     conflict.TableID
	by        []conflict.Column
	seed      uint64
	contested conflict.Columns

	streak   streak
	hotUntil time.Time
	hotTime  time.Duration
	// pausedUntil is set when waiting for its keys has proved futile.
	pausedUntil time.Time
	overstays   frequency

	loss, lateLoss frequency
	global         bool
	lateUses       int
}

// frequency is a moving average of how often something happens.
type frequency float32

func (s *frequency) observe(happened bool, window frequency) {
	if *s -= *s / window; happened {
		*s += 1 / window
	}
}

func (c *class) hot(now time.Time) bool { return now.Before(c.hotUntil) }

type streak struct {
	length  int
	lastAt  time.Time
	lastRun uint64
}

// extend returns the new length.
func (s *streak) extend(now time.Time, run uint64) int {
	if now.Sub(s.lastAt) > warmGap || run-s.lastRun > warmRuns {
		s.length = 0
	}
	s.length, s.lastAt, s.lastRun = s.length+1, now, run
	return s.length
}

func (c *class) noteConflict(now time.Time, run uint64) {
	conflicts := c.streak.extend(now, run)
	switch {
	case c.hot(now) || now.Before(c.pausedUntil):
		return
	case now.Sub(c.hotUntil) < warmGap && conflicts > 1:
		c.hotTime = min(2*c.hotTime, maxHotTime)
	case conflicts >= warmUp:
		c.hotTime = firstHotTime
	default:
		return
	}
	// What it takes across processes is measured afresh, from just below the mark.
	c.hotUntil, c.global, c.loss, c.contested = now.Add(c.hotTime), false, min(c.loss, 0.9*globalLoss), 0
}

// noteOverstay pauses a class if its keys are seldom handed on in time.
func (c *class) noteOverstay(now time.Time) {
	if c.overstays.observe(true, overstayWindow); c.overstays > maxOverstays {
		c.hotUntil, c.pausedUntil = time.Time{}, now.Add(warmGap)
	}
}

// noteUse measures the conflicts that a queue in one process has not prevented.
func (c *class) noteUse(late, lost bool) {
	const window = 64
	c.loss.observe(lost, window)
	c.global = c.global || c.loss > globalLoss
	if late {
		c.lateLoss.observe(lost, window/4)
	}
}

func (c *class) shouldRestart() bool {
	c.lateUses++
	return c.global && c.lateLoss > restartLoss && c.lateUses%trialEvery != 0
}

func (q *Queue) classLocked(b Blame, now time.Time) *class {
	for _, c := range q.classes[b.Table] {
		if slices.Equal(c.by, b.By) {
			return c
		}
	}
	if q.classCount >= maxClasses {
		q.classCount = 0
		for table, classes := range q.classes {
			q.classes[table] = slices.DeleteFunc(classes, func(c *class) bool { return !c.hot(now) })
			if q.classCount += len(q.classes[table]); len(q.classes[table]) == 0 {
				delete(q.classes, table)
			}
		}
		if q.classCount >= maxClasses {
			return nil
		}
	}
	c := &class{table: b.Table, by: b.By, overstays: maxOverstays, seed: mix(fnvOffset, uint64(b.Table))}
	for _, column := range b.By {
		c.seed = mix(c.seed, uint64(column))
	}
	if q.classes == nil {
		q.classes = map[conflict.TableID][]*class{}
	}
	// The coarsest come first, as their keys stand for the finer ones.
	classes := append(q.classes[b.Table], c)
	slices.SortStableFunc(classes, func(a, b *class) int { return len(a.by) - len(b.by) })
	q.classes[b.Table] = classes
	q.classCount++
	return c
}

// Keys are hashed with FNV-1a, so that all processes agree on them.
const (
	fnvOffset = 14695981039346656037
	fnvPrime  = 1099511628211
)

func mix(h, n uint64) uint64 { return (h ^ n) * fnvPrime }

func mixValue(h uint64, v conflict.Value) uint64 {
	for i := range len(v) {
		h = mix(h, uint64(v[i]))
	}
	return mix(h, uint64(len(v)))
}

// use is a statement's use of one key.
type use struct {
	class  *class
	hash   uint64
	writes bool
	// box holds the key's values, if it is the only key of the class there.
	box conflict.Box
}

// usesLocked lists the keys that a footprint uses, in memory that the next call reuses.
func (q *Queue) usesLocked(f *conflict.Footprint, now time.Time) []use {
	q.uses = q.uses[:0]
	for i, accesses := range [...][]conflict.Access{f.Reads, f.Writes} {
		for _, a := range accesses {
			for _, c := range q.classes[a.Table] {
				// Two writes to a row conflict whatever their columns.
				if c.hot(now) && (i == 1 || a.Columns&c.contested != 0) && q.appendUsesLocked(c, a.Region, i == 1) {
					break
				}
			}
		}
	}
	return q.uses
}

func (q *Queue) appendUsesLocked(c *class, region conflict.Region, writes bool) bool {
	from := len(q.uses)
	for _, box := range region {
		n := 1
		for _, column := range c.by {
			n *= min(len(box.Points(column)), maxKeysOfAccess+1)
			if n == 0 || len(q.uses)-from+n > maxKeysOfAccess {
				q.uses = q.uses[:from]
				return false
			}
		}
		for i := range n {
			u := use{class: c, hash: c.seed, writes: writes}
			for _, column := range c.by {
				spans := box.Points(column)
				u.hash, i = mixValue(u.hash, spans[i%len(spans)].Lo), i/len(spans)
			}
			if n == 1 {
				u.box = box
			}
			q.uses = append(q.uses, u)
		}
	}
	return len(region) > 0
}

package engine

import (
	"math/rand/v2"
	"time"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/queue"
	"github.com/unskew/unskew/internal/rowlock"
	"github.com/unskew/unskew/internal/stmt"
)

const (
	maxUpgrades = 16
	// lossesBeforeAlone is how often a transaction loses before it runs alone.
	lossesBeforeAlone = 2
	maxLease          = 5 * time.Second
)

// lessons is what the runs that lost leave to the next.
type lessons struct {
	rehearsed bool // by RunTwice
	losses    int
	// evicted is set once locks taken for its sake have held others up for too long.
	evicted  bool
	wrote    bool
	duration time.Duration
	// shift moves the next run to other stripes of the guards.
	shift int
	// duplicate is the last unique violation that was taken for a conflict.
	duplicate string
	// upgrades are the reads that were overwritten. The next run locks their rows
	// first, so that short writers wait for it instead of starving it.
	upgrades []conflict.Access
}

func (s *Session) learn(c *command, failed request) {
	tx := s.tx
	if failed.purpose == forCaller && c.plan != nil {
		var own conflict.Footprint
		s.footprintOf(&own, c, stmt.Outcome{})
		tx.upgrades = own.Reads
	}
	tx.lessons.losses++
	if failed.purpose == updatingGuards {
		tx.lessons.shift = rand.N(guard.Stripes)
	}
	if !tx.started.IsZero() {
		tx.lessons.duration = max(tx.lessons.duration, time.Since(tx.started))
	}
	if tx.traits.Has(stmt.Writes) {
		tx.lessons.wrote = true
		all := append(tx.upgrades, tx.lessons.upgrades...)
		tx.lessons.upgrades = all[:min(len(all), maxUpgrades)]
	}
}

// addUpgrades adds the row locks to the flight that takes the snapshot. They do
// not wait: a row that its holder then changed could not be locked anyway.
func (s *Session) addUpgrades() {
	tx := s.tx
	if len(tx.lessons.upgrades) == 0 || tx.lessons.evicted || tx.view.Catalog == nil || tx.modes.ReadOnly == stmt.On || s.scope == nil {
		return
	}
	s.boundHold()
	strength := rowlock.NoKeyUpdate
	if s.engine.config.ForUpdateOnly {
		strength = rowlock.Update
	}
	for _, read := range tx.lessons.upgrades {
		if sql, args, ok := rowlock.Companion(tx.view.Catalog, s.scope, read, strength, true); ok {
			s.flight.addOwn(upgrading, sql, args...)
		}
	}
}

func (s *Session) waitTurn(*command) error {
	tx := s.tx
	if tx.carry.held != nil {
		return nil // those let in might be waiting for its locks
	}
	alone, lease := tx.lessons.losses >= lossesBeforeAlone, queue.Lease
	if alone {
		lease = min(max(lease, 2*tx.lessons.duration), maxLease)
	}
	if tx.queued = s.db.gate.Enter(s.ctx, &tx.ticket, alone, lease); !tx.queued {
		return s.interruption()
	}
	return nil
}

func (s *Session) leaveQueue(bool) {
	if s.tx.queued {
		s.tx.queued = false
		s.db.gate.Leave(&s.tx.ticket)
	}
}

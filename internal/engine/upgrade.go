package engine

import (
	"time"

	"github.com/unskew/unskew/conflict"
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
	duration  time.Duration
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
	if tx.snapshot {
		tx.lessons.duration = max(tx.lessons.duration, time.Since(tx.started))
	}
	if tx.traits.Has(stmt.Writes) {
		all := append(tx.upgrades, tx.lessons.upgrades...)
		tx.lessons.upgrades = all[:min(len(all), maxUpgrades)]
	}
}

// addUpgrades adds the row locks to the flight that takes the snapshot. They do
// not wait: a row that its holder then changed could not be locked anyway.
func (s *Session) addUpgrades() {
	tx := s.tx
	if tx.view.Catalog == nil || tx.modes.ReadOnly == stmt.On || s.scope == nil {
		return
	}
	for _, read := range tx.lessons.upgrades {
		if sql, args, ok := rowlock.Companion(tx.view.Catalog, s.scope, read, rowlock.NoKeyUpdate, true); ok {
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

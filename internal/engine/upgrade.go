package engine

import (
	"github.com/unskew/unskew/internal/rowlock"
	"github.com/unskew/unskew/internal/stmt"
)

const maxUpgrades = 16

// addUpgrades adds the row locks to the flight that takes the snapshot. They do
// not wait: a row that its holder then changed could not be locked anyway.
func (s *Session) addUpgrades() {
	tx := s.tx
	if len(tx.lessons.upgrades) == 0 || tx.lessons.evicted || tx.modes.ReadOnly == stmt.On || s.scope == nil {
		return
	}
	s.boundHold()
	strength := rowlock.NoKeyUpdate
	if s.engine.config.ForUpdateOnly {
		strength = rowlock.Update
	}
	for _, read := range tx.lessons.upgrades {
		if sql, args, ok := rowlock.Companion(s.peek(), s.scope, read, strength, true); ok {
			tx.tally.upgraded++
			s.flight.addOwn(upgrading, sql, args...)
		}
	}
}

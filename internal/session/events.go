package session

import (
	"time"

	"github.com/unskew/unskew/internal/explain"
	"github.com/unskew/unskew/internal/telemetry"
)

// hookEvents has the parts report to the handle's event hook, if it has one.
func (s *Session) hookEvents() {
	if s.explainer.OnEvent = s.engine.Config.OnEvent; s.explainer.OnEvent == nil {
		return
	}
	s.scheduler.OnWait = func(d time.Duration) { s.tell(explain.Event{Kind: explain.QueueWait, Waited: d}) }
	s.locking.OnWait = func(d time.Duration) { s.tell(explain.Event{Kind: explain.LockWait, Waited: d}) }
}

func (s *Session) tell(e explain.Event) {
	if s.explainer.OnEvent != nil {
		e.Transaction, e.Mode = telemetry.Label(s.tx.Name), s.modeName()
		s.explainer.Tell(s.ctx, e)
	}
}

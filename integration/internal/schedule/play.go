package schedule

import (
	"context"
	"fmt"
	"slices"
	"time"
)

const firstLockCheck = 10 * time.Millisecond

// player runs one interleaving, in which transactions may block each other.
type player struct {
	troupe
	stage    *Stage
	cast     *cast
	patience time.Duration
	busy     map[int]time.Time // the actors in mid-turn, and when patience with each ends
	done     chan int
	stalled  bool
}

// play resets the data and gives out turns in order. A transaction that is
// blocked takes the turns that it missed as soon as it can.
func (s *Stage) play(ctx context.Context, cast *cast, order []int, patience time.Duration) (Run, error) {
	if err := s.reset(ctx, cast); err != nil {
		return Run{}, err
	}
	p := &player{
		troupe: newTroupe(s.current.Txns, cast.sessions()), stage: s, cast: cast, patience: patience,
		busy: map[int]time.Time{}, done: make(chan int, len(cast.clients)),
	}
	err := p.giveTurns(ctx, slices.Clone(order))
	run := p.run(order)
	if err != nil {
		return run, fmt.Errorf("%w in %v", err, run)
	}
	run.Stalled = p.stalled
	run.State, err = s.state(ctx)
	return run, err
}

func (p *player) giveTurns(ctx context.Context, order []int) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer func() {
		cancel()
		for len(p.busy) > 0 {
			delete(p.busy, <-p.done)
		}
	}()
	for len(order) > 0 || len(p.busy) > 0 {
		next := slices.IndexFunc(order, func(i int) bool { _, busy := p.busy[i]; return !busy })
		if next < 0 {
			select {
			case i := <-p.done:
				delete(p.busy, i)
			case <-ctx.Done():
				return fmt.Errorf("every transaction is stuck: %w", ctx.Err())
			}
		} else {
			i := order[next]
			order = slices.Delete(order, next, next+1)
			if p.actors[i].finished() {
				continue
			}
			p.busy[i] = time.Now().Add(p.patience)
			go func() {
				p.actors[i].playTurn(ctx)
				p.done <- i
			}()
		}
		if err := p.settle(ctx); err != nil {
			return err
		}
	}
	return nil
}

// settle waits until each turn in progress has ended or is blocked.
func (p *player) settle(ctx context.Context) error {
	for pause := firstLockCheck; len(p.busy) > 0; {
		select {
		case i := <-p.done:
			delete(p.busy, i)
			continue
		case <-time.After(pause):
			pause = min(2*pause, p.patience/4)
		}
		if blocked, err := p.allBlocked(ctx); err != nil || (blocked && len(p.done) == 0) {
			return err
		}
	}
	return nil
}

// allBlocked asks the server about locks. A wait inside the client shows nothing
// there, so a turn also counts as blocked once the patience with it has run out.
func (p *player) allBlocked(ctx context.Context) (bool, error) {
	stalled := false
	for i, deadline := range p.busy {
		var locked bool
		err := p.stage.admin.QueryRow(ctx, "SELECT pg_blocking_pids($1) <> '{}' OR pg_safe_snapshot_blocking_pids($1) <> '{}'", p.cast.pids[i]).Scan(&locked)
		switch {
		case err != nil:
			return false, err
		case locked:
			p.busy[i] = time.Now().Add(p.patience)
		case time.Now().Before(deadline):
			return false, nil
		default:
			stalled = true
		}
	}
	p.stalled = p.stalled || stalled
	return true, nil
}

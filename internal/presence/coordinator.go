package presence

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/unskew/unskew/internal/guard"
)

// The pauses between steps.
const (
	joiningPause = 20 * time.Millisecond
	// alonePause bounds how long a newcomer goes unnoticed by a process that is at work.
	alonePause   = 100 * time.Millisecond
	settledPause = 500 * time.Millisecond
)

const (
	// grace is how long open transactions have to end when the mode must change.
	grace = 500 * time.Millisecond
	// returnDelay is how long a process must be alone before it returns to process mode.
	returnDelay = time.Second
	// returnTimeout bounds the pause for that return. It is only a gain in
	// speed, so it dooms nothing, and is put off if a transaction stays open.
	returnTimeout = 200 * time.Millisecond
	maxPostponed  = 30 * time.Second
)

// coordinator is the state of the goroutine that takes and gives up the locks.
type coordinator struct {
	id     int32
	holder lockHolder
	// old holds the ended terms that may still have transactions or locks.
	old      []*Term
	lastMode Mode
	// guardsErr is the result of the last look at the guards.
	guardsErr error

	// returnAfter is when process mode may be tried again.
	returnAfter    time.Time
	returningSince time.Time
	postponed      time.Duration

	editions
}

func (p *Presence) run() {
	for {
		err := p.step()
		if errors.Is(err, guard.ErrLocked) {
			err = fmt.Errorf("%w: %w", ErrBusy, err)
		}
		if err != nil && !errors.Is(err, ErrBusy) && !errors.Is(err, ErrRefused) && p.term.Load() != nil {
			err = nil // the fence tells whether the term has outlived the failure
		}
		p.mu.Lock()
		p.stepErr = err
		close(p.stepped)
		p.stepped = make(chan struct{})
		waiting := p.waiting
		p.mu.Unlock()

		var next <-chan time.Time
		switch term := p.term.Load(); {
		case !p.noticed.IsZero():
			next = time.After(directNotice)
		case term != nil && term.Mode == Process && term.wasUsed():
			next = time.After(alonePause)
		case term != nil && term.Mode == Locking:
			next = time.After(editionPause)
		case term != nil:
			next = time.After(settledPause)
		case err == nil || errors.Is(err, ErrBusy):
			next = time.After(joiningPause/2 + rand.N(joiningPause))
		case waiting > 0:
			next = time.After(alonePause + rand.N(alonePause))
		case len(p.old) > 0 && !errors.Is(err, ErrRefused):
			next = time.After(settledPause)
		case p.holder.conn != nil:
			// Until it is needed again, the process is in no one's way.
			_ = p.holder.unlockAll()
		}
		select {
		case <-next:
		case <-p.wake:
		case <-p.closed:
			return
		}
	}
}

// step brings the locks in line with what the database shows. It trusts nothing
// but pg_locks, as the connection may have been replaced at any time.
func (p *Presence) step() error {
	wish, pooled := p.request()
	if p.holder.conn == nil || pooled != p.holder.pooled {
		p.changeHolder(pooled)
	}
	if term := p.term.Load(); term != nil {
		if ended, _ := term.state(); ended {
			p.endTerm()
		}
	}
	if wish == Process && pooled {
		return ErrPooled
	}
	if wish == Cluster {
		if err := p.guards.Install(); err != nil {
			if guardsAreOut(err) {
				p.endTerm()
			}
			return err
		}
	}
	c, own, err := p.announce(wish)
	if err != nil {
		return err
	}
	term := p.term.Load()
	if term != nil && !c.has(term.token) {
		p.endTerm()
		term = nil
	}
	if err := p.tendEdition(c, term); err != nil {
		return err
	}
	p.old = slices.DeleteFunc(p.old, func(t *Term) bool {
		_, open := t.state()
		return open == 0 && !c.has(t.fence) && !c.has(t.token)
	})
	if term != nil && term.Mode == wish {
		return p.doomOld(c, wish)
	}
	mode, err := p.decide(c, own)
	if err != nil {
		return err
	}
	if term != nil && term.Mode == mode {
		return p.doomOld(c, mode)
	}
	p.endTerm()
	return p.join(c, own, mode)
}

func guardsAreOut(err error) bool {
	return errors.Is(err, guard.ErrMissing) || errors.Is(err, guard.ErrUnusable)
}

func (p *Presence) changeHolder(pooled bool) {
	if p.endTerm(); p.holder.conn != nil {
		_ = p.holder.unlockAll() // if it fails, the locks have gone with the connection
	}
	if p.holder = (lockHolder{conn: p.control}); pooled {
		p.holder = lockHolder{conn: p.pinned, pooled: true}
	}
}

func (p *Presence) endTerm() {
	if term := p.term.Swap(nil); term != nil {
		term.end()
		p.old = append(p.old, term)
	}
}

// announce sees that the lock which tells of this process is held, and returns it.
func (p *Presence) announce(wish Mode) (c lockStatus, own lock, err error) {
	if wish == Auto && errors.Is(p.guardsErr, guard.ErrUnusable) {
		wish = autoNative
	}
	if own = (lock{member, wish, p.id}); p.holder.pooled {
		own = lock{leader, wish, 0}
	}
	if !wish.explicit() {
		own.id = ^own.id
	}
	if c, err = p.holder.lockStatus(); err != nil {
		return c, own, err
	}
	_, leadsAnother := c.find(func(h heldLock) bool { return h.pid == c.self && h.kind == leader })
	if c.selfHolds(own) || p.holder.pooled && c.has(own) && !leadsAnother {
		return c, own, nil
	}
	c, err = p.startOver(own)
	return c, own, err
}

// startOver gives up any token.
func (p *Presence) startOver(own lock) (lockStatus, error) {
	p.endTerm()
	if err := p.holder.relock(own); err != nil {
		return lockStatus{}, err
	}
	return p.holder.lockStatus()
}

func (p *Presence) isOwn(h heldLock) bool {
	owns := func(t *Term) bool { return t != nil && t.fence.id == h.id }
	return owns(p.term.Load()) || slices.ContainsFunc(p.old, owns)
}

// errUndecided asks for another step.
var errUndecided = fmt.Errorf("%w: the processes have not agreed on a mode", ErrBusy)

func (p *Presence) decide(c lockStatus, own lock) (Mode, error) {
	peers := c.peers(own)
	if own.mode.explicit() {
		return choose(own.mode, peers, false)
	}
	_, othersRunning := c.find(func(h heldLock) bool { return c.mayCommit(h) && !p.isOwn(h) })
	now := time.Now()
	switch {
	case p.holder.pooled:
	case len(peers) == 0 && !othersRunning:
		if now.After(p.returnAfter) || p.term.Load() == nil && p.postponed == 0 {
			return Process, nil
		}
	case p.returnAfter.Before(now.Add(returnDelay)):
		p.returnAfter = now.Add(returnDelay)
	}

	err := p.guards.Check()
	if err != nil && !guardsAreOut(err) {
		return 0, err
	}
	if p.guardsErr = err; errors.Is(err, guard.ErrUnusable) != (own.mode == autoNative) {
		p.endTerm()
		return 0, errUndecided
	}
	mode, refused := choose(own.mode, peers, err == nil)
	if err != nil && (refused != nil || mode == Cluster) {
		p.endTerm()
		if refused == nil {
			return 0, err
		}
		if own.mode == autoNative {
			refused = fmt.Errorf("%w; %w", refused, err)
		}
	}
	return mode, refused
}

// doomOld dooms the transactions that cannot run beside mode, and tells the other
// processes so. Behind a pooler a commit with no answer cannot be followed, so there
// they end by themselves.
func (p *Presence) doomOld(c lockStatus, mode Mode) error {
	for _, t := range p.old {
		marker := lock{kind: doomed, id: t.fence.id}
		if t.Mode == mode || p.holder.pooled || c.selfHolds(marker) {
			continue
		}
		if _, open := t.state(); open > 0 && !p.returningSince.IsZero() {
			continue
		}
		if t.doomAfter(grace) && c.has(t.fence) {
			if err := p.holder.take(marker, c.self); err != nil {
				return err
			}
		}
	}
	return nil
}

// blocker returns a lock that stands for transactions which mode cannot run beside.
func (p *Presence) blocker(c lockStatus, mode Mode, mine lock) (heldLock, bool) {
	return c.find(func(h heldLock) bool {
		return c.mayCommit(h) && h.lock != mine && (h.mode != mode || mode == Process && !p.isOwn(h))
	})
}

func (p *Presence) join(c lockStatus, own lock, mode Mode) (err error) {
	if _, stale := c.find(func(h heldLock) bool { return h.kind == token && h.pid == c.self }); stale {
		if c, err = p.startOver(own); err != nil {
			return err
		}
	}
	if returning := mode == Process && !own.mode.explicit(); !returning {
		p.returningSince = time.Time{}
	} else if p.returningSince.IsZero() {
		p.returningSince = time.Now()
	}
	if err := p.doomOld(c, mode); err != nil {
		return err
	}
	if h, blocked := p.blocker(c, mode, lock{}); blocked {
		return p.busy(mode, h)
	}

	id := newID()
	mine := lock{token, mode, id}
	if p.holder.pooled && !c.selfHolds(own) {
		leaderLock, _ := c.find(func(h heldLock) bool { return h.lock == own })
		leaderToken, found := c.find(func(h heldLock) bool { return h.kind == token && h.pid == leaderLock.pid })
		if !found {
			return errUndecided
		}
		mine = leaderToken.lock // held at the instant when nothing blocked it
	} else {
		if err := p.holder.take(mine, c.self); err != nil {
			return err
		}
		if c, err = p.holder.lockStatus(); err != nil {
			return err
		}
		if _, blocked := p.blocker(c, mode, mine); blocked || !c.selfHolds(mine) {
			_, err = p.startOver(own)
			return errors.Join(errUndecided, err)
		}
	}
	term := &Term{Mode: mode, fence: lock{fence, mode, id}, token: mine}
	err = p.tendEdition(c, term)
	p.begin(term)
	return err
}

func (p *Presence) busy(mode Mode, h heldLock) error {
	if !p.returningSince.IsZero() && time.Since(p.returningSince) > returnTimeout {
		p.postponed = min(max(2*p.postponed, returnDelay), maxPostponed)
		p.returnAfter = time.Now().Add(p.postponed)
	}
	return fmt.Errorf("%w: this process is to run in %s, and server process %d is still in %s", ErrBusy, mode, h.pid, h.mode)
}

func (p *Presence) begin(term *Term) {
	term.Fence = fenceSQL(term.fence, term.token)
	p.onTerm(p.lastMode, term.Mode)
	if p.lastMode, p.returningSince = term.Mode, (time.Time{}); term.Mode == Process {
		p.postponed, p.returnAfter = 0, time.Time{}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.pooled != p.holder.pooled {
		term.end()
	}
	p.term.Store(term)
}

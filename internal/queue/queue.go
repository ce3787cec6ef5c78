// Package queue makes transactions wait their turn before their snapshots.
// It changes speed only: every wait is bounded, and nothing here is needed for safety.
package queue

import (
	"context"
	"slices"
	"sync"
	"time"
)

// Lease is how long an ordinary holder keeps others waiting. Its goroutine may
// be waiting for one of them, so after that it is ignored.
const Lease = 200 * time.Millisecond

// Ticket is one transaction's place at a Gate. The zero value holds nothing.
type Ticket struct {
	alone   bool
	lease   time.Duration
	expires time.Time
	turn    chan struct{}
}

// Gate lets transactions through together, or one alone, in order of arrival.
type Gate struct {
	mu      sync.Mutex
	holders []*Ticket
	waiters []*Ticket
	timer   *time.Timer
}

// Enter waits until t may start, and reports false if ctx ended first.
func (g *Gate) Enter(ctx context.Context, t *Ticket, alone bool, lease time.Duration) bool {
	g.mu.Lock()
	t.alone, t.lease = alone, lease
	if t.turn == nil {
		t.turn = make(chan struct{}, 1)
	}
	g.waiters = append(g.waiters, t)
	g.admitLocked()
	g.mu.Unlock()
	select {
	case <-t.turn:
		return true
	case <-ctx.Done():
		g.Leave(t)
		return false
	}
}

// Leave gives up t's place, if it has one.
func (g *Gate) Leave(t *Ticket) {
	g.mu.Lock()
	defer g.mu.Unlock()
	isT := func(other *Ticket) bool { return other == t }
	g.holders, g.waiters = slices.DeleteFunc(g.holders, isT), slices.DeleteFunc(g.waiters, isT)
	select {
	case <-t.turn:
	default:
	}
	g.admitLocked()
}

func (g *Gate) admitLocked() {
	for len(g.waiters) > 0 {
		now, next := time.Now(), g.waiters[0]
		var wait time.Duration
		for _, holder := range g.holders {
			if next.alone || holder.alone {
				wait = max(wait, holder.expires.Sub(now))
			}
		}
		if wait > 0 {
			g.wakeAfterLocked(wait)
			return
		}
		next.expires = now.Add(next.lease)
		g.holders, g.waiters = append(g.holders, next), slices.Delete(g.waiters, 0, 1)
		next.turn <- struct{}{}
	}
}

func (g *Gate) wakeAfterLocked(wait time.Duration) {
	if g.timer != nil {
		g.timer.Reset(wait)
		return
	}
	g.timer = time.AfterFunc(wait, func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.admitLocked()
	})
}

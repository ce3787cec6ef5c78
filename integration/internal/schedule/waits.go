package schedule

import (
	"context"
	"slices"
	"time"
)

const (
	waitCheck = time.Millisecond
	// waitPatience bounds a wait inside the client, which the server cannot see.
	waitPatience = 100 * time.Millisecond
)

// PlayWithWaits is [PlayInOrder] for sessions that wait for locks. A blocked transaction
// lets the others go ahead, and takes the turns that it missed as soon as it can.
// countBlocked asks the server how many of the sessions wait for a lock.
func PlayWithWaits(ctx context.Context, txns []Txn, sessions []Session, order []int, countBlocked func() int) Run {
	t := newTroupe(txns, sessions)
	busy, done := map[int]bool{}, make(chan int, len(txns))
	for left := slices.Clone(order); len(left) > 0 || len(busy) > 0; {
		if next := slices.IndexFunc(left, func(i int) bool { return !busy[i] }); next < 0 {
			delete(busy, <-done)
		} else {
			i := left[next]
			if left = slices.Delete(left, next, next+1); t.actors[i].finished() {
				continue
			}
			busy[i] = true
			go func() {
				t.actors[i].playTurn(ctx)
				done <- i
			}()
		}
		for start, blocked := time.Now(), false; len(busy) > 0 && !blocked; {
			select {
			case i := <-done:
				delete(busy, i)
			case <-time.After(waitCheck + time.Since(start)/2):
				blocked = countBlocked() >= len(busy) || time.Since(start) > waitPatience
			}
		}
	}
	return t.run(order)
}

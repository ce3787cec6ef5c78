package presence

import (
	"errors"
	"fmt"
	"slices"
)

// ErrRefused means that this process's mode cannot join the one that is running.
var ErrRefused = errors.New("unskew: the mode is refused")

// peer is another process, or the leader for several.
type peer struct {
	wish Mode
	// running is the mode of its token, or Auto if it has none.
	running Mode
	// id is the second key of its member or leader lock.
	id  int32
	pid uint32
}

func (p peer) cannotLock() bool { return p.id >= 0 && p.wish != Locking }

func (c lockStatus) peers(own lock) (peers []peer) {
	for _, h := range c.held {
		if h.kind != member && h.kind != leader || h.pid == c.self || h.kind == member && h.id == own.id {
			continue
		}
		held, _ := c.find(func(other heldLock) bool { return other.kind == token && other.pid == h.pid })
		// One that asks for process mode too late is about to be refused.
		if h.mode != Process || held.mode == Process {
			peers = append(peers, peer{wish: h.mode, running: held.mode, id: h.id, pid: h.pid})
		}
	}
	return peers
}

// choose returns the mode for a process that has company, or has an explicit wish.
// A process that runs in an explicit mode never gives way, and one in Auto does
// whenever it can.
func choose(wish Mode, peers []peer, guardsReady bool) (Mode, error) {
	for _, other := range peers {
		if other.running == Auto {
			continue
		}
		switch {
		case wish == Process, other.wish == Process,
			wish.explicit() && other.wish.explicit() && wish != other.wish,
			wish == Cluster && other.wish == autoNative,
			wish == autoNative && other.wish == Cluster,
			wish == Locking && other.cannotLock():
			return 0, refusal(wish, other)
		}
	}
	if wish.explicit() {
		return wish, nil
	}
	if i := slices.IndexFunc(peers, func(p peer) bool { return p.wish.explicit() && p.running != Auto }); i >= 0 {
		return peers[i].wish, nil
	}
	someoneWishes := func(m Mode) bool { return slices.ContainsFunc(peers, func(p peer) bool { return p.wish == m }) }
	if someoneWishes(Locking) && !slices.ContainsFunc(peers, peer.cannotLock) {
		return Locking, nil
	}
	if !guardsReady || someoneWishes(autoNative) || someoneWishes(Native) && !someoneWishes(Cluster) {
		return Native, nil
	}
	return Cluster, nil
}

func refusal(wish Mode, other peer) error {
	reason := "different modes cannot see each other's transactions"
	switch {
	case wish == Process || other.wish == Process:
		reason = "process mode protects the transactions of one process only"
	case wish == Locking && !other.wish.explicit():
		reason = "the process in auto mode is of a release without locking mode"
	case wish == autoNative || other.wish == autoNative:
		reason = "the process in auto mode may not use the guards"
	}
	return fmt.Errorf("%w: this process is set to %s, and another (server process %d) runs in %s, set to %s: %s",
		ErrRefused, wish, other.pid, other.running, other.wish, reason)
}

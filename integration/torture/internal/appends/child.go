package appends

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/torture/internal/client"
	"github.com/unskew/unskew/integration/torture/internal/fault"
	"github.com/unskew/unskew/integration/torture/internal/history"
)

// elementsPerClient keeps apart the elements of a round's clients.
const elementsPerClient = 1_000_000

const usesOfName = 32

// stint is one process's work in one round.
type stint struct {
	DSN, Mode, JournalDir string
	Seed                  uint64
	Round                 int64
	FirstClient, Clients  int
	Until                 int64
	Faults, Fixed         bool
}

// hosted is the state of a child process, which serves one stint at a time.
var hosted struct {
	handles []client.Handle
	changes modeChanges
	cutter  fault.Cutter
}

var strike = remote.Register("appends.strike", func(_ context.Context, cut fault.Cut) (bool, error) {
	return hosted.cutter.Strike(cut, 30*time.Millisecond), nil
})

// work returns how often the process changed its mode.
var work = remote.Register("appends.work", func(ctx context.Context, s stint) (int64, error) {
	for len(hosted.handles) < 2 {
		config := client.Config{DSN: s.DSN, Mode: s.Mode, Fixed: s.Fixed, Pool: len(hosted.handles) == 0, Queue: true, Connections: s.Clients}
		handle, err := client.OpenWith(config, slog.New(slog.NewTextHandler(&hosted.changes, nil)), hosted.cutter.Dial)
		if err != nil {
			return 0, err
		}
		hosted.handles = append(hosted.handles, handle)
	}
	keys := &keyspace{firstFamily: s.Round * keysPerRound / familySize}
	errs := make([]error, s.Clients)
	var clients sync.WaitGroup
	for i := range s.Clients {
		id := int64(s.FirstClient + i)
		a := &actor{
			session: hosted.handles[id%2].NewSession(), keys: keys, lastElement: id * elementsPerClient,
			random: rand.New(rand.NewPCG(s.Seed, uint64(s.Round<<20|id))),
		}
		clients.Go(func() { errs[i] = a.work(ctx, s) })
	}
	clients.Wait()
	return hosted.changes.count.Swap(0), errors.Join(errs...)
})

// modeChanges counts the log lines that announce one.
type modeChanges struct{ count atomic.Int64 }

func (m *modeChanges) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte("changed its mode")) {
		m.count.Add(1)
	}
	return len(line), nil
}

func (a *actor) work(ctx context.Context, s stint) (err error) {
	j, err := newJournal(s.JournalDir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, j.close()) }()
	var named context.Context
	for n := 0; n == 0 || now() < s.Until; n++ {
		// unskew learns by name which transactions to keep on a fixed snapshot.
		if n%usesOfName == 0 {
			if named = ctx; a.random.IntN(2) == 0 {
				named = driver.Named(ctx, fmt.Sprint(a.random.Uint64()))
			}
		}
		steps := a.plan()
		t := history.Txn{Start: now()}
		if s.Faults {
			t.End = t.Start
			t.Ops, _ = a.record(steps, nil) // with no rows, none is malformed
			if err := j.announce(t); err != nil {
				return err
			}
		}
		replies, last, mayCommit := a.send(named, steps)
		switch t.End = now(); {
		case !last.Failed():
			t.Outcome = history.Committed
		case !last.Lost || !mayCommit:
			t.Outcome = history.Aborted
		}
		if t.Ops, err = a.record(steps, replies); err != nil {
			return err
		}
		if err := j.add(t); err != nil {
			return err
		}
		if last.Failed() && !last.Contended() {
			// A process is refused until the server has noticed that its forerunner is dead.
			if !s.Faults || !last.Lost && last.Code != "55000" {
				return fmt.Errorf("unexpected error: %s", last.Error)
			}
			time.Sleep(5 * time.Millisecond)
		}
	}
	return nil
}

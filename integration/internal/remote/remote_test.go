package remote

import (
	"context"
	"errors"
	"os"
	"strings"
	"testing"
	"time"
)

func TestMain(m *testing.M) {
	ServeIfChild()
	os.Exit(m.Run())
}

var (
	ownPID = Register("pid", func(context.Context, None) (int, error) { return os.Getpid(), nil })
	refuse = Register("refuse", func(_ context.Context, why string) (None, error) { return None{}, errors.New(why) })
	hang   = Register("hang", func(context.Context, None) (None, error) { select {} })
	exit   = Register("exit", func(_ context.Context, status int) (None, error) {
		os.Exit(status)
		return None{}, nil
	})
)

func start(t *testing.T) *Process {
	p, err := Start()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = p.Close() })
	return p
}

func TestCallsRunInTheChild(t *testing.T) {
	p := start(t)
	if pid, err := ownPID.Call(t.Context(), p, None{}); err != nil || pid != p.PID() || pid == os.Getpid() {
		t.Errorf("ran in process %d, want %d: %v", pid, p.PID(), err)
	}
	if _, err := refuse.Call(t.Context(), p, "not today"); err == nil || !strings.Contains(err.Error(), "not today") {
		t.Errorf("got %v", err)
	}
}

func TestAPausedChildAnswersOnlyWhenResumed(t *testing.T) {
	p := start(t)
	if err := p.Pause(); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if _, err := ownPID.Call(ctx, p, None{}); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
	if err := p.Resume(); err != nil {
		t.Fatal(err)
	}
	if _, err := ownPID.Call(t.Context(), p, None{}); err != nil {
		t.Error(err)
	}
}

func TestEndingAChildFailsItsCalls(t *testing.T) {
	for name, end := range map[string]func(*Process) error{"Kill": (*Process).Kill, "Close": (*Process).Close} {
		p, failed := start(t), make(chan error)
		go func() {
			_, err := hang.Call(t.Context(), p, None{})
			failed <- err
		}()
		if _, err := ownPID.Call(t.Context(), p, None{}); err != nil {
			t.Fatal(err)
		}
		if err := errors.Join(end(p), p.Close()); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		if <-failed == nil {
			t.Errorf("%s: the call succeeded", name)
		}
	}
}

func TestCloseReportsACrash(t *testing.T) {
	p := start(t)
	if _, err := exit.Call(t.Context(), p, 7); err == nil {
		t.Error("the call succeeded")
	}
	if err := p.Close(); err == nil || !strings.Contains(err.Error(), "status 7") {
		t.Errorf("got %v", err)
	}
}

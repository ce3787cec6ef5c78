package queue

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

// server is a model in which each run loses to each overlapping one with some chance.
type server struct {
	cores    int
	conflict float64
}

// rate is the commits per run time with n runs at once.
func (s server) rate(n int) float64 { return float64(min(n, s.cores)) * s.survival(n) }

func (s server) survival(n int) float64 { return math.Pow(1-s.conflict, float64(n-1)) }

const (
	modelClients = 32
	modelRunTime = time.Millisecond
)

// drive returns the commits per run time that l achieves over some runs.
func (s server) drive(l *limit, now *time.Time, runs int) float64 {
	random := rand.New(rand.NewPCG(1, 2))
	from, commits := *now, 0
	for range runs {
		n := min(l.current(), modelClients)
		if *now = now.Add(modelRunTime / time.Duration(min(n, s.cores))); random.Float64() < s.survival(n) {
			commits++
			l.noteCommit(*now)
		} else {
			l.noteLoss(n)
		}
	}
	return float64(commits) * float64(modelRunTime) / float64(now.Sub(from))
}

func TestALimitFindsNearlyTheBestRate(t *testing.T) {
	for name, test := range map[string]struct {
		server
		best int
	}{
		"any two conflict":                  {server{cores: 1, conflict: 0.5}, 1},
		"a busy server":                     {server{cores: 2, conflict: 0.03}, 2},
		"a server with time to spare":       {server{cores: 8, conflict: 0.04}, 8},
		"nothing conflicts on a big server": {server{cores: modelClients}, modelClients},
	} {
		l, now := newLimit(), time.Unix(0, 0)
		test.drive(&l, &now, 3000)
		if got, want := test.drive(&l, &now, 20000), test.rate(test.best); got < 0.88*want {
			t.Errorf("%s: the rate is %.2f, and %d at once give %.2f", name, got, test.best, want)
		}
	}
}

func TestALimitLiftsWhenTheLossesEnd(t *testing.T) {
	l, now := newLimit(), time.Unix(0, 0)
	if (server{cores: 1, conflict: 0.5}).drive(&l, &now, 5000); l.current() > 2 {
		t.Fatalf("%d run at once, though any two conflict", l.current())
	}
	if (server{cores: modelClients}).drive(&l, &now, 1000); l.current() < modelClients {
		t.Errorf("only %d run at once", l.current())
	}
}

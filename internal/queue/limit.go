package queue

import "time"

// How many runs of a shape may overlap is a bet. Where round trips are slow, the
// server has time to spare, and lost runs are worth the overlap that they buy. Where
// it is busy, or any two runs conflict, they only take time from those that commit.
// So a shape has a loose limit and a tight one, and mostly follows the one under
// which it commits faster.

// policy picks one of the two limits.
type policy uint8

const (
	// loose settles where a quarter of the runs lose, and tight where one in 25 does.
	loose policy = iota
	tight
)

// A limit moves by these factors. Without losses, it settles where half of the runs
// start again.
const (
	afterCommit  = 1.005
	afterNoWaste = 1.1
	afterRestart = 0.99
	afterBlock   = 0.99
	noLimit      = 1024
	// firstTight is low, since a trial is too short to come down from many clients.
	firstTight = 8
)

var afterLoss = [...]float64{loose: 0.985, tight: 0.88}

const (
	// A period of measurement lasts for this long and this many commits, at least.
	periodTime    = 40 * time.Millisecond
	periodCommits = 24
	// maxTrialAfter is the most periods between two trials of the slower policy.
	maxTrialAfter = 32
)

type limit struct {
	of [2]float64
	// wasteRate keeps a rare loss from starting a limit.
	wasteRate frequency

	// The two differ during a trial, which comes when sinceTrial reaches trialAfter.
	favoured, inForce      policy
	sinceTrial, trialAfter int
	// rate is the favoured policy's commits per second.
	rate float64

	period period
}

type period struct {
	from            time.Time
	commits, losses int
}

func newLimit() limit {
	return limit{of: [...]float64{loose: noLimit, tight: firstTight}, trialAfter: 1}
}

func (l *limit) current() int { return int(l.of[l.inForce]) }

func (l *limit) noteRestart(running int) { l.shrink(afterRestart, running) }

func (l *limit) noteLoss(running int) {
	l.period.losses++
	l.shrink(afterLoss[l.inForce], running)
}

// noteBlock leaves the loose limit alone, so that waits limit a shape only where that pays.
func (l *limit) noteBlock(running int) {
	if l.period.losses++; l.inForce == tight {
		l.shrink(afterBlock, running)
	}
}

func (l *limit) shrink(factor float64, running int) {
	most := &l.of[l.inForce]
	if l.wasteRate.observe(true, 16); l.wasteRate > 0.2 {
		*most = min(*most, float64(running)+1)
	}
	*most = max(*most*factor, 1)
}

func (l *limit) noteCommit(now time.Time) {
	growth := afterCommit
	if l.wasteRate.observe(false, 16); l.wasteRate < 0.05 && l.inForce == loose {
		growth = afterNoWaste // whatever caused the waste has gone
	}
	l.of[l.inForce] = min(l.of[l.inForce]*growth, noLimit)

	p := &l.period
	if p.commits++; p.commits >= periodCommits && now.Sub(p.from) >= periodTime {
		l.choosePolicy(float64(p.commits) / now.Sub(p.from).Seconds())
		*p = period{from: now}
	}
}

// choosePolicy picks the policy for the next period, given the rate of the one that ends.
func (l *limit) choosePolicy(rate float64) {
	switch trial := l.inForce != l.favoured; {
	case trial && rate > l.rate:
		l.favoured, l.sinceTrial, l.trialAfter = l.inForce, 0, 2
	case trial:
		l.inForce, l.sinceTrial, l.trialAfter = l.favoured, 0, min(2*l.trialAfter, maxTrialAfter)
	default:
		if l.rate += (rate - l.rate) / 2; l.sinceTrial == 0 {
			l.rate = rate
		}
		// With few losses, there is no need to try the tight limit.
		if l.sinceTrial++; l.sinceTrial >= l.trialAfter && (l.favoured == tight || 8*l.period.losses > l.period.commits) {
			l.inForce = 1 - l.favoured
			l.of[tight] = min(l.of[tight], max(l.of[loose]*afterLoss[tight], 1))
		}
	}
}

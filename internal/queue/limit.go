package queue

import "time"

// How many runs of a shape may overlap is a bet. Where round trips are slow, the
// server has time to spare, and lost runs are worth the overlap that they buy. Where
// it is busy, or any two runs conflict, they only take time from those that commit.
// So a shape has a limit for each view, and mostly follows the one under which it
// commits faster.

// temper picks one of the two limits.
type temper uint8

const (
	// bold settles where a quarter of the runs lose, and wary where one in 25 does.
	bold temper = iota
	wary
)

// A limit moves by these factors. Without losses, it settles where half of the runs
// start again.
const (
	afterCommit  = 1.005
	afterCalm    = 1.1
	afterRestart = 0.99
	noLimit      = 1024
)

var afterLoss = [...]float64{bold: 0.985, wary: 0.88}

const (
	// A period of measurement lasts for this long and this many commits, at least.
	periodTime    = 40 * time.Millisecond
	periodCommits = 24
	// maxStay is the most periods between two trials of the slower temper.
	maxStay = 32
)

type limit struct {
	of [2]float64
	// wasteRate keeps a rare loss from starting a limit.
	wasteRate share

	// The two differ during a trial, which comes when stayed reaches stay.
	favoured, inForce temper
	stayed, stay      int
	// rate is the favoured temper's commits per second.
	rate float64

	period period
}

type period struct {
	from            time.Time
	commits, losses int
}

func newLimit() limit { return limit{of: [...]float64{noLimit, noLimit}, stay: 1} }

func (l *limit) current() int { return int(l.of[l.inForce]) }

func (l *limit) noteRestart(running int) { l.shrink(afterRestart, running) }

func (l *limit) noteLoss(running int) {
	l.period.losses++
	l.shrink(afterLoss[l.inForce], running)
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
	if l.wasteRate.observe(false, 16); l.wasteRate < 0.05 && l.inForce == bold {
		growth = afterCalm // whatever caused the waste has gone
	}
	l.of[l.inForce] = min(l.of[l.inForce]*growth, noLimit)

	p := &l.period
	if p.commits++; p.commits >= periodCommits && now.Sub(p.from) >= periodTime {
		l.weigh(float64(p.commits) / now.Sub(p.from).Seconds())
		*p = period{from: now}
	}
}

// weigh picks the temper for the next period, given the rate of the one that ends.
func (l *limit) weigh(rate float64) {
	switch trial := l.inForce != l.favoured; {
	case trial && rate > l.rate:
		l.favoured, l.stayed, l.stay = l.inForce, 0, 2
	case trial:
		l.inForce, l.stayed, l.stay = l.favoured, 0, min(2*l.stay, maxStay)
	default:
		if l.rate += (rate - l.rate) / 2; l.stayed == 0 {
			l.rate = rate
		}
		// With few losses, there is nothing to be wary of.
		if l.stayed++; l.stayed >= l.stay && (l.favoured == wary || 8*l.period.losses > l.period.commits) {
			l.inForce = 1 - l.favoured
			l.of[wary] = min(l.of[wary], max(l.of[bold]*afterLoss[wary], 1))
		}
	}
}

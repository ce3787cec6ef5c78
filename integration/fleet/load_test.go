package fleet

import (
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/unskew/unskew/integration/internal/workload"
)

var workloads = []workload.Workload{workload.OnCall, workload.Ledger, workload.Hot}

// forEachMix runs the workloads side by side, or with -full each by itself.
func forEachMix(t *testing.T, name string, test func(*testing.T, []workload.Workload)) {
	if !*full {
		t.Run(name, func(t *testing.T) { test(t, workloads) })
		return
	}
	for _, w := range workloads {
		t.Run(name+"/"+w.Name, func(t *testing.T) { test(t, []workload.Workload{w}) })
	}
}

// load is a fleet whose processes run workloads.
type load struct {
	*fleet
	workloads []workload.Workload
	running   []*member
	// tolerated are parts of the errors that the processes may see.
	tolerated []string
}

func newLoad(t *testing.T, mix []workload.Workload) *load {
	l := &load{fleet: newFleet(t), workloads: mix}
	for _, w := range mix {
		l.exec("DROP TABLE IF EXISTS breaches") // they share the last one
		must(t, w.Setup(t.Context(), workload.Pgx{Target: l.admin}))
	}
	l.exec("CREATE TABLE receipts (process int NOT NULL)")
	return l
}

func (l *load) join(s settings) *member {
	l.Helper()
	return l.employ(l.start(s))
}

// employ has m run the workloads.
func (l *load) employ(m *member) *member {
	l.Helper()
	var names []string
	for _, w := range l.workloads {
		names = append(names, w.Name)
	}
	call(m, startLoad, names)
	l.running = append(l.running, m)
	return m
}

// awaitCommits waits until each of the processes has committed more of each workload.
func (l *load) awaitCommits(members ...*member) {
	l.Helper()
	more := 5
	if *full {
		more = 100
	}
	before := map[*member]tally{}
	for _, m := range members {
		before[m] = call(m, getTally, false)
	}
	for _, m := range members {
		l.await("commits by "+m.name, func() bool {
			now := l.tallyOf(m, false)
			return !slices.ContainsFunc(l.workloads, func(w workload.Workload) bool {
				return now.Commits[w.Name] < before[m].Commits[w.Name]+more
			})
		})
	}
}

func (l *load) tallyOf(m *member, stop bool) tally {
	l.Helper()
	t := call(m, getTally, stop)
	for text, n := range t.Errors {
		if !slices.ContainsFunc(l.tolerated, func(part string) bool { return strings.Contains(text, part) }) {
			l.Fatalf("%s got this %d times: %s\nIts log:\n%s", m.name, n, text, call(m, getLog, none{}))
		}
	}
	return t
}

// retire checks that the database holds the commits that m was told of, and at
// most unanswered more.
func (l *load) retire(m *member, t tally, unanswered int) {
	l.Helper()
	l.running = slices.DeleteFunc(slices.Clone(l.running), func(other *member) bool { return other == m })
	l.Logf("%s committed %v, with the errors %v", m.name, t.Commits, t.Errors)
	stored, told := int(l.count("SELECT count(*) FROM receipts WHERE process = $1", m.PID())), t.Commits[receipted]
	if stored < told || stored-told > unanswered {
		l.Errorf("%s was told of %d commits, and the database holds %d", m.name, told, stored)
	}
}

func (l *load) leave(m *member) {
	l.Helper()
	l.retire(m, l.tallyOf(m, true), 0)
	m.leave()
}

func (l *load) kill(m *member) {
	l.Helper()
	t := l.tallyOf(m, false)
	must(l.T, m.Kill())
	l.retire(m, t, math.MaxInt)
}

func (l *load) countBroken() (total int64) {
	l.Helper()
	for _, w := range l.workloads {
		broken, err := w.Broken(l.Context(), workload.Pgx{Target: l.admin})
		must(l.T, err)
		total += broken
	}
	return total
}

// finish has every process leave, and checks the invariants.
func (l *load) finish() {
	l.Helper()
	for _, m := range l.running {
		l.leave(m)
	}
	l.awaitNoKeyLocks()
	if broken := l.countBroken(); broken > 0 {
		l.Errorf("the invariants were broken %d times", broken)
	}
}

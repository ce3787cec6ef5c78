package conflict

import (
	"cmp"
	"flag"
	"fmt"
	"iter"
	"slices"
	"strings"
	"testing"
)

// rule is something that the caller must do. The model can leave out any one.
type rule string

const (
	writeIsRead      rule = "a write counts as a read"
	routineOverlaps  rule = "overlap is fine only for one snapshot"
	recheckTears     rule = "a recheck tears"
	noRowIsOpen      rule = "no row is not sealed"
	keyShareIsWeak   rule = "KEY SHARE is no lock"
	rollbackFrees    rule = "ROLLBACK TO frees locks"
	freedBeforeJudge rule = "locks freed in a pipeline are gone before it is judged"
	undoneIsRead     rule = "an update that is rolled back stays as a read"
	earlierBlocks    rule = "earlier reads block a move"
	pickIsOpen       rule = "the columns that pick rows are not locked"
	skippedIsOpen    rule = "ON CONFLICT DO NOTHING takes no lock"
	certifies        rule = "a moving transaction is certified"
)

type isolation uint8

const (
	fixedSnapshot isolation = iota
	movingSnapshot
	movesAtFirstWrite
)

// world is one seeded run: a server, and clients that use it through a certifier.
type world struct {
	workload
	server
	c          *Certifier
	isolations []isolation
	without    rule
	exact      bool // footprints leave out writes that found no row, or were rolled back

	now       int
	committed []*attempt // in the order answered
	tally     [fates]int
	torn      *attempt // saw answers that fit no snapshot
}

// attempt is the caller's side of one transaction.
type attempt struct {
	*backend
	w          *world
	txn        *Txn
	maySwitch  bool
	footprint  Footprint
	savepoints []savepoint

	began, answered int
	seen            []result
}

type savepoint struct {
	work
	reads, probes, writes int
}

// reply is a statement that has run and has yet to be judged.
type reply struct {
	before  work
	results []result
	Footprint
}

func (r *reply) hasFailed() bool { return r.results[len(r.results)-1].failed }

func runWorld(seed, limit int, without rule, isolations ...isolation) *world {
	const clients, transactions = 4, 3
	w := &world{workload: newWorkload(seeded(seed)), c: NewCertifier(limit), isolations: isolations, without: without}
	w.exact = w.oneIn(2)
	w.states = make([]versions, 1, 1+clients*transactions)
	for key := range w.keys {
		if !w.oneIn(5) {
			w.states[0][key].tuple = w.tuple()
		}
	}
	var running []func() (struct{}, bool)
	for range clients {
		b := &backend{server: &w.server}
		w.backends = append(w.backends, b)
		next, stop := iter.Pull(func(yield func(struct{}) bool) {
			for range transactions {
				// Some run in long bursts, and now and then one stalls.
				patience := 2 + w.IntN(8)
				*b = backend{server: &w.server, pause: func() {
					for stalls := w.oneIn(25); stalls; stalls = !w.oneIn(10) {
						yield(struct{}{})
					}
					if b.waitsFor != nil || w.oneIn(patience) {
						yield(struct{}{})
					}
				}}
				w.transact(b)
			}
		})
		defer stop()
		running = append(running, next)
	}
	for len(running) > 0 {
		i := w.IntN(len(running))
		if _, more := running[i](); !more {
			running = slices.Delete(running, i, i+1)
		}
	}
	return w
}

func (w *world) transact(b *backend) {
	b.pause()
	w.now++
	level, oldest := w.isolations[w.IntN(len(w.isolations))], len(w.states)-1
	x := &attempt{backend: b, w: w, txn: w.c.Begin(""), began: w.now, maySwitch: level == movesAtFirstWrite}
	b.fixed = level != movingSnapshot
	for program := w.program(); len(program) > 0 && x.fate == going; {
		program = program[x.send(program):]
	}
	if x.fate == going {
		x.finish()
	}
	b.work = work{}
	b.pause()
	w.now++
	if w.tally[x.fate]++; x.fate == succeeded {
		w.c.Committed(x.txn)
		x.answered, w.committed = w.now, append(w.committed, x)
	} else {
		w.c.Aborted(x.txn)
	}
	if !slices.ContainsFunc(w.states[oldest:], func(v versions) bool {
		_, same := replayAll(x.seen, v.relation(), true)
		return same
	}) {
		w.torn = x
	}
}

// send runs the program's first statements, in a pipeline or one alone, and returns how many it has got through.
func (x *attempt) send(program []statement) int {
	switch program[0][0].verb {
	case saves:
		x.savepoints = append(x.savepoints, savepoint{x.work, len(x.footprint.Reads), len(x.footprint.Probes), len(x.footprint.Writes)})
		x.seen, x.maySwitch = append(x.seen, result{query: program[0][0]}), false
		return 1
	case rollsBack:
		x.rollBack()
		return 1
	default:
	}
	n := 1
	for n < len(program) && program[n][0].verb < saves && x.w.oneIn(x.w.pipelines) {
		n++
	}
	if x.maySwitch && slices.ContainsFunc(slices.Concat(program[:n]...), func(q query) bool { return q.verb != selects }) {
		x.maySwitch, x.fixed = false, len(x.w.c.Overwritten(x.txn, x.footprint)) > 0
	}
	rollbackFollows := n < len(program) && program[n][0].verb == rollsBack && len(x.savepoints) > 0
	const maxRuns = 3
	for done, runs := 0, 0; runs < maxRuns; runs++ {
		replies := x.run(program[done:n])
		if x.fate != going {
			return n
		}
		// A failure, or a ROLLBACK TO in the same pipeline, may free locks before any answer is judged.
		hasFailed := replies[len(replies)-1].hasFailed()
		freed := (hasFailed || rollbackFollows) && x.w.oneIn(2)
		if freed {
			x.free()
		}
		for i := range replies {
			if freed && x.w.without != freedBeforeJudge || hasFailed && i == len(replies)-1 {
				replies[i].Reads = x.unlock(replies[i].Footprint)
			}
		}
		x.pause()
		x.w.c.SnapshotTaken(x.txn)
		accepted, v := x.accept(replies)
		switch done += accepted; {
		case v.Fit == Fits:
			if hasFailed && len(x.savepoints) == 0 {
				x.fate = failed
			} else if hasFailed {
				x.rollBack()
			}
			return done
		case v.Fit == Torn || freed:
			runs = maxRuns
		default:
			x.work = replies[accepted].before
			x.awaitLanding(v)
		}
	}
	x.fate = refused
	return n
}

// awaitLanding gives up in the end, since a deferred check in that commit may be waiting for x.
func (x *attempt) awaitLanding(v Verdict) {
	for i := 0; v.Landed != nil && i < 30; i++ {
		select {
		case <-v.Landed:
			return
		default:
			x.pause()
		}
	}
}

// run stops at the first failure.
func (x *attempt) run(pipeline []statement) (replies []reply) {
	if !x.fixed {
		x.w.c.Sending(x.txn)
	}
	for _, s := range pipeline {
		replies = append(replies, reply{before: x.work})
		r := &replies[len(replies)-1]
		for _, q := range s {
			got := x.execute(q)
			ahead := x.fixed || q.verb != insertsOrSkips && !got.failed
			r.results = append(r.results, result{q, got, ahead})
			if x.describe(&r.Footprint, q, got); got.failed || x.fate != going {
				return replies
			}
		}
	}
	return replies
}

// accept shows the application the replies up to the first that does not fit.
func (x *attempt) accept(replies []reply) (int, Verdict) {
	for i, r := range replies {
		if v := x.judge(r); v.Fit != Fits {
			return i, v
		}
		if !x.fixed { // a check that fits the snapshot is an ordinary read
			r.Reads, r.Probes = slices.Concat(r.Reads, r.Probes), nil
		}
		x.footprint.Add(r.Footprint)
		x.seen = append(x.seen, r.results...)
		x.pause()
	}
	return len(replies), Verdict{Fit: Fits}
}

func (x *attempt) judge(r reply) Verdict {
	if x.fixed {
		return Verdict{Fit: Fits}
	}
	view := Rechecked
	switch {
	case len(r.results) > 1 && x.w.without != routineOverlaps:
		view = ManySnapshots
	case len(r.results) > 1 || x.w.without == recheckTears:
		view = OneSnapshot
	case r.results[0].verb == selects:
		// A caller may find out that a query is plain only when it matters.
		if v := x.follow(r.Footprint, ManySnapshots); v.Fit != Overlapped {
			return v
		}
		x.pause()
		view = OneSnapshot
	}
	return x.follow(r.Footprint, view)
}

func (x *attempt) follow(f Footprint, view View) Verdict {
	earlier := x.footprint
	switch x.w.without {
	case earlierBlocks:
		earlier = Footprint{}
	case writeIsRead:
		f.Writes = nil
	}
	return x.w.c.Follow(x.txn, earlier, f, view)
}

// free takes the server back to the last savepoint, or to the start.
func (x *attempt) free() {
	var to savepoint
	if n := len(x.savepoints); n > 0 {
		to = x.savepoints[n-1]
	}
	x.work = to.work
	f := &x.footprint
	f.Reads = append(f.Reads[:to.reads], x.unlock(Footprint{f.Reads[to.reads:], f.Writes[to.writes:], f.Probes[to.probes:]})...)
}

// unlock is for statements whose locks have gone. It returns their reads.
func (x *attempt) unlock(f Footprint) []Access {
	for _, reads := range [...][]Access{f.Reads, f.Probes} {
		for i := 0; i < len(reads) && x.w.without != rollbackFrees; i++ {
			reads[i].Locked, reads[i].Manner = 0, 0
		}
	}
	// An update may have carried a row into the region of a later read, where no other writer's region finds it.
	for _, write := range f.Writes {
		if write.Columns == aColumn.Set() && x.w.without != undoneIsRead {
			f.Reads = append(f.Reads, Access{Table: write.Table, Region: write.Region})
		}
	}
	return f.Reads
}

// rollBack also releases the savepoint. A failure may have done both already.
func (x *attempt) rollBack() {
	if n := len(x.savepoints); n > 0 {
		if x.free(); x.w.exact {
			x.footprint.Writes = x.footprint.Writes[:x.savepoints[n-1].writes]
		}
		x.savepoints, x.seen = x.savepoints[:n-1], append(x.seen, result{query: query{verb: rollsBack}})
		x.pause()
	}
}

func (x *attempt) finish() {
	// A deferred check runs first, as a statement. Only on a fixed snapshot may it run inside COMMIT.
	var deferred statement
	if slices.Contains(x.w.verbs, checksParent) && x.w.oneIn(2) {
		deferred = statement{x.w.query(checksParent)}
		if !x.fixed || x.w.oneIn(2) {
			x.send([]statement{deferred})
			deferred = nil
		} else {
			x.describe(&x.footprint, deferred[0], answer{})
		}
	}
	if x.pause(); x.fate != going {
		return
	}
	if !x.certify() {
		x.fate = refused
		return
	}
	for _, q := range deferred {
		got := x.execute(q)
		if x.fate != going {
			return
		} else if got.failed {
			x.fate = failed
			return
		}
		x.seen = append(x.seen, result{q, got, true})
	}
	if x.pause(); x.w.oneIn(30) {
		x.fate = failed
	} else {
		x.commit()
	}
}

func (x *attempt) certify() bool {
	var f Footprint
	if f.Add(x.footprint); x.w.oneIn(4) {
		f.Compact()
	}
	if !x.fixed && x.w.without == certifies {
		x.w.c.Admit(x.txn, f)
		return true
	}
	return x.w.c.Certify(x.txn, f) == nil
}

func boxOf(key, a int) (b Box) {
	if key != anyValue {
		b = append(b, at(keyColumn, small(key)))
	}
	if a != anyValue {
		b = append(b, at(aColumn, small(a)))
	}
	return b
}

// describe adds a query's accesses to f.
func (x *attempt) describe(f *Footprint, q query, got answer) {
	picked, picking := Region{boxOf(q.key, q.a)}, Existence|keyColumn.Set()
	if q.a != anyValue {
		picking |= aColumn.Set()
	}
	read := Access{Table: 1, Columns: picking | q.returns, Region: picked}
	switch without := x.w.without; {
	case x.fixed, q.verb == selects, q.verb == locksKey && without != keyShareIsWeak:
	case q.verb >= inserts:
		if q.verb != insertsOrSkips || without == skippedIsOpen {
			read.Locked = AllColumns
		}
	case q.key != anyValue && (got.rows[q.key].present || without == noRowIsOpen):
		read.Locked, read.Manner = AllColumns, Seals
	case q.skips, q.key == anyValue && without == pickIsOpen:
		read.Locked = AllColumns
	default:
		read.Locked = AllColumns &^ picking
	}
	if q.verb >= inserts {
		f.Probes = append(f.Probes, read)
	} else {
		f.Reads = append(f.Reads, read)
	}
	if q.join != anyValue {
		f.Reads = append(f.Reads, rows(1, boxOf(q.join, anyValue)...))
	}

	write := Access{Table: 1, Region: picked}
	switch q.verb {
	case setsA:
		write.Columns = aColumn.Set()
		if q.a != anyValue {
			write.Region = Region{picked[0], boxOf(q.key, int(q.value.a))}
		}
	case setsB, bumpsB:
		write.Columns = bColumn.Set()
	case deletes:
		write.Manner = Deletes
	case inserts, insertsOrSkips:
		write.Region, write.Manner = Region{boxOf(q.key, int(q.value.a))}, Inserts
	default:
		return
	}
	if !x.w.exact || got.rows != (relation{}) {
		f.Writes = append(f.Writes, write)
	}
}

// anomaly judges the run by its values alone.
func (w *world) anomaly() string {
	var what string
	var shown []*attempt
	switch {
	case !hasSerialOrder(w.committed, w.states[0].relation(), w.latest().relation()):
		what, shown = "no serial order", w.committed
	case w.torn != nil:
		what, shown = "answers that fit no snapshot", []*attempt{w.torn}
	default:
		return ""
	}
	lines := []string{what}
	for _, v := range w.states {
		lines = append(lines, fmt.Sprint("rows ", v.relation()))
	}
	for _, x := range shown {
		lines = append(lines, fmt.Sprintf("from %d to %d:", x.began, x.answered))
		for _, r := range x.seen {
			lines = append(lines, "\t"+r.String())
		}
	}
	return strings.Join(lines, "\n")
}

var modelSeeds = flag.Int("seeds", 0, "how many runs of the model of moving snapshots to judge")

var mixedIsolations = []isolation{fixedSnapshot, movingSnapshot, movingSnapshot, movesAtFirstWrite}

func soundWorld(t *testing.T, seed, limit int, isolations ...isolation) *world {
	t.Helper()
	w := runWorld(seed, limit, "", isolations...)
	if found := w.anomaly(); found != "" {
		t.Fatalf("limit %d, seed %d: %s", limit, seed, found)
	}
	if stats := w.c.Stats(); stats != (Stats{Merged: stats.Merged}) {
		t.Fatalf("limit %d, seed %d: left behind %+v", limit, seed, stats)
	}
	return w
}

func TestMovingSnapshotsShowNoAnomaly(t *testing.T) {
	for seed := range cmp.Or(*modelSeeds, scaled(1000)) {
		// The small limits merge and widen footprints.
		limits := [...]int{0, 0, 0, 1, 8 << 10, 20 << 10}
		soundWorld(t, seed, limits[seed%len(limits)], mixedIsolations...)
	}
}

func TestEachRuleOfMovingSnapshotsIsNeeded(t *testing.T) {
	// Each search starts at a seed that shows it soon, and goes on if the model has changed.
	for without, start := range map[rule]int{
		writeIsRead: 550, routineOverlaps: 0, recheckTears: 0, noRowIsOpen: 10, keyShareIsWeak: 206, rollbackFrees: 157,
		freedBeforeJudge: 8036, undoneIsRead: 16110, earlierBlocks: 2, pickIsOpen: 56, skippedIsOpen: 41, certifies: 47,
	} {
		t.Run(string(without), func(t *testing.T) {
			for seed := start; seed < start+100_000; seed++ {
				if found := runWorld(seed, 0, without, mixedIsolations...).anomaly(); found != "" {
					what, _, _ := strings.Cut(found, "\n")
					t.Logf("seed %d: %s", seed, what)
					soundWorld(t, seed, 0, mixedIsolations...)
					return
				}
			}
			t.Error("no anomaly without it")
		})
	}
}

func TestMovingSnapshotsAreRefusedLessOften(t *testing.T) {
	var rates [movesAtFirstWrite + 1]float64
	for level, name := range [...]string{fixedSnapshot: "fixed", movingSnapshot: "moving", movesAtFirstWrite: "moving from the first write"} {
		var tally [fates]float64
		var all float64
		for seed := range 40 + scaled(160) {
			for f, n := range soundWorld(t, seed, 0, isolation(level)).tally {
				tally[f], all = tally[f]+float64(n), all+float64(n)
			}
		}
		rates[level] = tally[refused] / all
		t.Logf("%s: of %.0f, %.1f%% refused, %.1f%% deadlocked, %.1f%% committed",
			name, all, 100*rates[level], 100*tally[deadlocked]/all, 100*tally[succeeded]/all)
	}
	if max(rates[movingSnapshot], rates[movesAtFirstWrite]) >= rates[fixedSnapshot] {
		t.Errorf("refusal rates are %.3f", rates)
	}
}

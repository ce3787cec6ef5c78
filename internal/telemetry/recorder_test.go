package telemetry

import (
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/unskew/unskew/conflict"
)

func structureOn(tables ...string) conflict.Explanation {
	e := conflict.Explanation{Cause: string(DangerousStructure)}
	for _, table := range tables {
		e.Dependencies = append(e.Dependencies, conflict.Dependency{Table: table})
	}
	return e
}

func TestLabelsPastTheCapAreCountedAsOther(t *testing.T) {
	const total = 10 * MaxLabels
	var r Recorder
	note := func(name string) {
		r.Ended(Run{Name: name})
		r.Widened(name, "a reason")
		r.Conflict(structureOn(name, name))
	}
	for i := range total {
		note(strconv.Itoa(i))
	}
	note("0")

	c := r.Counts()
	for what, got := range map[string][3]uint64{
		"names":      {uint64(len(c.ByName)), c.ByName[Other].Commits, c.ByName["0"].Commits},
		"tables":     {uint64(len(c.Structures)), c.Structures[Other], c.Structures["0"]},
		"statements": {uint64(len(c.Widened)), c.Widened[Widening{Other, "a reason"}], c.Widened[Widening{"0", "a reason"}]},
	} {
		if want := [3]uint64{MaxLabels + 1, total - MaxLabels, 2}; got != want {
			t.Errorf("%s: labels, other and the first are %v, want %v", what, got, want)
		}
	}
	if len(r.byRawName) >= total {
		t.Errorf("all %d raw names are kept", len(r.byRawName))
	}
	if len(c.Recent) != maxRecent || len(c.RecentStructures) != maxRecent || c.Recent[0].Dependencies[0].Table != "0" {
		t.Errorf("the recent conflicts are %v", c.Recent)
	}
	if _, dropped := r.hottest.All(); len(c.Hottest) != maxFindings || dropped != total-maxFindings || c.Hottest[0].Count != 2 {
		t.Errorf("%d findings, %d dropped, the first %+v", len(c.Hottest), dropped, c.Hottest[0])
	}
}

func FuzzALabelIsOneShortValidLine(f *testing.F) {
	for _, name := range []string{
		"", " \t\n", "a\nunskew_commits_total 1", "\x00\x1b[2J\u0085\u2028", "\xff\xfe", "a\xc3",
		strings.Repeat("x", 1<<20), strings.Repeat("語", maxLabelBytes), strings.Repeat("\xff ", 1000),
	} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		label := Label(name)
		breaksLine := func(r rune) bool { return unicode.IsControl(r) || unicode.IsSpace(r) && r != ' ' }
		if !utf8.ValidString(label) || len(label) > maxLabelBytes+len("...") || strings.ContainsFunc(label, breaksLine) {
			t.Errorf("the label is %q", label)
		}
	})
}

// Two series with the same labels would fail the whole scrape.
func TestNamesWithOneLabelShareTheirCounts(t *testing.T) {
	var r Recorder
	for _, name := range []string{"a b", "a\nb", " a \x00 b "} {
		r.Ended(Run{Name: name})
	}
	if c := r.Counts(); len(c.ByName) != 1 || c.ByName["a b"].Commits != 3 {
		t.Errorf("counted as %v", c.ByName)
	}
}

func TestCountsAreACopy(t *testing.T) {
	var r Recorder
	note := func() {
		r.Ended(Run{Name: "a", Cause: Deadlock, Replay: ReplayFailed})
		r.Conflict(structureOn("t", "u"))
	}
	note()
	c := r.Counts()
	note()
	if c.ByName["a"].Aborts[Deadlock] != 1 || c.Replays[ReplayFailed] != 1 || c.Structures["u"] != 1 || c.Hottest[0].Count != 1 {
		t.Errorf("the copy changed: %+v", c)
	}
}

func TestABucketIncludesItsBound(t *testing.T) {
	var h Histogram
	for _, d := range []time.Duration{0, Bounds[0], Bounds[0] + 1, time.Hour} {
		h.observe(d)
	}
	if h.Buckets != [len(Bounds)]uint64{2, 1} || h.Count != 4 {
		t.Errorf("counted as %+v", h)
	}
}

package fleet

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/internal/workload"
)

// release is a commit that has no locking mode.
const release = "1ca7d46"

// buildRelease returns this package's test program as of the release. Its children answer the same calls.
func buildRelease(t *testing.T) string {
	dir := t.TempDir()
	run := func(in string, args ...string) {
		command := exec.CommandContext(t.Context(), args[0], args[1:]...)
		command.Dir = in
		if output, err := command.CombinedOutput(); err != nil {
			t.Fatalf("%q: %v\n%s", args, err, output)
		}
	}
	run("../..", "git", "archive", "-o", filepath.Join(dir, "release.tar"), release)
	run(dir, "tar", "-xf", "release.tar")
	run(dir, "go", "test", "-c", "-vet=off", "-o", "release.test", "./integration/fleet")
	return filepath.Join(dir, "release.test")
}

// upgrade is a load whose processes are of two builds.
type upgrade struct {
	*load
	program string
}

func newUpgrade(t *testing.T, program string) upgrade {
	l := newLoad(t, []workload.Workload{workload.OnCall})
	l.exec("ALTER TABLE receipts ADD began timestamptz DEFAULT now(), ADD wrote timestamptz DEFAULT clock_timestamp()")
	l.tolerated = []string{"SQLSTATE 55000"}
	return upgrade{l, program}
}

func (u upgrade) joinReleased(s settings) *member {
	u.Helper()
	process, err := remote.StartProgram(u.program)
	must(u.T, err)
	return u.employ(u.adopt(process, s))
}

func (u upgrade) awaitRefusal(m *member) {
	u.Helper()
	u.await(m.name+" to be refused", func() bool { return len(u.tallyOf(m, false).Errors) > 0 })
	for text := range u.tallyOf(m, false).Errors {
		if u.Log(text); !strings.Contains(text, "this process is set to") {
			u.Errorf("%s is not told why: %s", m.name, text)
		}
	}
}

// wantKeptOut is for a process in locking mode, which the release does not make way for.
func (u upgrade) wantKeptOut(m *member) {
	u.Helper()
	got := call(m, getMode, none{})
	if u.Log(got.Error); !strings.Contains(got.Error, "locking") || u.tallyOf(m, false).Commits[receipted] > 0 {
		u.Errorf("%s has joined, or is not told why it cannot: %+v", m.name, got)
	}
}

// overlaps counts the pairs of committed transactions, one of each process, that were open together.
func (u upgrade) overlaps(a, b *member) int64 {
	u.Helper()
	return u.count(`SELECT count(*) FROM receipts a, receipts b
		WHERE a.process = $1 AND b.process = $2 AND a.began < b.wrote AND b.began < a.wrote`, a.PID(), b.PID())
}

func (u upgrade) wantApart(a, b *member) {
	u.Helper()
	if n := u.overlaps(a, b); n > 0 {
		u.Errorf("%s and %s ran together %d times", a.name, b.name, n)
	}
}

func TestARollingUpgradeFromTheRelease(t *testing.T) {
	if !*full {
		t.Skip("it runs with -full: the build is slow, and needs the repository's history")
	}
	t.Parallel()
	program := buildRelease(t)
	for _, route := range []string{"direct", "pooled"} {
		start := func(t *testing.T) (u upgrade, auto, locking settings) {
			if u = newUpgrade(t, program); route == "pooled" {
				auto.DSN = u.startPooler(20)
			}
			return u, auto, settings{DSN: auto.DSN, Mode: driver.ModeLocking}
		}
		t.Run(route+"/the release first", func(t *testing.T) {
			u, auto, locking := start(t)
			old := u.joinReleased(auto)
			u.awaitCommits(old)
			next := u.join(locking)
			u.wantKeptOut(next)
			u.awaitCommits(old)
			u.leave(old)
			u.awaitCommits(next)
			next.wantMode(driver.ModeLocking)
			u.finish()
			u.wantApart(old, next)
		})
		t.Run(route+"/locking first", func(t *testing.T) {
			u, auto, locking := start(t)
			next, twin := u.join(locking), u.join(locking)
			u.awaitCommits(next, twin)
			if u.leave(twin); u.overlaps(next, twin) == 0 {
				t.Error("the receipts do not show that two processes in one mode ran together")
			}
			old := u.joinReleased(auto)
			u.awaitRefusal(old)
			u.awaitCommits(next)
			u.leave(next)
			u.awaitCommits(old)
			u.finish()
			u.wantApart(old, next)
		})
		t.Run(route+"/auto, to the release and back", func(t *testing.T) {
			u, auto, _ := start(t)
			next, twin := u.join(auto), u.join(auto)
			u.awaitCommits(next, twin)
			old := u.joinReleased(auto)
			u.awaitMode(driver.ModeNative, old, next, twin)
			u.awaitCommits(old, next, twin)
			u.leave(old)
			u.awaitCommits(next, twin)
			u.tolerated = nil
			u.finish()
		})
		t.Run(route+"/both builds in auto first", func(t *testing.T) {
			u, auto, locking := start(t)
			old, between := u.joinReleased(auto), u.join(auto)
			u.awaitMode(driver.ModeNative, old, between)
			u.awaitCommits(old, between)
			next := u.join(locking)
			u.wantKeptOut(next)
			u.leave(old)
			u.awaitCommits(next, between)
			between.wantMode(driver.ModeLocking)
			u.finish()
			u.wantApart(old, next)
		})
	}
}

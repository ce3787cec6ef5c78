package idioms

import (
	"context"
	"database/sql"
	"errors"
	"flag"
	"hash/crc32"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/pgtest"
)

var full = flag.Bool("full", false, "run each idiom for longer, after a read too, and on plain pgx")

// idiom is work that is right at READ COMMITTED, and meets no error there.
type idiom struct {
	name string
	// script is run by every client, or by half of them if there is a rival.
	script, rival script
	// holds is true afterwards. In it, {runs} is how often the script was run.
	holds string
	// needsSnapshot marks a reader that READ COMMITTED does not serve.
	needsSnapshot bool
	// comesFirst marks DDL. After a read of any table, another's DDL keeps its snapshot from moving.
	comesFirst bool
	// goesStale marks a read that another changes before the transaction first writes. No lock can be had for it then.
	goesStale bool
}

// family is idioms that share their tables. The seed must undo what any of them does.
type family struct {
	name, schema, seed string
	idioms             []idiom
}

// crew does the shifts at once, on handles that have seen no other work.
type crew func(ctx context.Context, dsn string, shifts []shift) error

func inOneProcess(driver string, params ...string) crew {
	return func(ctx context.Context, dsn string, shifts []shift) error {
		db, err := sql.Open(driver, pgtest.WithParams(dsn, params...))
		if err != nil {
			return err
		}
		db.SetMaxIdleConns(2 * len(shifts))
		errs := make([]error, len(shifts))
		var all sync.WaitGroup
		for i, s := range shifts {
			all.Go(func() { errs[i] = s.work(ctx, db) })
		}
		all.Wait()
		return errors.Join(errors.Join(errs...), db.Close())
	}
}

func TestIdiomsRunUnchangedInProcessMode(t *testing.T) {
	t.Parallel()
	runIdioms(t, inOneProcess("unskew", "unskew_mode", "process"), families())
	if *full {
		plain := families()
		for i := range plain {
			plain[i].idioms = slices.DeleteFunc(plain[i].idioms, func(i idiom) bool { return i.needsSnapshot })
		}
		t.Run("on plain pgx", func(t *testing.T) { runIdioms(t, inOneProcess("pgx"), plain) })
	}
}

type assignment struct {
	DSN    string
	Shifts []shift
}

var doShifts = remote.Register("shifts", func(ctx context.Context, a assignment) (remote.None, error) {
	return remote.None{}, inOneProcess("unskew", "unskew_mode", "locking")(ctx, a.DSN, a.Shifts)
})

// inTwoProcesses runs the shifts in locking mode.
func inTwoProcesses(t *testing.T) crew {
	var pair [2]*remote.Process
	for i := range pair {
		process, err := remote.Start()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = process.Close() })
		pair[i] = process
	}
	return func(ctx context.Context, dsn string, shifts []shift) error {
		var (
			halves [2][]shift
			errs   [2]error
			both   sync.WaitGroup
		)
		for i, s := range shifts {
			halves[i%2] = append(halves[i%2], s)
		}
		for i, process := range pair {
			both.Go(func() { _, errs[i] = doShifts.Call(ctx, process, assignment{dsn, halves[i]}) })
		}
		both.Wait()
		return errors.Join(errs[:]...)
	}
}

func TestIdiomsRunUnchangedInLockingMode(t *testing.T) {
	t.Parallel()
	all := families()
	for i := range all {
		all[i].idioms = slices.DeleteFunc(all[i].idioms, func(i idiom) bool {
			return i.goesStale || !*full && crc32.ChecksumIEEE([]byte(i.name))%4 != 0
		})
	}
	runIdioms(t, inTwoProcesses(t), all)
}

func runIdioms(t *testing.T, crew crew, families []family) {
	for _, family := range families {
		t.Run(family.name, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, commonSchema+family.schema)
			for _, idiom := range family.idioms {
				t.Run(idiom.name, func(t *testing.T) { f.in(t).runIdiom(crew, family, idiom) })
				if *full && !idiom.comesFirst && !strings.Contains(string(idiom.script), "BEGIN") {
					idiom.script = readSetting + "\n" + script(strings.TrimSpace(string(idiom.script)))
					t.Run(idiom.name+" after a read", func(t *testing.T) { f.in(t).runIdiom(crew, family, idiom) })
				}
			}
		})
	}
}

func (f *fixture) runIdiom(crew crew, family family, idiom idiom) {
	seats, rounds := 4, 3
	if *full {
		seats, rounds = 8, 10
	}
	scripts := []script{idiom.script}
	if idiom.rival != "" {
		scripts, seats = append(scripts, idiom.rival), seats/2
	}
	var shifts []shift
	for _, s := range scripts {
		for seat := range seats {
			shifts = append(shifts, shift{Script: s, Client: len(shifts), Seat: seat + 1, Rounds: rounds})
		}
	}
	f.exec(f.plain, commonSeed+family.seed)
	f.must(crew(f.ctx, f.dsn, shifts))
	judge := reciter{values: map[string]any{"runs": seats * rounds, "rounds": rounds}}
	if err := judge.query(f.ctx, f.plain, "SELECT ("+idiom.holds+") AS ok"); err != nil {
		f.Fatalf("%s: %v", idiom.holds, err)
	}
}

// Torture tries to break unskew's promise, with checkers that share no code with it.
//
//	go run ./integration/torture -mode process -for 20s
//
// It has two parts. Histories are list-append transactions and predicate reads from
// many clients, checked for cycles. Schedules are random SQL on random schemas,
// checked against serial runs on plain PostgreSQL. A part stops at its first
// anomaly and prints a minimal history, and the exit status is then 1.
//
// Where PostgreSQL's SERIALIZABLE does the work, the schemas have no unique or
// foreign keys, since it lets their checks see past the snapshot.
//
// It uses scratch databases on the server named by UNSKEW_DSN, as a superuser, or
// else starts a server.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"math"
	"math/rand/v2"
	"os"
	"os/signal"
	"slices"
	"strings"
	"time"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/pgserver"
	"github.com/unskew/unskew/integration/torture/internal/appends"
	"github.com/unskew/unskew/integration/torture/internal/client"
	"github.com/unskew/unskew/integration/torture/internal/schedules"
)

const (
	partHistories = "histories"
	partSchedules = "schedules"

	defaultDuration = 20 * time.Second
	forever         = 100 * 365 * 24 * time.Hour
)

var (
	modes = []string{"process", "locking", "cluster", "native", "auto", "observe", client.Serializable}

	errAnomaly = errors.New("found an anomaly")
)

type settings struct {
	mode, part, snapshot               string
	seed                               uint64
	duration                           time.Duration
	transactions, schedules            int
	procs, clients, workers            int
	perSchema, sample, calm, contended int
	faults, guards                     bool
}

func main() {
	remote.ServeIfChild()
	log.SetFlags(0)
	s, err := parse(os.Args[1:])
	if errors.Is(err, flag.ErrHelp) {
		return
	} else if err != nil {
		log.Fatal("torture: ", err)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	server, err := pgserver.Open(ctx)
	if err == nil {
		err = errors.Join(run(ctx, server, s, os.Stdout), server.Close())
	}
	if stop(); err != nil {
		log.Fatal("torture: ", err)
	}
}

func parse(args []string) (s settings, err error) {
	flags := flag.NewFlagSet("torture", flag.ContinueOnError)
	flags.StringVar(&s.mode, "mode", "process", "one of "+strings.Join(modes, ", ")+"; the last is plain pgx")
	flags.StringVar(&s.snapshot, "snapshot", "moving", "moving or fixed, for unskew_snapshot")
	flags.StringVar(&s.part, "part", "", partHistories+" or "+partSchedules+" (default both)")
	flags.Uint64Var(&s.seed, "seed", 0, "seed of all that is drawn (default random)")
	flags.DurationVar(&s.duration, "for", 0, "time to share between the parts (default 20s, or no limit on a part with a count)")
	flags.IntVar(&s.transactions, "transactions", 0, "stop the histories after the round that reaches this count")
	flags.IntVar(&s.schedules, "schedules", 0, "stop the schedules at this count")
	flags.IntVar(&s.procs, "procs", 0, "processes to spread the clients over (default 1 in process, observe and serializable, else 2)")
	flags.IntVar(&s.clients, "clients", 8, "clients in a history")
	flags.IntVar(&s.workers, "workers", 3, "databases that play schedules at once")
	flags.IntVar(&s.perSchema, "per-schema", 300, "schedules on each schema")
	flags.IntVar(&s.contended, "contended", 67, "percentage of the schedules, beside the sample, that lock and write the same few rows")
	flags.IntVar(&s.sample, "sample", 10, "count needless aborts on one schedule in this many, or on none if 0")
	flags.BoolVar(&s.faults, "faults", false, "cut commits and end connections; in histories, pause and kill processes and change indexes too")
	flags.IntVar(&s.calm, "calm", 500, "about how many transactions of a history run between two faults")
	flags.BoolVar(&s.guards, "guards", true, "in auto, install the guards, so that company means cluster and not native")
	if err := flags.Parse(args); err != nil {
		return s, err
	}
	alone := s.mode == "process" || s.mode == "observe"
	if s.procs == 0 {
		if s.procs = 2; alone || s.mode == client.Serializable {
			s.procs = 1
		}
	}
	if s.seed == 0 {
		s.seed = 1 + rand.Uint64N(1e9)
	}
	switch {
	case flags.NArg() > 0:
		return s, fmt.Errorf("%q is not a flag", flags.Arg(0))
	case !slices.Contains(modes, s.mode):
		return s, fmt.Errorf("there is no mode %q; the modes are: %s", s.mode, strings.Join(modes, ", "))
	case !slices.Contains([]string{"", partHistories, partSchedules}, s.part):
		return s, fmt.Errorf("there is no part %q; the parts are: %s, %s", s.part, partHistories, partSchedules)
	case !slices.Contains([]string{"moving", "fixed"}, s.snapshot):
		return s, fmt.Errorf("there is no snapshot %q; it is moving or fixed", s.snapshot)
	case alone && s.procs > 1:
		return s, fmt.Errorf("%s serves one process only", s.mode)
	case min(s.procs, s.clients, s.workers, s.perSchema, s.calm) < 1:
		return s, errors.New("-procs, -clients, -workers, -per-schema and -calm must be positive")
	case s.contended < 0 || s.contended > 100:
		return s, errors.New("-contended is a percentage")
	case s.duration < 0 || min(s.transactions, s.schedules, s.sample) < 0:
		return s, errors.New("-for, -transactions, -schedules and -sample cannot be negative")
	}
	return s, nil
}

// limits returns the time and the count at which a part stops.
func (s settings) limits(count int) (time.Duration, int) {
	duration := s.duration
	if duration == 0 {
		if duration = defaultDuration; count > 0 {
			duration = forever
		}
	}
	if s.part == "" {
		duration /= 2
	}
	if count == 0 {
		count = math.MaxInt
	}
	return duration, count
}

func run(ctx context.Context, server *pgserver.Server, s settings, out io.Writer) (err error) {
	fmt.Fprintf(out, "-mode %s -snapshot %s -seed %d -procs %d -faults=%t\n", s.mode, s.snapshot, s.seed, s.procs, s.faults)
	if s.part != partSchedules {
		err = runHistories(ctx, server, s, out)
	}
	if s.part != partHistories && (err == nil || errors.Is(err, errAnomaly)) {
		if next := runSchedules(ctx, server, s, out); next != nil {
			err = next
		}
	}
	return err
}

// newDatabase returns the DSN of a database that goes when the server is closed.
func newDatabase(ctx context.Context, server *pgserver.Server, s settings) (string, error) {
	db, err := server.NewDatabase(ctx)
	if err != nil {
		return "", err
	}
	if s.mode == "cluster" || s.mode == "auto" && s.guards {
		err = driver.InstallGuards(ctx, db.DSN)
	}
	return db.DSN, err
}

func runHistories(ctx context.Context, server *pgserver.Server, s settings, out io.Writer) (err error) {
	c := appends.Config{Mode: s.mode, Fixed: s.snapshot == "fixed", Calm: s.calm, Seed: s.seed, Procs: s.procs, Clients: s.clients, Faults: s.faults}
	c.For, c.Transactions = s.limits(s.transactions)
	if c.DSN, err = newDatabase(ctx, server, s); err != nil {
		return err
	}
	start := time.Now()
	totals, err := appends.Run(ctx, c)
	reportHistories(out, totals, time.Since(start))
	if err == nil && len(totals.Anomalies) > 0 {
		err = errAnomaly
	}
	return err
}

func runSchedules(ctx context.Context, server *pgserver.Server, s settings, out io.Writer) error {
	native := s.mode == "native" || s.mode == client.Serializable || s.mode == "auto" && !s.guards
	c := schedules.Config{Mode: s.mode, Fixed: s.snapshot == "fixed", Seed: s.seed, Procs: s.procs, Faults: s.faults, Keys: !native, PerSchema: s.perSchema, Sample: s.sample}
	c.Contended = s.contended
	c.For, c.Schedules = s.limits(s.schedules)
	for range s.workers {
		dsn, err := newDatabase(ctx, server, s)
		if err != nil {
			return err
		}
		c.DSNs = append(c.DSNs, dsn)
	}
	start := time.Now()
	totals, err := schedules.Run(ctx, c)
	reportSchedules(out, s.mode, totals, time.Since(start))
	if err == nil && len(totals.Anomalies) > 0 {
		err = errAnomaly
	}
	return err
}

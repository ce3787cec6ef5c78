// Bench compares unskew with the isolation levels of plain pgx. It runs the
// contenders in turn on fresh data, for several rounds, and prints their medians.
//
//	go run ./integration/bench -clients 32 -chart docs/throughput.svg
//
// It uses the server named by UNSKEW_DSN, or else starts one with PostgreSQL's
// default durability. It fails if unskew or SERIALIZABLE breaks an invariant.
package main

import (
	"context"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"time"

	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/internal/workload"
	"github.com/unskew/unskew/integration/pgserver"
)

type settings struct {
	workloads, contenders  string
	clients, procs, rounds int
	duration, warmUp, rtt  time.Duration
	chart, profile         string
}

func main() {
	remote.ServeIfChild()
	var s settings
	flag.StringVar(&s.workloads, "workloads", "", "workloads, separated by commas (default all)")
	flag.StringVar(&s.contenders, "contenders", "", "contenders, separated by commas (default all that apply)")
	flag.IntVar(&s.clients, "clients", 32, "clients in all")
	flag.IntVar(&s.procs, "procs", 1, "processes to spread them over")
	flag.IntVar(&s.rounds, "rounds", 3, "runs of each contender")
	flag.DurationVar(&s.duration, "for", 2*time.Second, "time that counts in each run")
	flag.DurationVar(&s.warmUp, "warmup", 700*time.Millisecond, "time before that")
	flag.DurationVar(&s.rtt, "rtt", 0, "round-trip time to add, such as 1ms")
	flag.StringVar(&s.chart, "chart", "", "SVG file to write")
	flag.StringVar(&s.profile, "profile", "", "file for the CPU profile of the last run's first process")
	flag.Parse()

	log.SetFlags(0)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, s, os.Stdout)
	if stop(); err != nil {
		log.Fatal("bench: ", err)
	}
}

func run(ctx context.Context, s settings, out io.Writer) (err error) {
	if s.procs < 1 || s.clients < s.procs || s.rounds < 1 || s.duration <= 0 || s.warmUp < 0 || s.rtt < 0 {
		return errors.New("need at least one process, a client for each, one round, and no negative time")
	}
	chosen, err := chooseContenders(s.contenders, s.procs)
	if err != nil {
		return err
	}
	workloads, err := chooseWorkloads(s.workloads)
	if err != nil {
		return err
	}
	server, err := pgserver.Open(ctx, pgserver.WithSetting("max_connections", strconv.Itoa(max(200, s.clients+2*s.procs+10))),
		pgserver.WithSetting("fsync", "on"), pgserver.WithSetting("synchronous_commit", "on"),
		pgserver.WithSetting("full_page_writes", "on"), pgserver.WithSetting("shared_buffers", "128MB"))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, server.Close()) }()
	if s.rtt > 0 {
		measured, err := measureRoundTrip(ctx, server.DSN(), s.rtt)
		if err != nil {
			return err
		}
		log.Printf("an idle round trip takes %v", measured)
	}

	var tables []table
	for _, w := range workloads {
		a, err := newArena(ctx, s, server, w)
		if err != nil {
			return err
		}
		t, err := a.compare(ctx, chosen)
		if err = errors.Join(err, a.template.Drop()); err != nil {
			return err
		}
		tables = append(tables, t)
	}
	if s.chart != "" {
		title := fmt.Sprintf("Throughput as a multiple of SERIALIZABLE's with its best retry policy, %d clients", s.clients)
		err = os.WriteFile(s.chart, []byte(chart(title, tables)), 0o644)
	}
	return errors.Join(err, writeMarkdown(out, tables), checkInvariants(tables))
}

func chooseWorkloads(list string) (chosen []workload.Workload, err error) {
	if list == "" {
		return workload.All(), nil
	}
	for _, name := range splitList(list) {
		w, err := workload.ByName(name)
		if err != nil {
			return nil, err
		}
		chosen = append(chosen, w)
	}
	return chosen, nil
}

func (a *arena) compare(ctx context.Context, chosen []contender) (table, error) {
	var entries []entry
	for _, c := range withPolicies(chosen) {
		entries = append(entries, entry{contender: c})
	}
	for round := range a.rounds {
		var fastest float64
		for i, e := range entries {
			r, err := a.measure(ctx, e.contender, round)
			if err != nil {
				return table{}, err
			}
			log.Printf("%-8s round %d/%d  %-26s %6.0f/s  retries %.2f  rollbacks %.2f  p99 %4.0f ms  broken %d", a.workload.Name,
				round+1, a.rounds, e.label(), r.throughput, r.retries, r.rollbacks, milliseconds(r.p99), r.broken)
			if entries[i].results = append(e.results, r); e.Name == baseline {
				fastest = max(fastest, r.throughput)
			}
		}
		if round == 0 {
			entries = slices.DeleteFunc(entries, func(e entry) bool {
				return e.Name == baseline && !e.hasDefaultPolicy() && e.results[0].throughput < fastest && e.results[0].broken == 0
			})
		}
	}
	return newTable(a.workload.Name, entries), nil
}

func checkInvariants(tables []table) (err error) {
	for _, t := range tables {
		for _, s := range t.standings {
			if c := s.contender; s.broken > 0 && (c.Driver == "unskew" || c.ForUpdate || c.Isolation == sql.LevelSerializable) {
				err = errors.Join(err, fmt.Errorf("%s broke the invariant of %s", c.Name, t.workload))
			}
		}
	}
	return err
}

// Dashboard runs a contended workload, and serves unskew's live page at / and its
// metrics at /metrics until it is interrupted:
//
//	go run ./examples/dashboard -addr 127.0.0.1:8080
//
// It uses a scratch database on the server named by UNSKEW_DSN, or else starts a
// throwaway PostgreSQL.
package main

import (
	"context"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgserver"
	"github.com/unskew/unskew/metrics"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:8080", "the address to listen on")
	mode := flag.String("mode", "auto", "unskew_mode: auto, process, locking, cluster, native or observe")
	queue := flag.Bool("queue", true, "unskew_queue: turn it off to see the conflicts that it prevents")
	if flag.Parse(); flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	if err := run(*addr, driver.WithMode(driver.Mode(*mode)), driver.WithQueue(*queue)); err != nil {
		fmt.Fprintln(os.Stderr, "dashboard:", err)
		os.Exit(1)
	}
}

func run(addr string, options ...driver.Option) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	defer listener.Close()
	server, err := pgserver.Open(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, server.Close()) }()
	database, err := server.NewDatabase(ctx)
	if err != nil {
		return err
	}
	return serve(ctx, listener, database.DSN, options...)
}

// serve returns when ctx ends, or when the workload or the listener fails.
func serve(ctx context.Context, listener net.Listener, dsn string, options ...driver.Option) error {
	connector, err := driver.NewConnector(dsn, options...)
	if err != nil {
		return err
	}
	db := sql.OpenDB(connector)
	defer db.Close()
	if _, err := db.ExecContext(driver.Bypass(ctx), schema); err != nil {
		return err
	}

	registry := prometheus.NewRegistry()
	registry.MustRegister(metrics.NewCollector(db))
	mux := http.NewServeMux()
	mux.Handle("/{$}", metrics.NewHandler(db))
	mux.Handle("/metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))

	running, fail := context.WithCancelCause(ctx)
	web := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	defer web.Close()
	go func() { fail(web.Serve(listener)) }()
	fmt.Printf("Live page: http://%[1]s/\nMetrics:   http://%[1]s/metrics\nPress Ctrl-C to stop.\n", listener.Addr())

	if work(running, db, fail); ctx.Err() != nil {
		return nil
	}
	return context.Cause(running)
}

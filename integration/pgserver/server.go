// Package pgserver provides a PostgreSQL server, and scratch databases on it,
// to the tests and examples. It is test support, and no part of unskew's API.
package pgserver

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	// EnvDSN names the variable that points at an existing server.
	EnvDSN = "UNSKEW_DSN"
	// EnvBin names the variable that holds the directory of initdb and pg_ctl.
	EnvBin = "UNSKEW_PG_BIN"

	cleanupTimeout = time.Minute
	interruptedRC  = 130
)

var errNotPrivate = errors.New("the server named by " + EnvDSN + " is not ours to stop or start")

// Server is a running PostgreSQL server. It is safe for concurrent use.
type Server struct {
	url     string
	private *supervisor // nil for a server that somebody else runs

	mu      sync.Mutex
	scratch map[string]bool // databases not yet dropped
	closed  bool
}

// Open returns the server named by UNSKEW_DSN if that is set, and otherwise
// starts a private one. The options apply to a private server only.
func Open(ctx context.Context, options ...Option) (*Server, error) {
	dsn := os.Getenv(EnvDSN)
	if dsn == "" {
		return Start(ctx, options...)
	}
	url, err := toURL(dsn)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", EnvDSN, err)
	}
	s := &Server{url: url, scratch: map[string]bool{}}
	if err := s.exec(ctx, "SELECT 1"); err != nil {
		return nil, fmt.Errorf("reach the server named by %s: %w", EnvDSN, err)
	}
	return s, nil
}

// DSN returns the URL of the database from which scratch ones are created.
func (s *Server) DSN() string { return s.url }

// Database is a scratch database.
type Database struct {
	Name string
	DSN  string // always a URL

	server *Server
}

// NewDatabase creates an empty UTF8 database, which Close drops at the latest.
func (s *Server) NewDatabase(ctx context.Context) (*Database, error) {
	return s.createDatabase(ctx, "template0")
}

// CopyDatabase is NewDatabase for a copy of one that has no connections.
func (s *Server) CopyDatabase(ctx context.Context, from *Database) (*Database, error) {
	return s.createDatabase(ctx, from.Name)
}

func (s *Server) createDatabase(ctx context.Context, template string) (*Database, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, errors.New("create a scratch database: the server is closed")
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	// The server would finish an abandoned CREATE after Close had looked for it.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
	defer cancel()
	name := "unskew_scratch_" + strings.ToLower(rand.Text()[:12])
	if err := s.exec(ctx, "CREATE DATABASE "+name+" TEMPLATE "+template+" ENCODING 'UTF8'"); err != nil {
		return nil, fmt.Errorf("create a scratch database: %w", err)
	}
	s.scratch[name] = true
	return &Database{Name: name, DSN: withDatabase(s.url, name), server: s}, nil
}

// Drop removes the database, ending any connections to it.
func (d *Database) Drop() error {
	d.server.mu.Lock()
	defer d.server.mu.Unlock()
	return d.server.dropLocked(d.Name)
}

func (s *Server) dropLocked(name string) error {
	if !s.scratch[name] {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), cleanupTimeout)
	defer cancel()
	if err := s.exec(ctx, "DROP DATABASE IF EXISTS "+name+" WITH (FORCE)"); err != nil {
		return fmt.Errorf("drop scratch database %s: %w", name, err)
	}
	delete(s.scratch, name)
	return nil
}

func (s *Server) exec(ctx context.Context, sql string) error {
	conn, err := pgx.Connect(ctx, s.url)
	if err != nil {
		return err
	}
	_, err = conn.Exec(ctx, sql)
	return errors.Join(err, conn.Close(ctx))
}

// Stop shuts a private server down cleanly and keeps its data.
func (s *Server) Stop() error { return s.control(stepStop) }

// Crash ends a private server without a checkpoint, so Restart runs recovery.
func (s *Server) Crash() error { return s.control(stepCrash) }

// Restart starts a private server again on the same socket, stopping it first if
// it is running.
func (s *Server) Restart() error { return s.control(stepStop, stepStart) }

func (s *Server) control(steps ...step) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.private == nil {
		return errNotPrivate
	}
	for _, st := range steps {
		if err := s.private.do(st); err != nil {
			return err
		}
	}
	return nil
}

// Close removes a private server, or the scratch databases on any other.
func (s *Server) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil
	}
	s.closed = true
	if s.private != nil {
		clear(s.scratch)
		return s.private.close()
	}
	var errs []error
	for name := range s.scratch {
		errs = append(errs, s.dropLocked(name))
	}
	return errors.Join(errs...)
}

// CloseOnInterrupt makes Ctrl-C and SIGTERM close the server and end the
// process. It is for programs that do not handle signals themselves.
func (s *Server) CloseOnInterrupt() {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-signals
		signal.Stop(signals) // a second Ctrl-C does not wait
		if err := s.Close(); err != nil {
			fmt.Fprintln(os.Stderr, err)
		}
		os.Exit(interruptedRC)
	}()
}

// Package pgtest gives tests scratch databases on a real PostgreSQL. It is test
// support, and no part of unskew's API. A package that uses it declares:
//
//	func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }
//
// Under go test -short, and only then, whatever needs a server is skipped.
package pgtest

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/unskew/unskew/integration/pgserver"
)

// shared is the test binary's server, opened by the first test that needs it.
var shared struct {
	mu      sync.Mutex
	running bool
	server  *pgserver.Server
	err     error
}

// Run runs the tests, cleans up after them and returns the exit code.
func Run(m *testing.M) int {
	shared.mu.Lock()
	shared.running = true
	shared.mu.Unlock()

	code := m.Run()

	shared.mu.Lock()
	defer shared.mu.Unlock()
	if shared.server != nil {
		if err := shared.server.Close(); err != nil {
			fmt.Fprintln(os.Stderr, "pgtest:", err)
			return max(code, 1)
		}
	}
	return code
}

// RunWithExamples is Run for a package whose examples call [ExampleDatabase]. As an
// example cannot skip itself, it leaves them out under -short.
func RunWithExamples(m *testing.M) int {
	flag.Parse()
	if testing.Short() {
		skip := flag.Lookup("test.skip").Value
		if err := skip.Set(strings.TrimSuffix("^Example|"+skip.String(), "|")); err != nil {
			panic(err)
		}
	}
	return Run(m)
}

// NeedServer skips the test under -short. It is for one that opens a server by itself.
func NeedServer(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("this test needs PostgreSQL, and -short is set")
	}
}

func sharedServer() (*pgserver.Server, error) {
	shared.mu.Lock()
	defer shared.mu.Unlock()
	if !shared.running {
		return nil, errors.New("TestMain must call pgtest.Run")
	}
	if shared.server == nil && shared.err == nil {
		if shared.server, shared.err = pgserver.Open(context.Background()); shared.err == nil {
			shared.server.CloseOnInterrupt()
		}
	}
	return shared.server, shared.err
}

// NewDatabase returns the URL of an empty database that lasts until the test
// ends. The test fails if no server can be had.
func NewDatabase(t testing.TB) string {
	t.Helper()
	NeedServer(t)
	server, err := sharedServer()
	if err != nil {
		t.Fatalf("this test needs PostgreSQL: %v", err)
	}
	db, err := server.NewDatabase(context.Background())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := db.Drop(); err != nil {
			t.Error(err)
		}
	})
	return db.DSN
}

// ExampleDatabase is NewDatabase for an example, which has no test to fail.
// TestMain must call [RunWithExamples].
func ExampleDatabase() (dsn string, drop func()) {
	server, err := sharedServer()
	if err != nil {
		panic(fmt.Sprintf("this example needs PostgreSQL: %v", err))
	}
	db, err := server.NewDatabase(context.Background())
	if err != nil {
		panic(err)
	}
	return db.DSN, func() { _ = db.Drop() } // closing the server drops it otherwise
}

// NewServer starts a server for this test alone, which it may stop and restart.
func NewServer(t testing.TB, options ...pgserver.Option) *pgserver.Server {
	t.Helper()
	NeedServer(t)
	server, err := pgserver.Start(context.Background(), options...)
	if err != nil {
		t.Fatalf("this test needs a PostgreSQL of its own: %v", err)
	}
	t.Cleanup(func() {
		if err := server.Close(); err != nil {
			t.Error(err)
		}
	})
	return server
}

// WithParams returns dsn with parameters set, given as key, value, key, value.
func WithParams(dsn string, pairs ...string) string {
	if len(pairs)%2 != 0 {
		panic("pgtest.WithParams: a key has no value")
	}
	for i := 0; i < len(pairs); i += 2 {
		dsn = pgserver.WithParam(dsn, pairs[i], pairs[i+1])
	}
	return dsn
}

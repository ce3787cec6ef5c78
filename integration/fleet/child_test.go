package fleet

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"maps"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/internal/schedule"
	"github.com/unskew/unskew/integration/internal/workload"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/retry"
)

// This file is the application that each child process runs.

// settings say how a process opens its handle.
type settings struct {
	DSN      string
	Mode     driver.Mode
	WrapPool bool // in place of database/sql
	MaxConns int
}

// handle is what the two adapters have in common.
type handle struct {
	workload.Querier
	mode   func(context.Context) (driver.Mode, error)
	run    workload.Runner
	begin  func(context.Context) (q workload.Querier, commit func() error, err error)
	close  func() error
	source func() (telemetry.Source, error)
}

// logBook is a log that can be read while it is written.
type logBook struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBook) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(b)
}

func (l *logBook) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

var app struct {
	handle      atomic.Pointer[handle]
	log         logBook
	cannotDial  atomic.Bool
	transaction atomic.Pointer[openTransaction]

	clients  sync.WaitGroup
	stopping atomic.Bool
	mu       sync.Mutex
	tally    tally
}

type openTransaction struct {
	workload.Querier
	commit func() error
}

func dial(ctx context.Context, network, address string) (net.Conn, error) {
	if app.cannotDial.Load() {
		return nil, errors.New("the test refuses new connections")
	}
	return new(net.Dialer).DialContext(ctx, network, address)
}

func openHandle(ctx context.Context, s settings, log *logBook) (*handle, error) {
	config, err := pgxpool.ParseConfig(s.DSN)
	if err != nil {
		return nil, err
	}
	config.ConnConfig.DialFunc, config.MaxConns = dial, int32(s.MaxConns)
	options := []driver.Option{driver.WithMode(s.Mode), driver.WithLogger(slog.New(slog.NewTextHandler(log, nil)))}
	if s.WrapPool {
		return openPool(ctx, config, options)
	}
	connector, err := driver.NewConnectorFromConfig(config.ConnConfig, options...)
	if err != nil {
		return nil, err
	}
	db := sql.OpenDB(connector)
	db.SetMaxOpenConns(s.MaxConns)
	db.SetMaxIdleConns(s.MaxConns)
	return &handle{
		Querier: workload.SQL{Target: db}, run: workload.Retried(db, nil), close: db.Close,
		source: func() (telemetry.Source, error) { return telemetry.SourceOf(db) },
		mode:   func(ctx context.Context) (driver.Mode, error) { return driver.ModeOf(ctx, db) },
		begin: func(ctx context.Context) (workload.Querier, func() error, error) {
			tx, err := db.BeginTx(ctx, nil)
			return workload.SQL{Target: tx}, tx.Commit, err
		},
	}, nil
}

func openPool(ctx context.Context, config *pgxpool.Config, options []driver.Option) (*handle, error) {
	inner, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return nil, err
	}
	pool, err := driver.WrapPool(inner, options...)
	if err != nil {
		inner.Close()
		return nil, err
	}
	return &handle{
		Querier: workload.Pgx{Target: pool}, mode: pool.Mode,
		source: func() (telemetry.Source, error) { return telemetry.SourceOf(pool) },
		close:  func() error { pool.Close(); return nil },
		run: func(ctx context.Context, txn workload.Txn) error {
			return retry.PgxTx(ctx, pool, pgx.TxOptions{}, func(tx pgx.Tx) error { return txn(ctx, workload.Pgx{Target: tx}) })
		},
		begin: func(ctx context.Context) (workload.Querier, func() error, error) {
			tx, err := pool.Begin(ctx)
			return workload.Pgx{Target: tx}, func() error { return tx.Commit(ctx) }, err
		},
	}, nil
}

// answer is a value, or an error with its SQLSTATE.
type answer[T any] struct {
	Value       T
	Error, Code string
}

func answerOf[T any](value T, err error) (answer[T], error) {
	reply := schedule.ErrorReply(err)
	return answer[T]{value, reply.Error, reply.Code}, nil
}

type none = remote.None

var (
	doOpen = remote.Register("open", func(ctx context.Context, s settings) (none, error) {
		h, err := openHandle(ctx, s, &app.log)
		app.handle.Store(h)
		return none{}, err
	})
	doClose = remote.Register("close", func(context.Context, none) (none, error) { return none{}, app.handle.Load().close() })
	getMode = remote.Register("mode", func(ctx context.Context, _ none) (answer[driver.Mode], error) {
		return answerOf(app.handle.Load().mode(ctx))
	})
	getLog          = remote.Register("log", func(context.Context, none) (string, error) { return app.log.String(), nil })
	setCannotDial   = remote.Register("cannot dial", func(_ context.Context, on bool) (bool, error) { return app.cannotDial.Swap(on), nil })
	doAutocommitted = remote.Register("autocommit", func(ctx context.Context, sql string) (answer[int64], error) {
		return answerOf(app.handle.Load().Int(ctx, sql))
	})

	// doRead begins a transaction with a query, and doWrite ends it with a statement and a commit.
	doRead = remote.Register("read", func(ctx context.Context, sql string) (answer[int64], error) {
		q, commit, err := app.handle.Load().begin(ctx)
		if err != nil {
			return answerOf(int64(0), err)
		}
		n, err := q.Int(ctx, sql)
		if err != nil {
			_ = commit() // which rolls back
		}
		app.transaction.Store(&openTransaction{q, commit})
		return answerOf(n, err)
	})
	doWrite = remote.Register("write", func(ctx context.Context, sql string) (answer[none], error) {
		tx := app.transaction.Load()
		err := tx.Exec(ctx, sql)
		return answerOf(none{}, errors.Join(err, tx.commit()))
	})

	// doSteps sends statements as a [party] does.
	doSteps = remote.Register("steps", func(ctx context.Context, steps []string) (answer[none], error) {
		for _, sql := range steps {
			var err error
			switch tx := app.transaction.Load(); sql {
			case "BEGIN":
				tx = new(openTransaction)
				tx.Querier, tx.commit, err = app.handle.Load().begin(ctx)
				app.transaction.Store(tx)
			case "COMMIT":
				err = tx.commit()
			case failing:
				_ = tx.Exec(ctx, sql)
			default:
				if err = tx.Exec(ctx, sql); err != nil {
					_ = tx.commit() // which rolls back
				}
			}
			if err != nil {
				return answerOf(none{}, err)
			}
		}
		return answer[none]{}, nil
	})
	getLocksAskedFor = remote.Register("locks", func(context.Context, none) (uint64, error) {
		source, err := app.handle.Load().source()
		if err != nil {
			return 0, err
		}
		return source.Snapshot().Locks, nil
	})
)

// tally is what a process's load has come to.
type tally struct {
	Commits map[string]int // by workload
	Errors  map[string]int // by text
}

// clientsPerProcess is shared among the workloads.
const clientsPerProcess = 3

const linger = 20 * time.Millisecond

var (
	startLoad = remote.Register("start load", func(ctx context.Context, names []string) (none, error) {
		app.mu.Lock()
		defer app.mu.Unlock()
		app.tally = tally{map[string]int{}, map[string]int{}}
		for i := range clientsPerProcess {
			w, err := workload.ByName(names[i%len(names)])
			if err != nil {
				return none{}, err
			}
			app.clients.Go(func() { runClient(ctx, w, os.Getpid()*clientsPerProcess+i) })
		}
		return none{}, nil
	})
	// getTally first lets the transactions under way end, if stop is set.
	getTally = remote.Register("tally", func(_ context.Context, stop bool) (tally, error) {
		if stop {
			app.stopping.Store(true)
			app.clients.Wait()
		}
		app.mu.Lock()
		defer app.mu.Unlock()
		return tally{maps.Clone(app.tally.Commits), maps.Clone(app.tally.Errors)}, nil
	})
)

func runClient(ctx context.Context, w workload.Workload, client int) {
	generator := w.Generator(workload.Options{Seed: 1, Client: client})
	for !app.stopping.Load() {
		txn := generator.Next()
		err := app.handle.Load().run(ctx, func(ctx context.Context, q workload.Querier) error {
			err := txn(ctx, q)
			// Transactions overlap as much as at full speed, and the cores are left to other tests.
			if time.Sleep(linger); err != nil || w.Name != receipted {
				return err
			}
			return q.Exec(ctx, "INSERT INTO receipts VALUES ($1)", os.Getpid())
		})
		app.mu.Lock()
		if err == nil {
			app.tally.Commits[w.Name]++
		} else {
			app.tally.Errors[err.Error()]++
		}
		app.mu.Unlock()
	}
}

// receipted is the workload whose commits each leave a row. It always writes
// anyway, so the row does not change which transactions conflict.
const receipted = "oncall"

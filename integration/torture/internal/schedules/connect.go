package schedules

import (
	"context"
	"strconv"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/integration/internal/proxy"
	"github.com/unskew/unskew/integration/internal/schedule"
	"github.com/unskew/unskew/integration/torture/internal/client"
	"github.com/unskew/unskew/integration/torture/internal/generate"
)

// cast is a session for each client of a schedule.
type cast [generate.Clients]schedule.Session

// manner is how a cast plays.
type manner uint8

const (
	inOrder   manner = iota // it takes turns, and gives up on a lock at once
	withWaits               // it takes turns, and waits for locks
	atOnce                  // it races, with the queue on
)

// connect opens all that the worker keeps from one schema to the next.
func (w *worker) connect(ctx context.Context) (err error) {
	dsn := client.WithParams(w.DSNs[w.index], map[string]string{
		"search_path": generate.Namespace + ",public", "timezone": generate.TimeZone, "jit": "off", "synchronous_commit": "off",
	})
	if w.admin, err = pgx.Connect(ctx, client.WithParams(dsn, map[string]string{"session_replication_role": "replica"})); err != nil {
		return err
	}
	w.closers = append(w.closers, func() { _ = w.admin.Close(ctx) })
	if w.watcher, err = pgx.Connect(ctx, dsn); err != nil {
		return err
	}
	w.closers = append(w.closers, func() { _ = w.watcher.Close(ctx) })
	// In this mode a statement takes one round trip, though it is never seen again.
	plain, err := client.Open(client.Config{
		DSN: client.WithParams(dsn, map[string]string{"default_query_exec_mode": "exec"}), Mode: client.RepeatableRead, Connections: 1,
	}, nil)
	if err != nil {
		return err
	}
	w.serial, w.closers = plain.NewSession(), append(w.closers, plain.Close)
	if err := w.findFeatures(ctx); err != nil {
		return err
	}
	if w.repeatable, err = w.newCast(dsn, client.RepeatableRead, inOrder); err != nil {
		return err
	}
	if w.serializable, err = w.newCast(dsn, client.Serializable, inOrder); err != nil {
		return err
	}
	if w.Faults {
		if w.proxy, err = proxy.Start(dsn, 0); err != nil {
			return err
		}
		w.closers, dsn = append(w.closers, w.proxy.Close), w.proxy.DSN()
	}
	if w.ordered, err = w.newCast(dsn, w.Mode, inOrder); err != nil {
		return err
	}
	if w.waiting, err = w.newCast(dsn, w.Mode, withWaits); err != nil {
		return err
	}
	w.racing, err = w.newCast(dsn, w.Mode, atOnce)
	return err
}

func (w *worker) findFeatures(ctx context.Context) error {
	create := func(ddl string) error {
		_, err := w.admin.Exec(ctx, "SET LOCAL search_path = public; "+ddl)
		return err
	}
	w.features = generate.Features{Keys: w.Keys, Citext: create(generate.CreateCitext) == nil, ICU: create(generate.CreateICU) == nil}
	if err := create(generate.Types); err != nil {
		return err
	}
	return w.admin.QueryRow(ctx, "SELECT current_setting('server_version_num')::int >= 150000").Scan(&w.features.Merge)
}

// newCast mixes the adapters and pgx's ways to send a statement.
func (w *worker) newCast(dsn, mode string, m manner) (*cast, error) {
	var c cast
	for i := range c {
		params := map[string]string{"application_name": "client" + strconv.Itoa(i), "lock_timeout": "1ms"}
		if m != inOrder {
			params["lock_timeout"], params["deadlock_timeout"] = "1s", "10ms"
		}
		if i == len(c)-1 {
			params["default_query_exec_mode"] = []string{"simple_protocol", "exec", "cache_describe"}[(w.Seed+uint64(w.index))%3]
		}
		config := client.Config{DSN: client.WithParams(dsn, params), Mode: mode, Fixed: w.Fixed, Pool: (i+w.index)%2 == 0, Queue: m == atOnce, Connections: 1}
		if process := i % w.Procs; process > 0 && mode == w.Mode {
			c[i] = client.InChild(w.children[process-1], config)
			continue
		}
		handle, err := client.Open(config, nil)
		if err != nil {
			return nil, err
		}
		c[i], w.closers = handle.NewSession(), append(w.closers, handle.Close)
	}
	return &c, nil
}

func (w *worker) close() {
	for i := len(w.closers) - 1; i >= 0; i-- {
		w.closers[i]()
	}
}
